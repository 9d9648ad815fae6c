"""A design with its spline bases: the standardised matrix [X B y] that the engines work on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._limits import require_columns, require_memory, row_chunks
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design._design import Design
from bayes_aplm.design._estimands import Contrast
from bayes_aplm.design._splines import Basis, basis_notes, centred_basis, gap_notes
from bayes_aplm.design.formula._parser import Smooth
from bayes_aplm.design.formula._terms import Term, with_margins
from bayes_aplm.storage._tags import stored


class Curve(NamedTuple):
    """A function of one smooth's column that a result can report."""

    name: str
    label: str
    smooth: int
    limits: tuple[float, float]
    level: int | None = None
    """For a group's curve, the number of the group."""

    def grid(self) -> Floats:
        return np.linspace(*self.limits, 100)


@stored("expansion")
@dataclass(frozen=True, eq=False)
class Expansion:
    """Coefficients are ordered as the d₁ linear columns, then each smooth's functions.

    A departure has each of its functions once for each column of its modifier.
    """

    design: Design
    bases: tuple[Basis, ...]
    choices: tuple[str, ...] = ()
    """What `knots="auto"` chose, as sentences."""

    @property
    def n_linear(self) -> int:
        return len(self.design.names)

    @property
    def width(self) -> int:
        return self.slices[-1].stop if self.bases else self.n_linear

    @cached_property
    def copies(self) -> list[int]:
        """How many coefficients each smooth has for each of its functions."""
        modifiers = map(self.design.modifier, range(len(self.bases)))
        return [1 if modifier is None else modifier.width for modifier in modifiers]

    @cached_property
    def slices(self) -> list[slice]:
        """Each smooth's place among the coefficients."""
        widths = [basis.width * q for basis, q in zip(self.bases, self.copies, strict=True)]
        return [slice(*pair) for pair in pairwise(np.cumsum([self.n_linear, *widths]).tolist())]

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The linear terms, then the smooths."""
        smooths = (
            replace(term, columns=range(place.start, place.stop))
            for term, place in zip(self.design.smooth_terms, self.slices, strict=True)
        )
        return with_margins([*self.design.terms, *smooths])

    @cached_property
    def curves(self) -> list[Curve]:
        """The common curves, then each group's curve and each varying coefficient."""
        found = []
        for j, smooth in enumerate(self.design.smooths):
            modifier, by = self.design.modifier(j), smooth.variables[0].name
            if modifier is None or not len(modifier.levels):
                found.append(Curve(smooth.key, smooth.label, j, self.bases[j].limits))
                continue
            for k, level in enumerate(self.design.encoder.levels[by]):
                name = f"{by}[{level}]:s({smooth.name})"
                found.append(Curve(name, name, j, tuple(modifier.limits[k].tolist()), k))
        return found

    @property
    def smooth_terms(self) -> tuple[Term, ...]:
        return self.terms[len(self.design.terms) :]

    @cached_property
    def named_columns(self) -> list[str]:
        """Each coefficient's column, or its smooth."""
        return [*self.design.names, *(t.label for t in self.smooth_terms for _ in t.columns)]

    def lines_first(self) -> "Expansion":
        """The fit's bases, rotated so that each smooth splits into a line and a curved part."""
        return replace(self, bases=tuple(basis.line_first() for basis in self.bases))

    def matrix(self, x: Floats, z: Floats, y: Floats) -> Floats:
        """[X B y] on the standardised scale, shape (n, width + 1), for y on that of the link."""
        require_columns(self.width - 1)
        require_memory("The design matrix", len(y) * self.width, "Use fewer rows, terms or knots.")
        scaling, slices = self.design.scaling, self.slices
        out = np.empty((len(y), self.width + 1))
        for rows in row_chunks(len(y)):
            centred = x[rows] - scaling.x_center
            out[rows, : self.n_linear] = np.divide(centred, scaling.x_scale, out=centred)
            for j, basis in enumerate(self.bases):
                out[rows, slices[j]] = self.smooth_columns(j, basis, x[rows], z[rows])
        out[:, -1] = (y - self.design.family.centre) / self.design.family.scale
        return out

    def columns(self, x: Floats, z: Floats, offset: Floats | float) -> Floats:
        """[X B offset], whose product with [c 1] is the predictor."""
        out = self.matrix(x, z, np.zeros(len(x)))
        out[:, -1] = offset / self.design.family.scale
        return out

    def smooth_columns(self, j: int, basis: Basis, x: Floats, z: Floats) -> Floats:
        """The columns that smooth j has with this basis."""
        values = basis(z[:, j])
        if modifier := self.design.modifier(j):
            values = values[:, :, None] * modifier(x)[:, None, :]
        return values.reshape(len(values), -1)

    def training_matrix(self) -> Floats:
        """[X B y] for the rows used. Under a link, a working model replaces y."""
        rows = self.design.rows
        return self.centred(self.matrix(rows.x, rows.z, rows.y - rows.offsets))

    def centred(self, matrix: Floats) -> Floats:
        """[X B y] of the rows used. If subjects have free intercepts, each column of X and B is
        moved in place to the same mean in all of them, unless it adds nothing within subjects."""
        if (absorbed := self.design.fixed_effects) and absorbed.subjects:
            clusters = self.design.rows.clusters
            shifts, weights = clusters.means(matrix), clusters.subject_weights
            shifts -= weights @ shifts / weights.sum()
            shifts[:, [0, *absorbed.between, -1]] = 0
            for rows in row_chunks(len(matrix)):
                matrix[rows] -= shifts[clusters.membership[rows]]
        return matrix

    def coefficients(self, at: Ints | None = None) -> Contrast:
        """β in the data's units. `at` picks some of it, in increasing order."""
        scaling, at = self.design.scaling, np.arange(self.n_linear) if at is None else at
        rows, offset = np.zeros((len(at), self.width)), np.zeros(len(at))
        rows[np.arange(len(at)), at] = 1 / scaling.x_scale[at]
        if self.design.intercept and 0 in at:
            rows[0, : self.n_linear] -= scaling.x_center / scaling.x_scale
            offset[0] = self.design.family.centre
        return self.contrast(rows, offset)

    def linear(self, coefficients: Floats) -> Floats:
        """The value of `coefficients()` at c (..., width), without forming its matrix."""
        scaling, family = self.design.scaling, self.design.family
        beta = coefficients[..., : self.n_linear] * (family.scale / scaling.x_scale)
        if self.design.intercept:
            beta[..., 0] += family.centre - beta @ scaling.x_center
        return beta

    def contrast(self, rows: Floats, offset: Floats | float = 0.0) -> Contrast:
        """Lc, carried from the standardised scale to that of the link."""
        return Contrast(self.design.family.scale * rows, offset)

    def predictors(self, columns: Floats, centred: bool = True) -> Contrast:
        """The linear predictor for rows of `columns`, or for their differences."""
        family = self.design.family
        offset = family.centre * centred + family.scale * columns[:, -1]
        return self.contrast(columns[:, :-1], offset)

    def curve(self, curve: Curve, at: Floats) -> Contrast:
        """A curve at some points.

        A group's curve is the common one plus its departure, without the group's own level.
        A varying coefficient includes the main effect.
        """
        design, j, contrasts = self.design, curve.smooth, np.zeros((len(at), self.width))
        if (modifier := design.modifier(j)) is None:
            weights = np.ones(1)
        elif curve.level is None:
            weights = modifier.weights[0]
            contrasts[:, modifier.first] = 1 / design.scaling.x_scale[modifier.first]
        else:
            weights = (modifier.levels[curve.level] - modifier.centre) @ modifier.weights
            common = [smooth.name for smooth in design.smooths].index(design.smooths[j].name)
            contrasts[:, self.slices[common]] = self.bases[common](at)
        contrasts[:, self.slices[j]] = np.kron(self.bases[j](at), weights)
        return self.contrast(contrasts)

    def observed(self, curve: Curve) -> Floats:
        """The `arguments` of the rows fitted."""
        return self.arguments(curve, self.design.rows.x, self.design.rows.z)

    def arguments(self, curve: Curve, x: Floats, z: Floats) -> Floats:
        """The values of a curve's column, in those rows that it describes."""
        modifier = self.design.modifier(curve.smooth)
        if modifier is None or curve.level is None:
            return z[:, curve.smooth]
        return z[modifier.groups(x)[curve.level], curve.smooth]


def expand(
    design: Design, basis_of: Callable[[Smooth, Floats, list[Bools]], tuple[Basis, list[Note]]]
) -> tuple[Expansion, list[Note]]:
    """Give each smooth the basis that an engine builds from its term, its values and its groups."""
    rows, pairs = design.rows, []
    for j, smooth in enumerate(design.smooths):
        modifier = design.modifier(j)
        pairs.append(basis_of(smooth, rows.z[:, j], modifier.groups(rows.x) if modifier else []))
    notes = [note for _, remarks in pairs for note in remarks]
    return Expansion(design, tuple(basis for basis, _ in pairs)), notes


def with_knots(design: Design, knots: int) -> tuple[Expansion, list[Note]]:
    """The paper's bases, with `knots` interior knots for each smooth that does not set its own."""
    return expand(design, partial(centred_basis, default_knots=knots))


def chosen_notes(expansion: Expansion) -> list[Note]:
    """The notes on bases that `knots="auto"` chose. `choices` says why it chose them."""
    design, notes = expansion.design, []
    for j, (smooth, basis) in enumerate(zip(design.smooths, expansion.bases, strict=True)):
        distinct = np.unique(design.rows.z[:, j])
        if smooth.knots is None:
            notes += gap_notes(smooth, distinct)
        else:
            notes += basis_notes(smooth, basis, smooth.knots, distinct)
    return notes
