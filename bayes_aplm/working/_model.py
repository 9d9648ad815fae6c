"""A design with its bases and its covariance structure: what both engines work on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._folds import held_out
from bayes_aplm.core._limits import ENOUGH_ROWS
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._structure import Structure
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._splines import Basis
from bayes_aplm.design.table._clusters import Clusters, Grouping, Reweighted
from bayes_aplm.working._gls import Regression

_REACH = 3.0
"""On the link's scale."""


class Resample(NamedTuple):
    """Some of the design's units, their rows of [D z], and the places of those among its rows."""

    grouping: Grouping
    matrix: Floats
    rows: Ints


class Linearisation(NamedTuple):
    """The regression that stands for a model with a link, near some predictor η."""

    response: Floats
    """z = η + (y − μ)/μ', less the offset."""
    root: Floats
    """μ'·√(trials/v(μ)), which turns z − η into a Pearson residual."""
    slope: Floats
    """μ'."""


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The regression of the working response z on D = [X B], with the covariance V(θ).

    Rows' weights are part of V, and travel with the grouping's clusters. Nothing is read from the
    rows until it is asked for, so a result that was saved without them has a working model too.
    Under a link it is a regression only once it is linearised, by `at` or by `solve_model`.
    """

    expansion: Expansion
    structure: Structure
    resample: Resample | None = None
    linearisation: Linearisation | None = None

    @classmethod
    def of(cls, expansion: Expansion, covariance: Covariance) -> "WorkingModel":
        return cls(expansion, bind(covariance, expansion.design))

    @property
    def design(self) -> Design:
        return self.expansion.design

    @cached_property
    def grouping(self) -> Grouping:
        plain = self.design.rows.grouping if self.resample is None else self.resample.grouping
        if self.linearisation is None:
            return plain
        return plain._replace(clusters=Reweighted.of(plain.clusters, self.linearisation.root))

    @cached_property
    def matrix(self) -> Floats:
        """[D z], shape (n, width + 1). It is shared, so do not write to it."""
        return self._new_matrix()

    @cached_property
    def y(self) -> Floats:
        return self._own(self.design.rows.y)

    @cached_property
    def offset(self) -> Floats | float:
        """The offset on the standardised scale."""
        offset = self.design.rows.offset
        return 0.0 if offset is None else self._own(offset) / self.design.family.scale

    @cached_property
    def trials(self) -> Floats | float:
        return 1.0 if self.design.rows.trials is None else self._own(self.design.rows.trials)

    def completed(self) -> list["WorkingModel"]:
        """The model of each imputed table; or else this one."""
        if self.design.imputation is None:
            return [self]
        assert self.resample is None
        expansions = (replace(self.expansion, design=own) for own in self.design.completed())
        return [WorkingModel(expansion, self.structure) for expansion in expansions]

    def unweighted(self) -> "WorkingModel":
        """The model without sampling weights, for what concerns single subjects."""
        return replace(self, expansion=replace(self.expansion, design=self.design.unweighted()))

    def on_units(self, chosen: Ints) -> "WorkingModel":
        """The model on these units. One that is repeated counts as a new one."""
        grouping, rows = self.grouping.take(chosen)
        places = rows if self.resample is None else self.resample.rows[rows]
        near = self.linearisation and Linearisation(*(part[rows] for part in self.linearisation))
        resample = Resample(grouping, self.matrix[rows], places)
        return replace(self, resample=resample, linearisation=near)

    def thinned(self) -> "WorkingModel":
        """The model on evenly spaced units with about 20,000 rows, for what needs no more."""
        every = 1 + len(self.y) // ENOUGH_ROWS
        return self.on_units(np.arange(0, len(self.grouping.units), every)) if every > 1 else self

    def smooth(self, j: int, basis: Basis, rows: slice, clusters: Clusters) -> Floats:
        """The columns that smooth j would have with this basis, in the rows of some clusters."""
        design, at = self.design, rows if self.resample is None else self.resample.rows[rows]
        columns = self.expansion.smooth_columns(j, basis, design.rows.x[at], design.rows.z[at])
        return clusters.within(columns) if design.absorbs_subjects else columns

    def folds(self, fold_of: Ints) -> Iterator[tuple["WorkingModel", "WorkingModel", Bools]]:
        """For each fold: the model on the other units, the model on its own, and which those are.

        `fold_of` gives each unit's fold.
        """
        for held in held_out(fold_of):
            yield self.on_units(np.flatnonzero(~held)), self.on_units(np.flatnonzero(held)), held

    def linearised(self, eta: Floats) -> Linearisation:
        """The model linearised at η = Dc."""
        family = self.design.family
        held = np.clip(eta + self.offset, *family.limits)
        mean, slope = family.mean(held), family.slope(held)
        root = slope * np.sqrt(self.trials / family.variance(mean))
        return Linearisation(eta + (self.y - mean) / slope, root, slope)

    def around(self, draws: Floats) -> "WorkingModel":
        """Linearised for some draws of c (S, width): each row has the mean of its information over
        them, and the mean of its score.

        The draws are first given one overall level, which with few units is very uncertain, and
        kept within reach of their mean. Otherwise their tails would decide those means.
        """
        etas = draws @ self.matrix[:, :-1].T
        levels = np.average(etas, axis=1, weights=self.linearised(etas.mean(axis=0)).root ** 2)
        etas -= (levels - levels.mean())[:, None]
        etas = np.clip(etas, *(etas.mean(axis=0) + np.array([[-_REACH], [_REACH]])))
        responses, roots, slopes = self.linearised(etas)
        weights = (roots**2).mean(axis=0)
        scores = (roots**2 * (responses - etas)).mean(axis=0)
        near = Linearisation(
            etas.mean(axis=0) + scores / weights, weights**0.5, slopes.mean(axis=0)
        )
        return replace(self, linearisation=near)

    def at(self, coefficients: Floats) -> "WorkingModel":
        """Linearised at c, so that its residuals there are those of the data."""
        if not self.design.family.reweighted:
            return self
        return replace(self, linearisation=self.linearised(self.matrix[:, :-1] @ coefficients))

    def regression(self, support: Ints | None = None) -> Regression:
        """The regression on all the columns, or on those of a `support`."""
        assert self.linearisation or not self.design.family.reweighted
        names = self.expansion.named_columns
        if support is None:  # built afresh, so that the largest matrix is held only once
            matrix = self._new_matrix()
        else:
            matrix, names = self.matrix.take(np.append(support, -1), 1), [names[k] for k in support]
        return Regression(matrix, self.grouping, self.structure, names, support, self.design)

    def augmented(self, support: Ints, further: Floats) -> Regression:
        """The regression on some of the columns, and then on `further` ones (n, m)."""
        matrix = np.column_stack([self.matrix[:, support], further, self.matrix[:, -1]])
        names = [self.expansion.named_columns[k] for k in support]
        names += ["a further column"] * further.shape[1]
        return Regression(matrix, self.grouping, self.structure, names, None, self.design)

    def whiten(self, theta: Floats, columns: Floats) -> Floats:
        """L⁻¹·columns, for LL' = V."""
        assert self.linearisation or not self.design.family.reweighted
        return self.structure.whiten(theta, columns, self.grouping.clusters)[0]

    def means(self, coefficients: Floats) -> Floats:
        """μ of each row, shape (..., n), for c of shape (..., width). It has any fixed effects."""
        eta = coefficients @ self.matrix[:, :-1].T
        if self.design.absorbs_subjects:
            eta = self.matrix[:, -1] - self.grouping.clusters.within((self.matrix[:, -1] - eta).T).T
        return self.design.family.mean(eta + self.offset)

    def residuals(self, coefficients: Floats) -> Floats:
        """z − Dc, shape (n,)."""
        return self.matrix @ np.append(-coefficients, 1)

    def pearson(self, coefficients: Floats) -> Floats:
        """The residuals whose covariance is V(θ), shape (n,)."""
        if self.design.absorbs_subjects:
            return self.grouping.clusters.within(self.residuals(coefficients))
        if not self.design.family.reweighted:
            return self.residuals(coefficients)
        eta = self.matrix[:, :-1] @ coefficients
        near = self.linearised(eta)
        return (near.response - eta) * near.root

    def log_densities(self, theta: Floats, coefficients: Floats) -> Floats:
        """Each unit's log-density, in the data's units. Under a link, its pseudo-likelihood."""
        (clusters, units), errors = self.grouping, self.residuals(coefficients)
        white, diagonal = self.structure.whiten(theta, errors[:, None], clusters)
        return units.sums(self.design.family.log_density(white[:, 0] ** 2, 2 * np.log(diagonal), 1))

    def draw_errors(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Pearson residuals with the covariance V(θ), shape (n,)."""
        clusters = self.grouping.clusters
        return self.structure.colour(theta, rng.standard_normal(len(clusters.time)), clusters)

    def _own(self, values: Floats) -> Floats:
        return values if self.resample is None else values[self.resample.rows]

    def _new_matrix(self) -> Floats:
        out = self.resample.matrix.copy() if self.resample else self.expansion.training_matrix()
        if self.linearisation is not None:
            out[:, -1] = self.linearisation.response
        return out


def bind(covariance: Covariance, design: Design) -> Structure:
    """The structure of a covariance for a design's visits, in the unit of its family."""
    return covariance._bind(design.schedule, design.family.scale)
