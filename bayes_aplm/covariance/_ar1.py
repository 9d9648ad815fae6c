"""First-order autoregression over the visit numbers."""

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
from bayes_aplm.covariance._structure import Parameter, Reduced, order_notes, refuse_ties
from bayes_aplm.design.table._clusters import Clusters
from bayes_aplm.storage._tags import stored


@kernel
def _gram(theta: Floats, table: Floats, lags: Floats, counts: Ints) -> tuple[Floats, float, Floats]:
    """A row d after a row e contributes (Δ + (1 − φ)e)(·)'/(1 − φ²), for Δ = d − e and φ = rho^lag.

    S₀ holds the first rows. Each lag then has ΔΔ', Δe' + eΔ' and ee'.
    """
    variance, rho, last = theta[0], theta[1], len(table)
    weights, tape = np.empty(last), np.zeros((last + 1, 2))
    weights[0], rows, log_det = 1.0, counts[0], 0.0
    for g in range(len(lags)):
        phi, slope = rho ** lags[g], lags[g] * rho ** (lags[g] - 1)
        k, up, renewal = 1 + 3 * g, 1 + phi, (1 - phi) * (1 + phi)
        weights[k], weights[k + 1], weights[k + 2] = 1 / renewal, 1 / up, (1 - phi) / up
        tape[k, 1] = 2 * phi * slope / (renewal * renewal)
        tape[k + 1, 1], tape[k + 2, 1] = -slope / (up * up), -2 * slope / (up * up)
        rows += counts[g + 1]
        log_det += counts[g + 1] * math.log(renewal)
        tape[last, 1] -= counts[g + 1] * 2 * phi * slope / renewal
    for k in range(last):
        weights[k] /= variance
        tape[k, 0], tape[k, 1] = -weights[k] / variance, tape[k, 1] / variance
    tape[last, 0] = rows / variance
    return combine(weights, table), log_det + rows * math.log(variance), tape


class _AR1(Moments):
    gram = staticmethod(_gram)

    def declare(self) -> list[Parameter]:
        return [Parameter("variance", "variance"), Parameter("rho", "correlation")]

    def check(self, clusters: Clusters) -> list[Note]:
        refuse_ties(clusters, "AR(1)")
        return order_notes(self.schedule)

    def coordinates(self, clusters: Clusters) -> Floats:
        return clusters.time if self.schedule.visits else clusters.visit.astype(np.float64)

    def _reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        lags, counts = np.unique(clusters.gaps(self.coordinates(clusters)), return_counts=True)
        table = empty_table(3 * len(lags) - 2, matrix.shape[1])
        for block, rows in clusters.blocks():
            part, gaps = matrix[rows], block.gaps(self.coordinates(block))
            first = part[block.starts[:-1]]
            table[0] += first.T @ first
            for lag in np.unique(gaps[block.follows]):
                at, k = np.flatnonzero(gaps == lag), 3 * np.searchsorted(lags, lag) - 2
                earlier = part[at - 1]
                change = part[at] - earlier
                cross = change.T @ earlier
                table[k : k + 3] += change.T @ change, cross + cross.T, earlier.T @ earlier
        return Reduced(table.reshape(len(table), -1), lags[1:], counts)

    def _whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        forget = 1 - theta[1] ** clusters.gaps(self.coordinates(clusters))
        return _kalman.whiten(0, 0, theta[0], forget, matrix, clusters.starts)

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        lag = np.abs(a - b)  # the power 0 is written out: its derivative at rho = 0 would be NaN
        return theta[:, :1] * (theta[:, 1:] ** np.maximum(lag, 1) * (lag > 0) + 1.0 * (lag == 0))


@stored("covariance.ar1")
@dataclass(frozen=True, repr=False)
class AR1(Covariance):
    """Cov(εⱼ, εₖ) = variance·rho^|j − k|, by visit order. A skipped visit keeps its place."""

    variance: float | None = None
    rho: float | None = None
    _structure = _AR1
    _meaning = "the correlation falls by the same factor with each visit"
