"""Equal correlation between all rows of a cluster."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_aplm.core._native import kernel
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance import _kalman
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._moments import Moments, combine, empty_table
from bayes_aplm.covariance._structure import Parameter, Reduced
from bayes_aplm.design.table._clusters import Clusters
from bayes_aplm.errors import DataError
from bayes_aplm.storage._tags import stored


@kernel
def _gram(
    theta: Floats, table: Floats, slopes: Floats, counts: Ints
) -> tuple[Floats, float, Floats]:
    """Each Sₖ belongs to an eigenvalue variance·(1 + slopeₖ·rho) of V, repeated countₖ times."""
    variance, rho, last = theta[0], theta[1], len(slopes)
    weights, tape, log_det = np.empty(last), np.zeros((last + 1, 2)), 0.0
    for k in range(last):
        shape = 1 + slopes[k] * rho
        weights[k] = 1 / (variance * shape)
        log_det += counts[k] * math.log(variance * shape)
        tape[k, 0], tape[k, 1] = -weights[k] / variance, -weights[k] * slopes[k] / shape
        tape[last, 0] += counts[k] / variance
        tape[last, 1] += counts[k] * slopes[k] / shape
    return combine(weights, table), log_det, tape


@kernel
def _split(matrix: Floats, starts: Ints) -> tuple[Floats, Floats]:
    """Deviations from the cluster means, and the means."""
    columns = matrix.shape[1]
    within, means = np.empty(matrix.shape), np.zeros((len(starts) - 1, columns))
    for i in range(len(means)):
        share = 1 / (starts[i + 1] - starts[i])
        for j in range(starts[i], starts[i + 1]):
            for k in range(columns):
                means[i, k] += share * matrix[j, k]
        for j in range(starts[i], starts[i + 1]):
            for k in range(columns):
                within[j, k] = matrix[j, k] - means[i, k]
    return within, means


class _Exchangeable(Moments):
    gram = staticmethod(_gram)

    def declare(self) -> list[Parameter]:
        lower = -1 / max(self.schedule.largest - 1, 1)
        return [Parameter("variance", "variance"), Parameter("rho", "correlation", lower)]

    def check(self, clusters: Clusters) -> list[Note]:
        if self.fixed[1] <= (lower := self.parameters[1].lower):
            raise DataError(
                f"rho={self.fixed[1]:g} is not a valid correlation for a cluster of "
                f"{self.schedule.largest} rows. It must exceed {lower:.4g}."
            )
        return []

    def _reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        """The scatter within clusters, then that of the cluster means for each size."""
        sizes, counts = np.unique(clusters.sizes, return_counts=True)
        table = empty_table(1 + len(sizes), matrix.shape[1])
        for block, rows in clusters.blocks():
            within, means = _split(matrix[rows], block.starts)
            table[0] += within.T @ within
            for size in np.unique(block.sizes):
                chosen = means[block.sizes == size]
                table[1 + np.searchsorted(sizes, size)] += size * (chosen.T @ chosen)
        repeats = np.r_[len(matrix) - len(clusters), counts]
        return Reduced(table.reshape(len(table), -1), np.r_[-1.0, sizes - 1], repeats)

    def _whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        variance, rho = theta
        forget = np.ones(len(matrix))
        return _kalman.whiten(
            variance * (1 - rho), variance * rho, 0, forget, matrix, clusters.starts
        )

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        return theta[:, :1] * theta[:, 1:] * np.ones(len(a))

    def subject_effects(self, theta: Floats, clusters: Clusters) -> dict[str, tuple[Floats, float]]:
        between = theta[0] * theta[1]
        return (
            {"intercept": (np.full(len(clusters.time), between), between)} if between >= 0 else {}
        )

    def noise(self, theta: Tensor) -> Tensor:
        return theta[:, :1] * (1 - theta[:, 1:])


@stored("covariance.exchangeable")
@dataclass(frozen=True, repr=False)
class Exchangeable(Covariance):
    """Cov(εⱼ, εₖ) = variance·rho for j ≠ k. `rho` may be as low as −1/(largest size − 1)."""

    variance: float | None = None
    rho: float | None = None
    _structure = _Exchangeable
    _level = "rho"
    _meaning = "all pairs of a {subject}'s errors are equally correlated"
    _orderless = True
