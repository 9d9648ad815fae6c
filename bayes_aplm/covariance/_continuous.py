"""Serial correlation in continuous time: CAR(1), and RSM, which adds noise and an intercept."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_aplm.core._native import cross_product, kernel, times_lower
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance import _kalman
from bayes_aplm.covariance._base import Covariance, Parameter, Reduced, Structure, refuse_ties
from bayes_aplm.covariance._pooling import pool
from bayes_aplm.design._clusters import Clusters
from bayes_aplm.errors import APLMError, DataError, DataWarning
from bayes_aplm.storage._tags import stored

_BLOCK_CELLS = 16_384


@kernel
def _block(starts: Ints, first: int, columns: int) -> Ints:
    """The starts of a run of clusters from `first` whose rows fit in the processor's cache."""
    last = first + 1
    while last < len(starts) - 1 and starts[last] - starts[first] < max(
        _BLOCK_CELLS // columns, 256
    ):
        last += 1
    return starts[first : last + 1]


@kernel
def _gram(theta: Floats, matrix: Floats, reals: Floats, starts: Ints) -> tuple[Floats, float, Any]:
    """θ ends with (serial, decay); RSM has (noise, intercept) before them."""
    noise, intercept = (theta[0], theta[1]) if len(theta) == 4 else (0.0, 0.0)
    rows, columns = matrix.shape
    forget, gram, done = np.empty(rows), np.zeros((columns, columns)), 0
    for j in range(rows):
        forget[j] = -math.expm1(-theta[-1] * reals[j])
    record = _kalman.filter_gains(noise, intercept, theta[-2], forget, starts)
    while done < len(starts) - 1:
        block = _block(starts, done, columns)
        part = cross_product(_kalman.innovations(record, matrix, block))
        for i in range(columns):
            for j in range(columns):
                gram[i, j] += part[i, j]
        done += len(block) - 1
    return gram, _kalman.log_determinant(record, reals[rows:], starts), record


@kernel
def _gradient(
    theta: Floats, matrix: Floats, reals: Floats, starts: Ints, record: Floats, adjoint: Floats
) -> Floats:
    """tr(V⁻¹V̇) − Σ a'V̇a over the columns a of V⁻¹DR', where V̇ is I, J, K or −serial·K∘lag."""
    gradient, done = _kalman.traces(record, reals, reals[len(matrix) :], starts), 0
    while done < len(starts) - 1:
        block = _block(starts, done, len(adjoint))
        white = _kalman.innovations(record, matrix, block)
        times_lower(white, adjoint, True)
        forms = _kalman.quadratic_forms(record, white, reals, block)
        for k in range(4):
            gradient[k] -= forms[k]
        done += len(block) - 1
    gradient[3] *= -theta[-2]
    return gradient[4 - len(theta) :]


class _Continuous(Structure):
    gram = staticmethod(_gram)
    gradient = staticmethod(_gradient)

    def check(self, clusters: Clusters) -> list[Note]:
        if not self.schedule.timed:
            raise DataError(
                "CAR(1) and RSM measure distance in time. Pass the column of visit times as "
                "time=, or use covariance='ar1', which counts visits."
            )
        if self.schedule.visits:
            raise DataError(
                "CAR(1) and RSM measure distance in time, and time= is an ordered factor. Pass the "
                "times as numbers, or use covariance='ar1' or 'unstructured', which count visits."
            )
        return []

    def reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        return pool(matrix, clusters, clusters.gaps(clusters.time))

    def whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        noise, intercept, serial, decay = (0, 0, *theta)[-4:]
        forget = -np.expm1(-decay * clusters.gaps(clusters.time))
        return _kalman.whiten(noise, intercept, serial, forget, matrix, clusters.starts)

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        return theta[:, -2:-1] * xp.exp(-theta[:, -1:] * np.abs(a - b))


class _CAR1(_Continuous):
    def declare(self) -> list[Parameter]:
        return [Parameter("variance", "variance"), Parameter("decay", "rate")]

    def check(self, clusters: Clusters) -> list[Note]:
        notes = super().check(clusters)
        refuse_ties(clusters, "CAR(1)")
        return notes


class _RSM(_Continuous):
    def declare(self) -> list[Parameter]:
        return [
            Parameter("noise", "variance"),
            Parameter("intercept", "component"),
            Parameter("serial", "component"),
            Parameter("decay", "rate"),
        ]

    def check(self, clusters: Clusters) -> list[Note]:
        notes = super().check(clusters)
        if self.fixed[0] == 0:
            refuse_ties(clusters, "RSM without noise")
        if self._distinct_lags(clusters) + 1 < self.free.sum():
            text = (
                "The parts of RSM are not identified: the visits have too few distinct time lags "
                "to tell noise, intercept, serial and decay apart. Their sum and the coefficients "
                "are still right. Fix some parameters, or use covariance='exchangeable'."
            )
            notes.append(Note(text, DataWarning))
        return notes

    def _distinct_lags(self, clusters: Clusters) -> int:
        """How many lags occur between rows up to three apart, which is enough to count to three."""
        time, member = clusters.time / self.schedule.typical_lag, clusters.membership
        lags = [(time[k:] - time[:-k])[member[k:] == member[:-k]] for k in (1, 2, 3)]
        return len(np.unique(np.round(np.concatenate(lags), 6)))

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        return theta[:, 1:2] + super().signal(theta, a, b, xp)

    def noise(self, theta: Tensor) -> Tensor:
        return theta[:, :1]


@stored("covariance.car1")
@dataclass(frozen=True, repr=False)
class CAR1(Covariance):
    """Cov(εⱼ, εₖ) = variance·exp(−decay·|tⱼ − tₖ|). `decay` is per unit of the time column."""

    variance: float | None = None
    decay: float | None = None
    _structure = _CAR1


@stored("covariance.rsm")
@dataclass(frozen=True, repr=False)
class RSM(Covariance):
    """Random intercept, serial correlation and measurement error (Diggle 1988).

    Cov(εⱼ, εₖ) = noise·δⱼₖ + intercept + serial·exp(−decay·|tⱼ − tₖ|).
    The first three are variances.
    """

    noise: float | None = None
    intercept: float | None = None
    serial: float | None = None
    decay: float | None = None
    _structure = _RSM

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise == 0 and self.serial == 0:
            raise APLMError("RSM needs noise or serial above 0, or its matrix is singular.")
