"""Serial correlation in continuous time: CAR(1), and RSM, which adds noise and an intercept."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_aplm.core._native import cross_product, kernel, subroutine, times_lower
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance import _kalman
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._pooling import narrow_rows, pool
from bayes_aplm.covariance._structure import (
    Parameter,
    Reduced,
    Structure,
    refuse_ties,
    require_times,
)
from bayes_aplm.design.table._clusters import Clusters
from bayes_aplm.errors import APLMError, DataError
from bayes_aplm.storage._tags import stored

_BLOCK_CELLS = 16_384


@subroutine
def _block(starts: Ints, first: int, columns: int) -> Ints:
    """The starts of a run of clusters from `first` whose rows fit in the processor's cache."""
    last = first + 1
    while last < len(starts) - 1 and starts[last] - starts[first] < max(
        _BLOCK_CELLS // columns, 256
    ):
        last += 1
    return starts[first : last + 1]


@subroutine
def _multiplier(theta: Floats, values: Floats, rows: int, j: int) -> float:
    """ratio²/weight for row j. Only with unequal variances has `values` the weights and levels."""
    if len(values) < 3 * rows:
        return 1.0
    level = int(values[2 * rows + j])
    return (theta[3 + level] * theta[3 + level] if level else 1.0) / values[rows + j]


@kernel
def _gram(theta: Floats, matrix: Floats, values: Floats, starts: Ints) -> tuple[Floats, float, Any]:
    """θ is (serial, decay) for CAR(1), and (noise, intercept, serial, decay, *ratios) for RSM."""
    at = 0 if len(theta) == 2 else 2
    variance, intercept = (theta[0], theta[1]) if at else (0.0, 0.0)
    rows, columns = matrix.shape
    noise, forget, gram, done = np.empty(rows), np.empty(rows), np.zeros((columns, columns)), 0
    for j in range(rows):
        noise[j] = variance * _multiplier(theta, values, rows, j)
        forget[j] = -math.expm1(-theta[at + 1] * values[j])
    record = _kalman.filter_gains(noise, intercept, theta[at], forget, starts)
    while done < len(starts) - 1:
        block = _block(starts, done, columns)
        part = cross_product(_kalman.innovations(record, matrix, block))
        for i in range(columns):
            for j in range(columns):
                gram[i, j] += part[i, j]
        done += len(block) - 1
    return gram, _kalman.log_determinant(record, values[1 - len(starts) :], starts), record


@kernel
def _gradient(
    theta: Floats, matrix: Floats, values: Floats, starts: Ints, record: Floats, adjoint: Floats
) -> Floats:
    """tr(V⁻¹V̇) − Σ a'V̇a over the columns a of V⁻¹DR', where V̇ is I, J, K or −serial·K∘lag."""
    rows, done, at = len(matrix), 0, 0 if len(theta) == 2 else 2
    own, out = np.empty(rows), np.zeros(len(theta))
    slopes = _kalman.traces(record, values, values[1 - len(starts) :], starts, own)
    while done < len(starts) - 1:
        block = _block(starts, done, len(adjoint))
        white = _kalman.innovations(record, matrix, block)
        times_lower(white, adjoint, True)
        forms = _kalman.quadratic_forms(record, white, values, block, own)
        for k in range(3):
            slopes[k] -= forms[k]
        done += len(block) - 1
    out[at], out[at + 1] = slopes[1], -theta[at] * slopes[2]
    if at:
        out[1] = slopes[0]
        for j in range(rows):
            slope = own[j] * _multiplier(theta, values, rows, j)
            level = int(values[2 * rows + j]) if len(theta) > 4 else 0
            out[0] += slope
            if level:
                out[3 + level] += 2 * slope * theta[0] / theta[3 + level]
    return out


class _Continuous(Structure):
    gram = staticmethod(_gram)
    gradient = staticmethod(_gradient)
    narrow = staticmethod(narrow_rows)

    def check(self, clusters: Clusters) -> list[Note]:
        require_times(self.schedule, "CAR(1) and RSM measure")
        return []

    def _reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        scales = self.points(clusters).T[1:] if self.scales_noise and self.schedule.unequal else ()
        return pool(matrix, clusters, clusters.gaps(clusters.time), *scales)

    def _whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        noise, intercept, serial, decay = (0, 0, *theta[:4])[-4:]
        if self.scales_noise and self.schedule.unequal:
            noise = self.noises(theta[None], self.points(clusters))[0]
        forget = -np.expm1(-decay * clusters.gaps(clusters.time))
        return _kalman.whiten(noise, intercept, serial, forget, matrix, clusters.starts)

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        return theta[:, :1] * xp.exp(-theta[:, 1:2] * np.abs(a - b))


class _CAR1(_Continuous):
    def declare(self) -> list[Parameter]:
        return [Parameter("variance", "variance"), Parameter("decay", "rate")]

    def check(self, clusters: Clusters) -> list[Note]:
        notes = super().check(clusters)
        refuse_ties(clusters, "CAR(1)")
        return notes


class _RSM(_Continuous):
    scales_noise = True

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
            if self.schedule.unequal:
                raise DataError("Under RSM, weights and variance_by scale the noise, which is 0.")
        if self.overreaches(clusters):
            finding = (
                "The parts of RSM are not identified: the visits have too few distinct time lags "
                "to tell noise, intercept, serial and decay apart. Their sum and the coefficients "
                "are still right."
            )
            remedy = "Fix some parameters, or use covariance='exchangeable'."
            notes.append(Note("rsm_unidentified", finding, remedy))
        return notes

    def overreaches(self, clusters: Clusters) -> bool:
        return bool(self._distinct_lags(clusters) + 1 < self.free[:4].sum())

    def _distinct_lags(self, clusters: Clusters) -> int:
        """How many lags occur between rows up to three apart, which is enough to count to three."""
        time, member = clusters.time / self.schedule.typical_lag, clusters.membership
        lags = [(time[k:] - time[:-k])[member[k:] == member[:-k]] for k in (1, 2, 3)]
        return len(np.unique(np.round(np.concatenate(lags), 6)))

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        return theta[:, 1:2] + super().signal(theta[:, 2:], a, b, xp)

    def subject_effects(self, theta: Floats, clusters: Clusters) -> dict[str, tuple[Floats, float]]:
        return {"intercept": (np.full(len(clusters.time), theta[1]), theta[1])}

    def noise(self, theta: Tensor) -> Tensor:
        return theta[:, :1]


@stored("covariance.car1")
@dataclass(frozen=True, repr=False)
class CAR1(Covariance):
    """Cov(εⱼ, εₖ) = variance·exp(−decay·|tⱼ − tₖ|). `decay` is per unit of the time column."""

    variance: float | None = None
    decay: float | None = None
    _structure = _CAR1
    _meaning = "the correlation falls steadily with the time between visits"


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
    _level = "intercept"
    _meaning = (
        "each {subject} has a level of their own, drifts about it, and is measured with noise"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise == 0 and self.serial == 0:
            raise APLMError("RSM needs noise or serial above 0, or its matrix is singular.")
