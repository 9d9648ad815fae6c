"""What is selected: blocks of coefficients, each with its margins, and their coding-free form."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from bayes_aplm.core._arguments import as_list, choice
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design.formula._terms import Term, find_terms, lying_below
from bayes_aplm.storage._tags import stored


@stored("scope")
@dataclass(frozen=True, eq=False)
class Scope:
    """The arguments `select` and `keep`."""

    selectable: Bools
    """Which linear columns are open to selection."""
    whole: bool = False
    """Whether terms are selected, and not columns."""
    kept_parts: tuple[int, ...] = ()
    """The kept parts of the smooths: 2j is the line of smooth j, and 2j + 1 its curved part."""

    @property
    def select(self) -> str:
        return "terms" if self.whole else "columns"


class Block(NamedTuple):
    """Coefficients that are selected together."""

    label: str
    term: str
    """The label of its formula term; empty for the intercept."""
    columns: range
    part: Literal["linear", "line", "curve"]
    open: bool
    margins: tuple[int, ...] = ()
    """The numbers of the blocks that it brings with it."""


def read_scope(design: Design, select: str, keep: str | Iterable[str]) -> Scope:
    """Under `select="terms"`, a kept column keeps its term, and a kept term its margins."""
    whole = choice("value of select", select, ("columns", "terms")) == "terms"
    selectable, parts = np.ones(len(design.names), dtype=np.bool_), set[int]()
    selectable[: design.slopes.start] = False
    for name in as_list(keep):
        for term in named_terms(design, name, "keep"):
            selectable[term.columns] = False
            if term.smooth is not None:
                parts |= {2 * term.smooth, 2 * term.smooth + 1}
    if whole:
        terms, closed = design.terms, set(np.flatnonzero(~selectable).tolist())
        kept = {k for k, term in enumerate(terms) if not closed.isdisjoint(term.columns)}
        kept |= {len(terms) + part for part in parts} | set(_constant_term(design))
        below = _margins(design) if kept else {}
        for k in kept.union(*(below.get(k, ()) for k in kept)):
            if k < len(terms):
                selectable[terms[k].columns] = False
            else:
                parts.add(k - len(terms))
    return Scope(selectable, whole, tuple(sorted(parts)))


def named_terms(design: Design, name: str, argument: str) -> list[Term]:
    """A column's name, a term's label, or the data's columns that a term reads."""
    owners = {name: Term(name, (), range(k, k + 1)) for k, name in enumerate(design.names)}
    owners |= {term.label: term for term in (*design.terms, *design.smooth_terms)}
    if isinstance(name, str) and name not in owners:
        for terms in (design.terms, design.smooth_terms):
            if found := find_terms(terms, name, list(design.encoder.units)):
                return found
    return [owners[choice(f"term in {argument}", name, owners)]]


def _constant_term(design: Design) -> list[int]:
    """Without an intercept, the first term of factors alone stands in for it."""
    levels = design.encoder.levels
    found = (k for k, t in enumerate(design.terms) if all(v.name in levels for v in t.variables))
    return [] if design.intercept else list(found)[:1]


def _margins(design: Design) -> dict[int, list[int]]:
    """For the linear terms, then each smooth's line and curved part: those that lie below."""
    products = [term.factors for term in design.terms]
    for term in design.smooth_terms:
        products += [term.line, term.factors]
    constant, below = _constant_term(design), lying_below(products)
    if constant:
        return {k: sorted({*below.get(k, ()), *constant} - {k}) for k in range(len(products))}
    return below


class Blocks(list[Block]):
    """The blocks of an expansion, in the order of its coefficients.

    The intercept is one, with any absorbed columns. So is each linear term, or each of its columns
    when columns are selected. A smooth is two: its line, which must come first in its basis, and
    its curved part.
    """

    def __init__(self, expansion: Expansion, scope: Scope) -> None:
        design, self.whole, self.width = expansion.design, scope.whole, expansion.width
        skip, selectable = int(design.intercept), scope.selectable.tolist()
        if design.intercept:
            self.append(Block(design.names[0], "", range(design.slopes.start), "linear", False))
        for term in design.terms:
            is_open = selectable[term.columns.start : term.columns.stop]
            if scope.whole:
                self.append(Block(term.label, term.label, term.columns, "linear", is_open[0]))
                continue
            for k, free in zip(term.columns, is_open, strict=True):
                self.append(Block(design.names[k], term.label, range(k, k + 1), "linear", free))
        for j, term in enumerate(expansion.smooth_terms):
            label, lines = term.label, expansion.copies[j]
            line, curve = (2 * j + k not in scope.kept_parts for k in (0, 1))
            self.append(Block(label, label, term.columns[:lines], "line", line))
            rest, own = term.columns[lines:], (len(self) - 1,)
            self.append(Block(f"{label} non-linear", label, rest, "curve", curve, own))
        for k, below in _margins(design).items() if scope.whole else ():
            if below:
                self[skip + k] = self[skip + k]._replace(margins=tuple(skip + j for j in below))

    @cached_property
    def sizes(self) -> Ints:
        return np.array([len(block.columns) for block in self])

    @cached_property
    def open(self) -> Bools:
        return np.array([block.open for block in self])

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The number of each block with that of each of its margins."""
        return [(k, margin) for k, block in enumerate(self) for margin in block.margins]

    def of(self, part: str) -> Bools:
        """Which blocks are `"linear"`, a smooth's `"line"`, or its `"curve"`."""
        return np.array([block.part == part for block in self])

    def columns_of(self, chosen: Bools) -> Ints:
        return np.flatnonzero(np.repeat(chosen, self.sizes))

    def holding(self, coefficients: Floats | Bools) -> Bools:
        """Which blocks have a coefficient that is not 0, for (..., width)."""
        counts = np.cumsum(np.insert(coefficients != 0, 0, False, axis=-1), axis=-1)
        return np.diff(counts[..., np.r_[0, np.cumsum(self.sizes)]]) > 0

    def closed(self, values: np.ndarray) -> np.ndarray:
        """Each block's value (..., blocks), raised to the largest of the blocks above it."""
        own = values * (self.sizes > 0)
        out = own.copy()
        for k, margin in self.pairs:
            out[..., margin] = np.maximum(out[..., margin], own[..., k])
        return out * (self.sizes > 0)

    def by_term(self, values: np.ndarray) -> np.ndarray:
        """The largest value (..., blocks) among each formula term's blocks."""
        terms = np.array(["", *(block.term for block in self)], dtype=object)
        starts = np.flatnonzero(terms[1:] != terms[:-1])
        return np.maximum.reduceat(values, starts, axis=-1) if len(starts) else values[..., :0]


@stored("recoding")
@dataclass(frozen=True, eq=False)
class Recoding:
    """The entries of a sparse matrix T. The design DT has the coefficients T⁻¹c."""

    rows: Ints
    columns: Ints
    values: Floats

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array((self.values, (self.rows, self.columns)))

    def applied(self, matrix: Floats) -> Floats:
        """[DT z] from [D z]; the same array if T is the identity."""
        changed = np.unique(self.columns[(self.rows != self.columns) | (self.values != 1)])
        if not len(changed):
            return matrix
        read, out = np.unique(self.rows[np.isin(self.columns, changed)]), matrix.copy()
        out[:, changed] = matrix[:, read] @ self.matrix[read][:, changed]
        return out


def recode(blocks: Blocks, matrix: Floats, *, penalised: bool = False) -> Recoding:
    """T such that no block of DT depends on reference levels, contrasts, origins or units.

    Each block has its margins projected out, and is made orthonormal with a mean square of 1 in
    all. Columns that are selected one by one stay as they are. A `penalised` curved part keeps
    its functions, which carry its prior, and is not projected out of others.
    """
    plain, parts = np.ones(blocks.width, dtype=np.bool_), []
    intercept = [] if blocks[0].term else [0]
    for block in blocks if blocks.whole else ():
        own, rigid = list(block.columns), penalised and block.part == "curve"
        if not (own and block.term) or (len(own) == 1 and not block.margins):  # standardised
            continue
        margins = (blocks[k] for k in block.margins)
        below = [k for m in margins if not (penalised and m.part == "curve") for k in m.columns]
        below = [*intercept, *below]
        spill = np.linalg.lstsq(matrix[:, below], matrix[:, own], rcond=None)[0]
        weights = np.vstack([-spill, np.eye(len(own))])
        if rigid:
            weights /= np.sqrt(len(blocks[blocks.index(block) - 1].columns))
        else:
            root = np.asarray(np.linalg.qr(matrix[:, below + own] @ weights, mode="r"))
            weights = np.linalg.solve(root.T, weights.T).T * np.sqrt(len(matrix) / len(own))
        plain[own] = False
        rows, columns = np.meshgrid(below + own, own, indexing="ij")
        parts.append((rows.ravel(), columns.ravel(), weights.ravel()))
    same = np.flatnonzero(plain)
    parts.append((same, same, np.ones(len(same))))
    return Recoding(*(np.concatenate(entries) for entries in zip(*parts, strict=True)))
