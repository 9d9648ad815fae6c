"""The full model, as the likelihood by which a covariate's possible values are weighed.

Each row's response is given those of the subject's other rows, through the covariance. For a
Gaussian response that is exact. Under a link it is the quasi-likelihood of that conditional mean.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.covariance._absorbed import Absorbed
from bayes_aplm.covariance._nested import Nested
from bayes_aplm.design.table._clusters import Clusters
from bayes_aplm.working._model import Resample, WorkingModel
from bayes_aplm.working._reference import reference_fit

_PRIOR_SPREAD = 5.0
"""Of the standardised coefficients. It keeps them finite where the events separate."""
_LARGEST_STEP = 2.0
"""On the link's scale."""
_MOST_FREEDOM = 1_000.0
_LEAST_SHARE = 0.1
"""A conditional mean keeps this share of the mean's distance from the ends of its range."""


class Response:
    """The full model on the table as it is now completed, with a draw of its parameters."""

    def __init__(self, model: WorkingModel) -> None:
        self.expansion, self.family = model.expansion, model.design.family
        own, rows = model.design.rows, np.arange(len(model.y))
        self.matrix = self.expansion.matrix(own.x, own.z, own.y - own.offsets)
        """[D z], whose imputed rows the caller keeps up to date."""
        self._model = replace(model, resample=Resample(model.grouping, self.matrix, rows))
        self._y, self._offset, self._trials = (
            np.broadcast_to(own, len(rows))[:, None]
            for own in (model.y, model.offset, model.trials)
        )
        self._is_binary = self.family.is_share and model.design.rows.trials is None
        _, regression, self._theta, _ = reference_fit(model)
        self.peak = self.coefficients = regression.solve(self._theta).coefficients
        self._dispersion, self._unit_effects = 1.0, np.zeros((len(rows), 1))
        self._freedom, self.variances = _MOST_FREEDOM, np.ones(len(self.peak))
        """Those of the t law that has the errors' kurtosis; the coefficients' in the last draw."""

    def _near(self) -> WorkingModel:
        """The model on the table as it is now, linearised at the `peak`."""
        model = replace(self._model)
        if model.resample and model.design.absorbs_subjects:
            centred = self.expansion.centred(self.matrix.copy())
            model = replace(model, resample=model.resample._replace(matrix=centred))
        return model.at(self.peak)

    def estimate_covariance(self) -> None:
        """Update θ by REML."""
        self._theta = self._near().regression().estimate_covariance().theta

    def draw(self, rng: np.random.Generator) -> None:
        """Draw the coefficients, and a Gaussian response's scale, after one scoring step."""
        near, width = self._near(), len(self.peak)
        white = near.whiten(self._theta, near.matrix)
        self.peak, root = self._scored(white)
        squares = np.square(white @ np.append(-self.peak, 1))
        excess = np.mean(squares**2) / squares.mean() ** 2 - 3
        self._freedom = 4 + 6 / max(excess, 6 / _MOST_FREEDOM)
        if not self.family.reweighted:
            self._dispersion = squares.sum() / rng.chisquare(len(white) - width)
        self.variances = self._dispersion * np.square(np.linalg.inv(root)).sum(axis=0)
        self._draw_around(self.peak, root, rng)

    def draw_afresh(self, rows: Bools, rng: np.random.Generator) -> None:
        """Draw the coefficients as if there were only these rows."""
        near = self._near()
        clusters = near.grouping.clusters.subset(rows)
        white = near.structure.whiten(self._theta, near.matrix[rows], clusters)[0]
        self._draw_around(*self._scored(white), rng)

    def _scored(self, white: Floats) -> tuple[Floats, Floats]:
        """The coefficients one scoring step from `peak`, and the Cholesky factor of their
        information, for the whitened [D z]."""
        gram = white.T @ white
        root = np.linalg.cholesky(gram[:-1, :-1] + np.eye(len(self.peak)) / _PRIOR_SPREAD**2)
        step = linalg.cho_solve((root, True), gram[:-1, -1], check_finite=False) - self.peak
        if self.family.reweighted:
            step /= max(np.abs(self.matrix[:, :-1] @ step).max() / _LARGEST_STEP, 1)
        return self.peak + step, np.asarray(root, dtype=np.float64)

    def _draw_around(self, peak: Floats, root: Floats, rng: np.random.Generator) -> None:
        noise = linalg.solve_triangular(root.T, rng.standard_normal(len(peak)), check_finite=False)
        self.coefficients = peak + noise * self._dispersion**0.5
        self.draw_unit_effects(rng)

    def draw_unit_effects(self, rng: np.random.Generator) -> None:
        """Draw the outer units' intercepts, or the subjects' free ones. Given those, the rows have
        the inner covariance."""
        if isinstance(structure := self._model.structure, Nested | Absorbed):
            (clusters, units), rows = self._model.grouping, np.arange(len(self.matrix))
            units = clusters if isinstance(structure, Absorbed) else units
            residuals = self._pearson(rows, self.predictor(rows)[:, None])
            mean, variance = structure.unit_effects(self._theta, residuals, clusters)
            effects = rng.normal(mean[:, 0], np.sqrt(variance * self._dispersion))
            self._unit_effects = effects[units.membership, None]

    def predictor(self, rows: Ints) -> Floats:
        """η of some rows, for the drawn coefficients."""
        return self.matrix[rows, :-1] @ self.coefficients

    def of_cells(
        self, clusters: Clusters, rows: Ints, cells: Ints, eta: Floats, robust: bool
    ) -> Floats:
        """The log-likelihood of each η (cells, ·) of one row in each cluster, given its others.

        `rows` are the clusters' rows, and `cells` the places of those single rows among them.
        """
        residuals, marks = self._pearson(rows, self.predictor(rows)[:, None]), np.zeros(len(rows))
        marks[cells] = 1
        white = self._whiten(np.c_[marks, residuals - self._unit_effects[rows]], clusters)[0]
        precision, score = clusters.sums(white[:, :1] * white).T[..., None]
        expected = residuals[cells] - score / precision
        return self._log_likelihood(rows[cells], eta, expected, 1 / precision, robust)

    def of_rows(
        self, clusters: Clusters, rows: Ints, eta: Floats, whole_units: bool, robust: bool
    ) -> Floats:
        """The log-likelihood of each η (rows, ·), each row given the earlier ones of its cluster,
        or of its outer unit."""
        residuals = self._pearson(rows, eta)
        if whole_units and not self._model.design.absorbs_subjects:
            white, diagonal = self._model.structure.whiten(self._theta, residuals, clusters)
        else:
            white, diagonal = self._whiten(residuals - self._unit_effects[rows], clusters)
        expected = residuals - white * diagonal[:, None]
        return self._log_likelihood(rows, eta, expected, diagonal[:, None] ** 2, robust)

    def _whiten(self, columns: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        inner = self._model.structure.inner
        return inner.whiten(self._theta[: len(inner.parameters)], columns, clusters)

    def _mean(self, rows: Ints, eta: Floats) -> tuple[Floats, Floats]:
        """μ, and the unit of its Pearson residual."""
        mean = self.family.mean(np.clip(eta + self._offset[rows], *self.family.limits))
        return mean, np.sqrt(self.family.variance(mean) / self._trials[rows])

    def _pearson(self, rows: Ints, eta: Floats) -> Floats:
        mean, unit = self._mean(rows, eta)
        return (self._y[rows] - mean) / unit

    def _log_likelihood(
        self, rows: Ints, eta: Floats, expected: Floats, left: Floats, robust: bool
    ) -> Floats:
        """−deviance/2φ, where the Pearson residual is `expected`, and has the variance `left`.

        If `robust`, the deviance residual has a t law in place of a normal one.
        """
        mean, unit = self._mean(rows, eta)
        given = mean + expected * unit
        if self.family.reweighted:
            most = 1 - _LEAST_SHARE * (1 - mean) if self.family.is_share else np.inf
            given = np.clip(given, _LEAST_SHARE * mean, most)
        dispersion = 1.0 if self._is_binary else left * self._dispersion
        squares = self._trials[rows] * self.family.deviance(self._y[rows], given) / dispersion
        if robust and not self._is_binary:
            return -(self._freedom + 1) / 2 * np.log1p(squares / (self._freedom - 2))
        return -squares / 2
