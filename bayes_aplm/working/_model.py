"""A design with its bases and its covariance structure: what both engines work on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._structure import Structure
from bayes_aplm.design._design import Design
from bayes_aplm.design._estimands import Mean
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design.table._clusters import Grouping
from bayes_aplm.working._gls import Regression


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The regression of the working response z on D = [X B], with the covariance V(θ).

    Rows' weights are part of V, and travel with the grouping's clusters. Nothing is read from the
    rows until it is asked for, so a result that was saved without them has a working model too.
    """

    expansion: Expansion
    structure: Structure
    resample: tuple[Grouping, Floats] | None = None
    """Some of the design's units with their rows of [D z], in place of all."""

    @classmethod
    def of(cls, expansion: Expansion, covariance: Covariance) -> "WorkingModel":
        return cls(expansion, bind(covariance, expansion.design))

    @property
    def design(self) -> Design:
        return self.expansion.design

    @property
    def grouping(self) -> Grouping:
        return self.design.rows.grouping if self.resample is None else self.resample[0]

    @cached_property
    def matrix(self) -> Floats:
        """[D z], shape (n, width + 1). It is shared, so do not write to it."""
        return self.expansion.training_matrix() if self.resample is None else self.resample[1]

    def on_units(self, chosen: Ints) -> "WorkingModel":
        """The model on these units. One that is repeated counts as a new one."""
        grouping, rows = self.grouping.take(chosen)
        return replace(self, resample=(grouping, self.matrix[rows]))

    def regression(self, support: Ints | None = None) -> Regression:
        """The regression on all the columns, or on those of a `support`."""
        names = self.expansion.named_columns
        if support is not None:
            matrix, names = self.matrix.take(np.append(support, -1), 1), [names[k] for k in support]
        elif self.resample is None:  # built afresh, so that the largest matrix is held only once
            matrix = self.expansion.training_matrix()
        else:
            matrix = self.matrix.copy()
        return Regression(matrix, self.grouping, self.structure, names, support)

    def whiten(self, theta: Floats, columns: Floats) -> Floats:
        """L⁻¹·columns, for LL' = V."""
        return self.structure.whiten(theta, columns, self.grouping.clusters)[0]

    def means(self, coefficients: Floats) -> Floats:
        """μ of each row, shape (..., n), for c of shape (..., width)."""
        return Mean(self.matrix[:, :-1], self.design.family).value(coefficients)

    def residuals(self, coefficients: Floats) -> Floats:
        """z − Dc, shape (n,)."""
        return self.matrix @ np.append(-coefficients, 1)

    def log_densities(self, theta: Floats, coefficients: Floats) -> Floats:
        """Each unit's log-density, in the data's units."""
        (clusters, units), errors = self.grouping, self.residuals(coefficients)
        white, diagonal = self.structure.whiten(theta, errors[:, None], clusters)
        return units.sums(self.design.family.log_density(white[:, 0] ** 2, 2 * np.log(diagonal), 1))

    def draw_errors(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Pearson residuals with the covariance V(θ), shape (n,)."""
        clusters = self.grouping.clusters
        return self.structure.colour(theta, rng.standard_normal(len(clusters.time)), clusters)


def bind(covariance: Covariance, design: Design) -> Structure:
    """The structure of a covariance for a design's visits, in the unit of its family."""
    return covariance._bind(design.schedule, design.family.scale)
