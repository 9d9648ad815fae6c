"""A random intercept and slope in time: Vᵢ = Nᵢ + ZᵢGZᵢ', for a diagonal Nᵢ and Zᵢ = [1 t].

Time is centred and scaled. θ holds the noise variance, the deviations a and b of the intercept and
the slope, their correlation, and any ratios of `variance_by`. Woodbury's identity leaves only
2 × 2 matrices, so an evaluation reads two rows for each cluster, whatever its size.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_aplm.core._limits import row_chunks
from bayes_aplm.core._native import (
    between_rows,
    cross_product,
    kernel,
    subroutine,
    times_lower,
    times_rows,
)
from bayes_aplm.core._notes import AT_BOUNDARY, Note
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._structure import Parameter, Reduced, Structure, require_times
from bayes_aplm.design._design import Rows
from bayes_aplm.design.table._clusters import Clusters, Schedule
from bayes_aplm.errors import APLMError
from bayes_aplm.storage._tags import stored

_FEWEST_SLOPES = 5
_AT_ONCE = 1_000
"""So many clusters are whitened before their cross-products are taken."""


@subroutine
def _precisions(theta: Floats) -> Floats:
    """1/noise at each level of `variance_by`."""
    out = np.empty(len(theta) - 3)
    for level in range(len(out)):
        out[level] = 1 / (theta[0] * (theta[3 + level] * theta[3 + level] if level else 1.0))
    return out


@kernel
def _gram(theta: Floats, table: Floats, values: Floats, indices: Ints) -> tuple[Floats, float, Any]:
    """D'N⁻¹D − Σᵢ Aᵢ'CᵢAᵢ, with Aᵢ = Zᵢ'Nᵢ⁻¹Dᵢ, Mᵢ = Zᵢ'Nᵢ⁻¹Zᵢ and Cᵢ = (G⁻¹ + Mᵢ)⁻¹.

    The tape has each cluster's A, and the three entries of its M and of its C.
    """
    precisions, width, clusters = _precisions(theta), table.shape[1], indices[0]
    levels, cells = len(precisions), indices[1 + clusters]
    g00, g01, g11 = theta[1] * theta[1], theta[1] * theta[2] * theta[3], theta[2] * theta[2]
    det_g = g00 * g11 * (1 - theta[3] * theta[3])
    sums, small = np.zeros((2 * clusters, width)), np.empty((clusters, 6))
    white, log_det = np.empty((2 * min(clusters, _AT_ONCE), width)), values[-1]
    gram = np.zeros((width, width))
    for i in range(clusters):
        m00 = m01 = m11 = 0.0
        for cell in range(indices[1 + i], indices[2 + i]):
            weight, row = precisions[indices[2 + clusters + cell]], levels * width + 2 * cell
            m00 += weight * values[3 * cell]
            m01 += weight * values[3 * cell + 1]
            m11 += weight * values[3 * cell + 2]
            for k in range(width):
                sums[2 * i, k] += weight * table[row, k]
                sums[2 * i + 1, k] += weight * table[row + 1, k]
        det = 1 + g00 * m00 + 2 * g01 * m01 + g11 * m11 + det_g * max(m00 * m11 - m01 * m01, 0.0)
        c00 = (g00 + det_g * m11) / det
        c01 = (g01 - det_g * m01) / det
        c11 = (g11 + det_g * m00) / det
        small[i, 0], small[i, 1], small[i, 2] = m00, m01, m11
        small[i, 3], small[i, 4], small[i, 5] = c00, c01, c11
        log_det += math.log(det)
        first = math.sqrt(c00)
        cross = c01 / first if first > 0 else 0.0
        second = math.sqrt(det_g / (det * c00) if first > 0 else c11)
        at = 2 * (i % _AT_ONCE)
        for k in range(width):
            white[at, k] = first * sums[2 * i, k] + cross * sums[2 * i + 1, k]
            white[at + 1, k] = second * sums[2 * i + 1, k]
        if at + 2 == len(white) or i + 1 == clusters:
            part = cross_product(white[: at + 2])
            for j in range(width):
                for k in range(width):
                    gram[j, k] += part[j, k]
    for level in range(levels):
        log_det -= values[3 * cells + level] * math.log(precisions[level])
        sign = 1.0 if level else -1.0
        for j in range(width):
            for k in range(width):
                gram[j, k] = sign * gram[j, k] + precisions[level] * table[level * width + j, k]
    return gram, log_det, (sums, small)


@kernel
def _gradient(
    theta: Floats, table: Floats, values: Floats, indices: Ints, tape: Any, adjoint: Floats
) -> Floats:
    """The gradient, which in G is Σᵢ Zᵢ'Vᵢ⁻¹Zᵢ − UᵢUᵢ', for Uᵢ = (I − MᵢCᵢ)AᵢR'.

    In a level's precision it is the weighted squares of its rows of DR' − ZCAR', plus tr(CM).
    """
    (sums, small) = tape
    precisions = _precisions(theta)
    width = table.shape[1]
    clusters = indices[0]
    levels, cells, square = len(precisions), indices[1 + clusters], cross_product(adjoint)
    times_lower(sums, adjoint, True)
    own = sums
    if levels > 1:
        own = table[levels * width :].copy()
        times_lower(own, adjoint, True)
    unit, slopes = 1 / precisions[0] if levels == 1 else 1.0, np.zeros(levels)
    d00 = d01 = d11 = 0.0
    for i in range(clusters):
        m00, m01, m11 = small[i, 0], small[i, 1], small[i, 2]
        c00, c01, c11 = small[i, 3], small[i, 4], small[i, 5]
        p00, p01 = 1 - m00 * c00 - m01 * c01, -m00 * c01 - m01 * c11
        p10, p11 = -m01 * c00 - m11 * c01, 1 - m01 * c01 - m11 * c11
        d00 += p00 * m00 + p01 * m01
        d01 += p00 * m01 + p01 * m11
        d11 += p10 * m01 + p11 * m11
        for k in range(width):
            u = p00 * sums[2 * i, k] + p01 * sums[2 * i + 1, k]
            v = p10 * sums[2 * i, k] + p11 * sums[2 * i + 1, k]
            d00 -= u * u
            d01 -= u * v
            d11 -= v * v
        for cell in range(indices[1 + i], indices[2 + i]):
            n00, n01, n11 = values[3 * cell], values[3 * cell + 1], values[3 * cell + 2]
            total = c00 * n00 + 2 * c01 * n01 + c11 * n11
            for k in range(width):
                u = c00 * sums[2 * i, k] + c01 * sums[2 * i + 1, k]
                v = c01 * sums[2 * i, k] + c11 * sums[2 * i + 1, k]
                total += n00 * u * u + 2 * n01 * u * v + n11 * v * v
                total -= 2 * unit * (u * own[2 * cell, k] + v * own[2 * cell + 1, k])
            slopes[indices[2 + clusters + cell]] += total
    out, a, b, rho = np.zeros(len(theta)), theta[1], theta[2], theta[3]
    out[1] = 2 * (a * d00 + b * rho * d01)
    out[2] = 2 * (b * d11 + a * rho * d01)
    out[3] = 2 * a * b * d01
    for level in range(levels):
        total = slopes[level]
        for j in range(width):
            for k in range(width):
                total += square[j, k] * table[level * width + j, k]
        in_log_noise = values[3 * cells + level] - precisions[level] * total
        out[0] += in_log_noise / theta[0]
        if level:
            out[3 + level] = 2 * in_log_noise / theta[3 + level]
    return out


@kernel
def _narrow(table: Floats, values: Floats, indices: Ints, weights: Floats) -> Floats:
    (size, width), sums = weights.shape, 2 * indices[1 + indices[0]]
    levels = (len(table) - sums) // width
    out = np.empty((levels * size + sums, size))
    for level in range(levels + 1):
        rows = table[level * width :]
        part = between_rows(rows[:width], weights) if level < levels else times_rows(rows, weights)
        for j in range(len(part)):
            for k in range(size):
                out[level * size + j, k] = part[j, k]
    return out


@kernel
def _whiten(
    theta: Floats, noise: Floats, time: Floats, matrix: Floats, starts: Ints
) -> tuple[Floats, Floats]:
    """The innovations of recursive least squares for each cluster's intercept and slope."""
    width = matrix.shape[1]
    white, deviations = np.empty(matrix.shape), np.empty(len(matrix))
    for i in range(len(starts) - 1):
        p00, p01, p11 = theta[1] * theta[1], theta[1] * theta[2] * theta[3], theta[2] * theta[2]
        level, slope = np.zeros(width), np.zeros(width)
        for j in range(starts[i], starts[i + 1]):
            with_level, with_slope = p00 + p01 * time[j], p01 + p11 * time[j]
            variance = max(with_level + with_slope * time[j], 0.0) + noise[j]
            deviations[j] = math.sqrt(variance)
            gain_level = with_level / variance
            gain_slope = with_slope / variance
            precision = 1 / deviations[j]
            for k in range(width):
                error = matrix[j, k] - level[k] - slope[k] * time[j]
                white[j, k] = error * precision
                level[k] += gain_level * error
                slope[k] += gain_slope * error
            p00 -= with_level * gain_level
            p01 -= with_level * gain_slope
            p11 -= with_slope * gain_slope
    return white, deviations


@kernel
def _cell_sums(
    matrix: Floats, time: Floats, weight: Floats, cell: Ints, cells: int
) -> tuple[Floats, Floats]:
    """Each cell's two rows of Z'WD, and the three entries of its Z'WZ."""
    sums, moments = np.zeros((2 * cells, matrix.shape[1])), np.zeros((cells, 3))
    for j in range(len(matrix)):
        at, timed = cell[j], weight[j] * time[j]
        moments[at, 0] += weight[j]
        moments[at, 1] += timed
        moments[at, 2] += timed * time[j]
        for k in range(matrix.shape[1]):
            sums[2 * at, k] += weight[j] * matrix[j, k]
            sums[2 * at + 1, k] += timed * matrix[j, k]
    return sums, moments


class _Slopes(Structure):
    gram = staticmethod(_gram)
    gradient = staticmethod(_gradient)
    narrow = staticmethod(_narrow)
    stationary = False
    scales_noise = True

    def __init__(self, fixed: dict[str, float], schedule: Schedule, scale: float) -> None:
        # A given intercept or correlation refers to time 0, which must then be the centre.
        at_zero = "intercept" in fixed or "rho" in fixed
        self.centre, self.spread = 0.0 if at_zero else schedule.centre, schedule.spread
        self.origin = "time 0" if at_zero else "the mean time"
        per_unit = {"intercept": 1.0, "slope": self.spread}
        roots = {
            name: fixed[name] ** 0.5 * unit / scale
            for name, unit in per_unit.items()
            if name in fixed
        }
        idle = {"rho": 0.0} if 0 in roots.values() else {}
        super().__init__(idle | fixed | roots, schedule, scale)

    def declare(self) -> list[Parameter]:
        deviations = [Parameter(name, "deviation") for name in ("intercept", "slope")]
        return [Parameter("noise", "variance"), *deviations, Parameter("rho", "cosine")]

    def check(self, clusters: Clusters) -> list[Note]:
        if self.fixed[2] != 0:
            require_times(self.schedule, "A random slope measures")
        return []

    def examine(self, rows: Rows) -> list[Note]:
        notes = super().examine(rows)
        if self.overreaches(rows.clusters):
            finding = (
                "The random slopes are not identified: they need three distinct visit times, and "
                f"{_FEWEST_SLOPES} subjects with more than one."
            )
            remedy = "Use covariance='exchangeable' or 'unstructured'."
            notes.append(Note("slopes_unidentified", finding, remedy))
        return notes

    def overreaches(self, clusters: Clusters) -> bool:
        moving = (clusters.sums(clusters.gaps(clusters.time)) > 0).sum()
        few = moving < _FEWEST_SLOPES or 0 < len(self.schedule.shared_times) < 3
        return bool(few and self.free[2])

    def coordinates(self, clusters: Clusters) -> Floats:
        return (clusters.time - self.centre) / self.spread

    def _reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        """A cell is the rows of one cluster at one level, and W holds their weights.

        The table has each level's D'WD, then each cell's Z'WD. `values` has each cell's Z'WZ, each
        level's rows, and −Σ log w. `indices` has the clusters, where their cells start, and the
        cells' levels.
        """
        (time, weight, level), levels = self.points(clusters).T, max(len(self.schedule.levels), 1)
        level = level.astype(np.int64)
        keys, cell = np.unique(clusters.membership * levels + level, return_inverse=True)
        squares = np.zeros((levels, matrix.shape[1], matrix.shape[1]))
        for rows in row_chunks(len(matrix)):
            rooted = matrix[rows] * np.sqrt(weight[rows, None])
            for k in np.unique(level[rows]):
                own = rooted[level[rows] == k]
                squares[k] += own.T @ own
        matrix = np.ascontiguousarray(matrix)
        sums, moments = _cell_sums(matrix, time.copy(), weight.copy(), cell, len(keys))
        counts = np.bincount(level, minlength=levels)
        values = np.concatenate([moments.ravel(), counts, [-np.log(weight).sum()]])
        starts = np.searchsorted(keys // levels, np.arange(len(clusters) + 1))
        indices = np.concatenate([[len(clusters)], starts, keys % levels])
        return Reduced(np.vstack([*squares, sums]), values, indices)

    def _whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        points = self.points(clusters)
        noise, time = self.noises(theta[None], points)[0], points[:, 0].copy()
        return _whiten(theta, noise, time, np.ascontiguousarray(matrix), clusters.starts)

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        level, slope, rho = theta[:, 1:2], theta[:, 2:3], theta[:, 3:4]
        return level**2 + level * slope * rho * (a + b) + slope**2 * (a * b)

    def noise(self, theta: Tensor) -> Tensor:
        return theta[:, :1]

    def subject_effects(self, theta: Floats, clusters: Clusters) -> dict[str, tuple[Floats, float]]:
        zero, time = np.array([-self.centre / self.spread]), self.coordinates(clusters)
        _, a, b, rho = theta[:4]
        intercept = (
            self.signal(theta[None], zero, time)[0],
            self.signal(theta[None], zero, zero).item(),
        )
        slope = (a * b * rho + b**2 * time) / self.spread, (b / self.spread) ** 2
        return {"intercept": intercept} | ({} if self.fixed[2] == 0 else {"slope": slope})

    def report(self, theta: Tensor, xp: Any = np) -> dict[str, Tensor]:
        a, b, rho, zero = theta[:, 1], theta[:, 2], theta[:, 3], -self.centre / self.spread
        along = a * rho + b * zero
        intercept = along**2 + a**2 * (1 - rho**2)
        at_zero = {
            "intercept": intercept * self.scale**2,
            "slope": (b / self.spread * self.scale) ** 2,
            "rho": xp.sign(b) * along / xp.sqrt(intercept + 1e-300),
        }
        return super().report(theta) | at_zero

    def boundary_notes(self, theta: Floats) -> list[Note]:
        negligible = theta[1:3] ** 2 < 1e-7 * theta[0]
        if self.free[2] and negligible[1]:
            text = "REML puts 'slope' at the boundary, 0, so the value of 'rho' means nothing."
        elif self.free[1] and negligible[0] and not (self.centre and self.free[2]):
            text = "REML puts 'intercept' at the boundary, 0, so the value of 'rho' means nothing."
        elif self.free[3] and (1 - theta[3] ** 2) * theta[1] ** 2 < 1e-6 * theta[0]:
            text = (
                "REML puts 'rho' at the boundary, ±1: a subject's intercept determines their slope."
            )
        else:
            return []
        return [Note(AT_BOUNDARY, text, category=None)]


@stored("covariance.slopes")
@dataclass(frozen=True, repr=False)
class RandomSlopes(Covariance):
    """A random intercept and a random slope in time, as in `lmer(y ~ ... + (t | id))`.

    `noise`, `intercept` and `slope` are variances. `intercept`, and its correlation `rho` with the
    slope, refer to time 0. `rho=0` gives `(t || id)`, and `slope=0` gives `(1 | id)`.
    """

    noise: float | None = None
    intercept: float | None = None
    slope: float | None = None
    rho: float | None = None
    _structure = _Slopes
    _level = "intercept"
    _meaning = "each {subject} has a level and a slope in time of their own"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise == 0:
            raise APLMError("RandomSlopes needs noise above 0, or its matrix is singular.")
