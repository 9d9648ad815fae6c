"""`fixed_effects`: a free intercept for each subject, or for each level of other factors.

The covariance absorbs the subjects' intercepts. The other factors become the first terms of the
formula, together with every term that has no variation left. Those are the *absorbed* terms: they
stand beside the intercept, and are never selected or shown.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import as_list, choice, listing
from bayes_aplm.core._limits import MAX_ABSORBED_LEVELS
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design.formula._cells import aliases_in
from bayes_aplm.design.formula._encoder import Encoder, Linear
from bayes_aplm.design.formula._parser import ParsedFormula, read_term
from bayes_aplm.design.table._clusters import Clusters
from bayes_aplm.design.table._columns import Values, get_series
from bayes_aplm.design.table._subjects import Key, key_columns
from bayes_aplm.errors import APLMError, DataError, LimitError
from bayes_aplm.response._family import Family
from bayes_aplm.storage._tags import stored

_LEFT = 1e-10
"""A column with less than this share of its variance left has none."""


@stored("fixed_effects")
@dataclass(frozen=True, eq=False)
class FixedEffects:
    """What a design absorbs."""

    subjects: bool
    levels: dict[str, int]
    """The other factors, with the number of levels of each."""
    lost: tuple[str, ...]
    """The formula's terms that have no variation left."""
    singles: int
    """How many subjects have one row, if their intercepts are free."""
    between: tuple[int, ...]
    """The absorbed columns that add nothing within subjects. The subjects' means estimate them."""

    def describe(self, count: int, noun: tuple[str, str]) -> str:
        """Sentences for a report on `count` subjects."""
        what = [f"the {count:,} {noun[1]}"] * self.subjects
        what += [f"the {size:,} levels of {name}" for name, size in self.levels.items()]
        text = f"Fixed effects: {' and '.join(what)} each have a free intercept."
        if self.singles:
            who = f"{self.singles:,} {noun[self.singles > 1]}"
            text += f" The {who} with one row cannot inform any effect."
        if self.lost:
            text += f" No variation is left in {listing(self.lost, 12)}, which cannot be estimated."
        return text


def read_fixed_effects(
    given: str | Iterable[str], key: Key, nested_in: str | None, family: Family
) -> tuple[bool, tuple[str, ...]]:
    """Whether the argument names the subjects, and the other columns that it names."""
    names, own = as_list(given), [name for name in key_columns(key) if name != nested_in]
    if not all(isinstance(name, str) for name in names):
        raise APLMError(f"fixed_effects must name columns, not {given!r}.")
    subjects = set(own) <= set(names)
    if own[-1] in names and not subjects:
        raise APLMError(
            f"{own[-1]!r} alone does not identify the subjects. To give each an intercept, pass "
            f"fixed_effects={own}."
        )
    if subjects and family.reweighted:
        raise APLMError(
            f"Under the {family.name} family, a free intercept for each subject biases every "
            f"effect. Leave {listing(own)} out of fixed_effects, and add subject_mean(x) to the "
            "formula for each x that may be confounded."
        )
    others = (name for name in dict.fromkeys(names) if not (subjects and name in key_columns(key)))
    return subjects, tuple(others)


def with_factors(
    terms: ParsedFormula, names: tuple[str, ...], frame: pd.DataFrame
) -> ParsedFormula:
    """The formula with these columns as its first, absorbed terms, and with an intercept."""
    available, factors = list(map(str, frame.columns)), []
    for name in names:
        column = get_series(frame, choice("column in fixed_effects", name, available))
        if (count := column.nunique()) > MAX_ABSORBED_LEVELS:
            raise LimitError(
                f"{name!r} has {count:,} levels. The limit for fixed_effects is "
                f"{MAX_ABSORBED_LEVELS:,}, except for the subjects. Pass it as cluster=, or merge "
                "levels."
            )
        factors.append(tuple(read_term(f"C(`{name}`)")))
    rest = (term for term in terms.linear if term not in factors)
    return replace(terms, intercept=True, linear=(*factors, *rest), absorbed=len(factors))


class Coded(NamedTuple):
    """The training rows' columns, with the encoder that made them."""

    encoder: Encoder
    linear: Linear
    z: Floats
    notes: list[Note]
    fixed_effects: FixedEffects | None = None
    deviations: Floats | None = None
    """Of the linear columns within subjects; 0 for those that keep their plain scale."""

    @classmethod
    def of(cls, encoder: Encoder, values: dict[str, Values], index: pd.Index, z: Floats) -> Self:
        notes: list[Note] = []
        return cls(encoder, encoder.linear(values, index, notes), z, notes)

    @property
    def absorbed(self) -> int:
        """The number of absorbed columns, with the intercept."""
        return 1 + sum(self.linear.term_sizes[: self.encoder.terms.absorbed])


def absorb(
    coded: Coded,
    values: dict[str, Values],
    index: pd.Index,
    factors: tuple[str, ...],
    clusters: Clusters,
    subjects: bool,
) -> Coded:
    """The columns, with those terms absorbed that the fixed effects leave no variation in."""
    if subjects and not clusters.follows.any():
        raise DataError(
            "Every subject has one row, so their fixed effects leave nothing to estimate. Leave "
            "the subjects out of fixed_effects."
        )
    given, (squares, gram, empty) = coded.encoder.terms, _variation(coded, clusters, subjects)
    edges = 1 + np.cumsum([0, *coded.linear.term_sizes])
    lost = [bool(b > a and empty[a:b].all()) for a, b in pairwise(edges)][given.absorbed :]
    terms = _lost_first(given, lost, empty[edges[-1] :], clusters.constant(coded.z) & subjects)
    if terms != given:
        encoder = replace(coded.encoder, terms=terms, aliases={})
        coded = Coded.of(encoder, values, index, encoder.smooths(values, index))
        squares, gram, empty = _variation(coded, clusters, subjects)
    end, names = coded.absorbed, coded.linear.names
    if partly := list(compress(names[end:], empty[end:])):
        raise DataError(
            f"The fixed effects leave no variation in {listing(partly)}, though they do in the "
            "rest of that term. Merge those levels with others, or remove the term."
        )
    labels = [":".join(v.name for v in term) for term in terms.linear[: terms.absorbed]]
    sizes = (len(coded.encoder.levels[label]) for label in labels[: len(factors)])
    between = aliases_in(gram[1:, 1:], [True] * end) if subjects else {}
    found = FixedEffects(
        subjects,
        dict(zip(factors, sizes, strict=True)),
        tuple(labels[len(factors) :]),
        int((clusters.sizes == 1).sum()) * subjects,
        tuple(1 + k for k in between),
    )
    deviations = np.sqrt(squares[: len(names)] / len(index)) * subjects
    deviations[:end] = 0
    return coded._replace(fixed_effects=found, deviations=deviations)


def level_spread(y: Floats, clusters: Clusters) -> float:
    """The deviation of the subjects' means of a response. It is never quite 0."""
    return max(float(clusters.means(y).std(ddof=1)), 1e-3 * float(y.std()))


def _variation(coded: Coded, clusters: Clusters, subjects: bool) -> tuple[Floats, Floats, Bools]:
    """About their means or their subjects': the squares of the columns [x z], the cross-products
    of the absorbed ones, and which columns those reproduce. A constant one is not marked."""
    x, z, end = coded.linear.x, coded.z, coded.absorbed
    centre = np.r_[x.mean(axis=0), z.mean(axis=0)]
    cross, (squares, whole) = np.zeros((end, len(centre))), np.zeros((2, len(centre)))
    for some, rows in clusters.blocks():
        own = np.hstack([x[rows], z[rows]]) - centre
        whole += np.einsum("ij,ij->j", own, own)
        if subjects:
            own -= some.averages(own)[some.membership]
        squares += np.einsum("ij,ij->j", own, own)
        cross += own[:, :end].T @ own
    alive = squares > _LEFT * whole
    cross *= np.outer(alive[:end], alive)
    unit = np.sqrt(np.where(alive, squares, 1))
    cosines = cross / np.outer(unit[:end], unit)
    spill = np.linalg.pinv(cosines[:, :end], _LEFT, hermitian=True) @ cosines
    left = alive - (cosines * spill).sum(axis=0)
    varies = np.sqrt(whole / len(x)) > 1e-12 * np.abs(centre)
    return squares * alive, cross[:, :end], (left < 10 * _LEFT) & varies


def _lost_first(
    terms: ParsedFormula, lost: list[bool], lines: Bools, still: Bools
) -> ParsedFormula:
    """The formula with the `lost` linear terms absorbed, and the smooths that are `still` in each
    subject. `lines` marks the smooths whose arguments have no variation left."""
    factors, own = terms.linear[: terms.absorbed], terms.linear[terms.absorbed :]
    gone = list(compress(own, lost))
    for smooth, is_still in zip(compress(terms.smooths, lines), still[lines], strict=True):
        if not is_still or any(other.by and other.name == smooth.name for other in terms.smooths):
            raise DataError(
                f"The fixed effects leave no variation in {smooth.name!r}, so {smooth.label} "
                "cannot be estimated. Remove the smooth, or the factor that settles it from "
                "fixed_effects."
            )
        gone.append((smooth.variable,))
    return replace(
        terms,
        linear=(*factors, *gone, *(term for term in own if term not in gone)),
        smooths=tuple(compress(terms.smooths, ~lines)),
        absorbed=len(factors) + len(gone),
    )
