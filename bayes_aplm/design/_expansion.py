"""A design with its spline bases: the standardised matrix [X B y] that the engines work on."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from bayes_aplm.core._arguments import choice
from bayes_aplm.core._limits import require_columns, require_memory, row_chunks
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._design import Design
from bayes_aplm.design._formula import Smooth
from bayes_aplm.design._splines import Basis
from bayes_aplm.design._terms import Term, find_terms, with_margins
from bayes_aplm.storage._tags import stored


@stored("expansion")
@dataclass(frozen=True, eq=False)
class Expansion:
    """Coefficients are ordered as the d₁ linear columns, then each smooth's functions."""

    design: Design
    bases: tuple[Basis, ...]

    @property
    def n_linear(self) -> int:
        return len(self.design.names)

    @property
    def width(self) -> int:
        return self.n_linear + sum(basis.width for basis in self.bases)

    @property
    def slices(self) -> list[slice]:
        """Each smooth's place among the coefficients."""
        edges = np.cumsum([self.n_linear, *(basis.width for basis in self.bases)]).tolist()
        return [slice(*pair) for pair in pairwise(edges)]

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The linear terms, then the smooths."""
        smooths = (
            Term(smooth.label, (smooth.variable,), range(place.start, place.stop), j)
            for j, (smooth, place) in enumerate(zip(self.design.smooths, self.slices, strict=True))
        )
        return with_margins([*self.design.terms, *smooths])

    @property
    def smooth_terms(self) -> tuple[Term, ...]:
        return self.terms[len(self.design.terms) :]

    @property
    def column_names(self) -> list[str]:
        return [*self.design.names, *(t.label for t in self.smooth_terms for _ in t.columns)]

    def matrix(self, x: Floats, z: Floats, y: Floats) -> Floats:
        """[X B y] on the standardised scale, shape (n, width + 1)."""
        require_columns(self.width - 1)
        require_memory("The design matrix", len(y) * self.width, "Use fewer rows, terms or knots.")
        scaling, slices = self.design.scaling, self.slices
        out = np.empty((len(y), self.width + 1))
        for rows in row_chunks(len(y)):
            centred = x[rows] - scaling.x_center
            out[rows, : self.n_linear] = np.divide(centred, scaling.x_scale, out=centred)
            for j, basis in enumerate(self.bases):
                out[rows, slices[j]] = basis(z[rows, j])
        out[:, -1] = (y - scaling.y_center) / scaling.y_scale
        return out

    def training_matrix(self) -> Floats:
        rows = self.design.rows
        return self.matrix(rows.x, rows.z, rows.y)

    def coefficient_map(self) -> tuple[Floats, Floats]:
        """(L, offset) with β = offset + y_scale·L·c, for standardised coefficients c."""
        scaling = self.design.scaling
        contrasts = np.eye(self.n_linear, self.width) / scaling.x_scale[:, None]
        offset = np.zeros(self.n_linear)
        if self.design.intercept:
            contrasts[0, : self.n_linear] -= scaling.x_center / scaling.x_scale
            offset[0] = scaling.y_center
        return contrasts, offset

    def linear(self, coefficients: Floats) -> Floats:
        """β in the data's units, shape (..., d₁), from standardised coefficients (..., width)."""
        contrasts, offset = self.coefficient_map()
        return offset + self.design.scaling.y_scale * (coefficients @ contrasts.T)

    def curve_map(self, smooth: int, at: Floats) -> Floats:
        """L with η(at) = y_scale·L·c."""
        contrasts = np.zeros((len(at), self.width))
        contrasts[:, self.slices[smooth]] = self.bases[smooth](at)
        return contrasts


def expand(
    design: Design, basis_of: Callable[[Smooth, Floats], tuple[Basis, list[Note]]]
) -> tuple[Expansion, list[Note]]:
    """Give each smooth the basis that an engine builds from its term and its values."""
    pairs = [basis_of(s, z) for s, z in zip(design.smooths, design.rows.z.T, strict=True)]
    notes = [note for _, remarks in pairs for note in remarks]
    return Expansion(design, tuple(basis for basis, _ in pairs)), notes


def residuals(matrix: Floats, coefficients: Floats) -> Floats:
    """y − [X B]c, shape (n,), from the matrix [X B y]."""
    return matrix @ np.append(-coefficients, 1)


def selectable_columns(design: Design, keep: str | Iterable[str]) -> Bools:
    """Which linear columns are open to selection: all but the intercept and those to keep."""
    selectable = np.ones(len(design.names), dtype=np.bool_)
    selectable[0] = not design.intercept
    for name in keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]:
        selectable[_named_columns(design, name)] = False
    return selectable


def _named_columns(design: Design, name: str) -> list[int]:
    """The columns of a column's name, a term's label, or the data's columns that a term reads."""
    owners = {name: range(k, k + 1) for k, name in enumerate(design.names)}
    owners |= {term.label: term.columns for term in design.terms}
    if isinstance(name, str) and name not in owners:
        terms = find_terms(design.terms, name, list(design.encoder.units))
        if columns := [k for term in terms for k in term.columns]:
            return columns
    return list(owners[choice("term in keep", name, owners)])
