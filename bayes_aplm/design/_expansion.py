"""A design with its spline bases: the standardised matrix [X B y] that the engines work on."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayes_aplm._checks import choice
from bayes_aplm._limits import require_columns, require_memory
from bayes_aplm._notes import Note
from bayes_aplm._stored import stored
from bayes_aplm._types import Bools, Floats
from bayes_aplm.design._design import Design
from bayes_aplm.design._formula import Smooth
from bayes_aplm.design._splines import Basis

_CHUNK = 2_000
"""Not a power of two: the columns of a block would compete for the same cache lines."""


@stored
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

    @property
    def column_names(self) -> list[str]:
        pairs = zip(self.design.smooths, self.bases, strict=True)
        return [*self.design.names, *(f"s({s.name})" for s, b in pairs for _ in range(b.width))]

    def matrix(self, x: Floats, z: Floats, y: Floats) -> Floats:
        """[X B y] on the standardised scale, shape (n, width + 1)."""
        require_columns(self.width - 1)
        require_memory("The design matrix", len(y) * self.width, "Use fewer rows, terms or knots.")
        scaling, slices = self.design.scaling, self.slices
        out = np.empty((len(y), self.width + 1))
        for first in range(0, len(y), _CHUNK):
            rows = slice(first, first + _CHUNK)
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


def selectable_terms(design: Design, keep: str | Iterable[str]) -> Bools:
    """Which linear columns are open to selection: all but the intercept and those to keep.

    The name of a factor, or of an interaction of factors, keeps all its columns.
    """
    owners: dict[str, list[int]] = {name: [k] for k, name in enumerate(design.names)}
    for term in design.encoder.terms.linear:
        names = [variable.name for variable in term]
        if (label := ":".join(names)) not in owners:
            owners[label] = [k for k, name in enumerate(design.names) if _is_column_of(name, names)]
    selectable = np.ones(len(design.names), dtype=np.bool_)
    selectable[0] = not design.intercept
    for name in keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]:
        selectable[owners[choice("term in keep", name, owners)]] = False
    return selectable


def _is_column_of(column: str, variables: list[str]) -> bool:
    level = r"(\[(?:(?!\]:).)*\])?"
    return re.fullmatch(":".join(re.escape(name) + level for name in variables), column) is not None
