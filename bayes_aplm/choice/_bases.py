"""`knots="auto"`: a smooth keeps its default basis, unless that swings or clearly does not fit."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from bayes_aplm.choice._reference import reference_model
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._thresholds import STEADY, SWING
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion, with_knots
from bayes_aplm.design._splines import (
    DEFAULT_KNOTS,
    Basis,
    centred,
    natural,
    on_breaks,
    plain_basis,
    second_moments,
    swing,
)
from bayes_aplm.design.table._clusters import Partition
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist._misfit import beyond, design_effect, explained, orthonormal
from bayes_aplm.working._full_model import why_no_full_model
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reference import reference_fit

_KNOTS = range(2, 21)
_NEARLY_ALL, _MORE_KNOTS = 17, (25, 32, 40, 50, 64)
"""A curve that takes nearly all of those knots is offered more."""
_MARGIN = 6.0
"""By how much a basis must beat the default in AIC."""
_CHARGE, _ENOUGH_KNOTS = 1.5, 6
"""Once the default is given up: the cost of a column, and the fewest knots that are preferred. The
least AIC would leave more bias than a band covers."""
_FEW_VISITS = 12
_PLACES = {"even": "evenly spaced", "quantile": "at quantiles"}


class _Smooth:
    """The bases that the rows of smooth j can carry."""

    def __init__(self, default: Expansion, j: int) -> None:
        design, rows = default.design, default.design.rows
        self.j = j
        self.term = design.smooths[j]
        self.default = default.bases[j]
        self.z = rows.z[:, j]
        self.distinct, modifier = np.unique(self.z), design.modifier(j)
        groups = (modifier and modifier.groups(rows.x)) or [np.ones(len(self.z), dtype=np.bool_)]
        self.parts = [self.z[group] for group in groups]
        subjects = min(len(np.unique(rows.clusters.membership[group])) for group in groups)
        # A test needs more subjects than columns. A baseline column's curve takes theirs away.
        baseline = rows.clusters.constant(rows.z[:, [j]])[0]
        most = min(design.n_clusters - 1, min(map(len, self.parts)) // 3)
        most = subjects // 4 if baseline else most
        if (items := rows.clusters.item) is not None:  # so does that of a column of the items
            order, groups_of_items = Partition.by(items)
            if groups_of_items.constant(rows.z[order][:, [j]])[0]:
                most = len(groups_of_items) // 4
        self.most = max(most, self.default.width)

    def swing(self, basis: Basis) -> float:
        return max(swing(basis, part) for part in self.parts)

    def carries(self, basis: Basis) -> bool:
        return basis.width <= self.most and self.swing(basis) < STEADY

    @cached_property
    def through_visits(self) -> Basis | None:
        """The natural cubic spline with a knot at each distinct value."""
        if not 2 < len(self.distinct) <= max(_KNOTS) + 2 or self.term.degree != 3:
            return None
        return self._built(natural(on_breaks(self.distinct, 3), (0, -1)), "visits")

    @cached_property
    def candidates(self) -> list[Basis]:
        """The bases to try: one that fits each of a few visits, or else even or quantile knots."""
        if self.through_visits is not None and len(self.distinct) <= _FEW_VISITS:
            return [self.through_visits]
        return [*filter(None, [self.through_visits]), *self.with_knots(_KNOTS)]

    def with_knots(self, numbers: Iterable[int]) -> list[Basis]:
        """The bases with so many even or quantile knots that the rows can carry."""
        found, degree = [], self.term.degree
        for knots, placement in product(numbers, ("uniform", "quantile")):
            plain = plain_basis(self.z, knots, degree, placement)
            chosen = "even" if placement == "uniform" else placement
            if plain.interior == knots:
                # A cubic is apt to swing at an end where the data are sparse, and a line is not.
                ends = [(), (0,), (-1,), (0, -1)] if degree == 3 else [()]
                tried = (self._built(natural(plain, straight), chosen) for straight in ends)
                found.append(next(filter(None, tried), None))
        return [basis for basis in found if basis is not None]

    @cached_property
    def cramped(self) -> bool:
        """Whether a few uneven visits cut the default's knots, so that it cannot follow them."""
        cut = self.default.interior < DEFAULT_KNOTS and self.default.width + 1 < len(self.distinct)
        return cut and len(self.distinct) <= _FEW_VISITS and self.through_visits is not None

    @cached_property
    def steady(self) -> Basis:
        """The default, or if that swings or is cramped, the nearest in size that is neither."""
        if not (self.swing(self.default) > SWING or self.cramped) or not self.candidates:
            return self.default
        return min(self.candidates, key=lambda b: (abs(b.width - self.default.width), -b.width))

    def _built(self, plain: Basis, chosen: str) -> Basis | None:
        if plain.width > min(self.most + 1, len(self.distinct)):
            return None
        moments = second_moments(plain, self.z)
        if np.linalg.cond(moments) > 1e10:
            return None
        basis = replace(centred(plain, moments), chosen=chosen)
        return basis if self.carries(basis) else None


@one_blas_thread()
def choose_bases(design: Design, covariance: Covariance) -> Expansion:
    """Smooths that set their own knots keep them, as do those outside the reference model."""
    default = expansion = with_knots(design)[0]
    if all(smooth.knots is not None for smooth in design.smooths):
        return default
    support = reference_model(default).columns
    used = np.arange(default.width) if support is None else support
    inside = [j for j, place in enumerate(default.slices) if place.start in used]
    smooths = [_Smooth(default, j) for j in inside if design.smooths[j].knots is None]

    def columns(without: int | None = None) -> Ints:
        places = (expansion.slices[j] for j in inside if j != without)
        return np.r_[(used[used < default.n_linear], *places)].astype(np.int64)

    for _ in range(2):  # a misfit inflates V, so a change is judged again
        before, model = expansion, WorkingModel.of(expansion.lines_first(), covariance)
        try:
            model, _, theta, *_ = reference_fit(model, columns())
        except APLMError as error:  # the route for many candidates can still go on
            return replace(default, choices=(f"The default bases are kept unchecked. {error}",))
        for smooth in smooths:
            model, bases = replace(model, expansion=expansion), list(expansion.bases)
            bases[smooth.j] = _best(model, theta, columns(smooth.j), smooth)
            if bases[smooth.j] is not expansion.bases[smooth.j]:
                changed = replace(expansion, bases=tuple(bases))
                if why_no_full_model(default) or not why_no_full_model(changed):
                    expansion = changed
        if expansion is before:
            break
    return replace(expansion, choices=tuple(_describe(s, expansion.bases[s.j]) for s in smooths))


def _best(model: WorkingModel, theta: Floats, others: Ints, smooth: _Smooth) -> Basis:
    """The basis of a smooth, beside some `others` of the columns.

    A departure starts from its common curve's new basis.
    """
    names = [term.name for term in model.design.smooths]
    common, start = model.expansion.bases[names.index(smooth.term.name)], smooth.steady
    if smooth.term.by and common.chosen and smooth.carries(common):
        start = common
    best = _better(model, theta, others, smooth, start, smooth.candidates)
    if best.interior < _NEARLY_ALL:
        return best
    return _better(model, theta, others, smooth, best, smooth.with_knots(_MORE_KNOTS))


def _better(
    model: WorkingModel,
    theta: Floats,
    others: Ints,
    smooth: _Smooth,
    start: Basis,
    candidates: list[Basis],
) -> Basis:
    """`start`, unless a candidate beats it in AIC by the margin. None gains by being smaller."""
    if start.width + 1 >= len(smooth.distinct) or not candidates:
        return start
    white = model.whiten(theta, model.matrix[:, np.append(others, -1)])
    fixed, spare = orthonormal(white[:, :-1], 1e-9), len(white) - len(others)
    response = white[:, -1] - fixed @ (white[:, -1] @ fixed)

    def whitened(basis: Basis) -> Floats:
        return model.whiten(theta, model.expansion.training_columns(smooth.j, basis))

    def added(basis: Basis) -> Floats:
        return beyond(fixed, whitened(basis))

    copies = model.expansion.copies[smooth.j]
    bases = [start, *(b for b in candidates if 2 * (b.width - start.width) * copies < spare)]
    gains = np.array([explained(response, fixed, whitened(b))[0] for b in tracked(bases, "Knots")])
    sizes, own = copies * np.maximum([basis.width for basis in bases], start.width), added(start)
    new = beyond(own, added(bases[int(np.argmax(gains - sizes))]))
    if not new.size:
        return start
    rest = response - own @ (response @ own)
    gains /= design_effect(new, rest, model.grouping, spare - own.shape[1])
    if (gains - 2 * sizes).max() <= gains[0] - 2 * sizes[0] + _MARGIN:
        return start
    rich = np.array([basis.interior >= _ENOUGH_KNOTS for basis in bases])
    scores = gains - _CHARGE * sizes
    rich &= scores > scores[0]
    return bases[int(np.argmax(np.where(rich | ~rich.any(), scores, -np.inf)))]


def _describe(smooth: _Smooth, basis: Basis) -> str:
    label, knots = smooth.term.label, f"{basis.interior} interior knot(s)"
    if not basis.chosen:
        return f"{label} keeps its default basis, with {knots}."
    what = f"has {knots}, {_PLACES.get(basis.chosen)}"
    if basis.chosen == "visits":
        what = f"is the natural spline through its {len(smooth.distinct)} values"
    if smooth.swing(smooth.default) > SWING:
        return f"{label} {what}, because the default basis swings between the values."
    if smooth.cramped:
        return f"{label} {what}, because they are too uneven for four even knots."
    return f"{label} {what}, because the data ask for more than the default basis."
