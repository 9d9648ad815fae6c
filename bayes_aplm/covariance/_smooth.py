"""A random curve in time for each subject: V = BΛB' + N, for spline columns B and a diagonal N.

θ holds the noise variance, the lower triangle of Λ's Cholesky factor row by row, and any ratios of
`variance_by`. A row's features are its row of B, its weight and its level.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_aplm.core._arguments import count
from bayes_aplm.core._native import subroutine
from bayes_aplm.core._notes import AT_BOUNDARY, Note
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance._base import Covariance, setting
from bayes_aplm.covariance._dense import Dense, corners
from bayes_aplm.covariance._structure import Parameter, Structure, require_times
from bayes_aplm.design._design import Rows
from bayes_aplm.design._splines import on_breaks
from bayes_aplm.design.table._clusters import Clusters, Schedule
from bayes_aplm.errors import APLMError
from bayes_aplm.storage._tags import stored

_MOST_COLUMNS = 8


@subroutine
def _loaded(theta: Floats, features: Floats, q: int) -> tuple[Floats, Floats]:
    """BL for LL' = Λ, and each row's noise variance."""
    rows, first_ratio = len(features) // (q + 2), q * (q + 1) // 2
    loaded, noise = np.zeros((rows, q)), np.empty(rows)
    for i in range(rows):
        own, at = features[i * (q + 2) :], 1
        for j in range(q):
            for k in range(j + 1):
                loaded[i, k] += own[j] * theta[at]
                at += 1
        ratio = theta[first_ratio + int(own[q + 1])] if own[q + 1] else 1.0
        noise[i] = theta[0] * ratio * ratio / own[q]
    return loaded, noise


@subroutine
def _blocks(theta: Floats, features: Floats, edges: Ints, q: int) -> Floats:
    (loaded, noise), out, at = _loaded(theta, features, q), np.empty(corners(edges)[-1]), 0
    for p in range(len(edges) - 1):
        for j in range(edges[p], edges[p + 1]):
            for k in range(edges[p], edges[p + 1]):
                total = noise[j] if j == k else 0.0
                for h in range(q):
                    total += loaded[j, h] * loaded[k, h]
                out[at] = total
                at += 1
    return out


@subroutine
def _pull(theta: Floats, features: Floats, edges: Ints, q: int, slopes: Floats) -> Floats:
    """In L it is 2B'ABL, for the derivative A in V."""
    (loaded, noise), out, at = _loaded(theta, features, q), np.zeros(len(theta)), 0
    along, first_ratio = np.empty(q), q * (q + 1) // 2
    for p in range(len(edges) - 1):
        for j in range(edges[p], edges[p + 1]):
            own, in_log_noise = features[j * (q + 2) :], slopes[at + j - edges[p]] * noise[j]
            out[0] += in_log_noise / theta[0]
            if own[q + 1]:
                ratio = first_ratio + int(own[q + 1])
                out[ratio] += 2 * in_log_noise / theta[ratio]
            for h in range(q):
                along[h] = 0.0
            for k in range(edges[p], edges[p + 1]):
                for h in range(q):
                    along[h] += slopes[at] * loaded[k, h]
                at += 1
            entry = 1
            for i in range(q):
                for h in range(i + 1):
                    out[entry] += 2 * own[i] * along[h]
                    entry += 1
    return out


class _Smooth(Dense, blocks=_blocks, pull=_pull):
    stationary = False
    scales_noise = True

    def __init__(
        self, fixed: dict[str, float], schedule: Schedule, scale: float, columns: int
    ) -> None:
        """B is orthonormal over the range of the times. Its first columns are 1 and a line."""
        require_times(schedule, "A smooth covariance measures")
        degree, (first, last) = min(columns - 1, 3), schedule.limits
        last = last if last > first else first + 1
        self.setting, self.shown = columns, np.linspace(first, last, columns)
        self.basis = on_breaks(np.linspace(first, last, columns - degree + 1), degree)
        grid = np.linspace(first, last, 200)
        powers = np.vander(self.basis.sites - grid.mean(), columns, increasing=True)
        root = np.linalg.qr(self.basis(grid) @ powers / np.sqrt(len(grid)))[1]
        self.transform = np.linalg.solve(root.T, powers.T).T
        super().__init__(fixed, schedule, scale)

    def declare(self) -> list[Parameter]:
        """In the loadings' places, `report` has the curves' covariance at evenly spaced times."""
        names, parameters = [f"{time:.6g}" for time in self.shown], [Parameter("noise", "variance")]
        for j, k in zip(*np.tril_indices(self.setting), strict=True):
            if j == k:
                parameters.append(
                    Parameter(f"variance[{names[j]}]", "loading", centre=0.6 / (1 + j))
                )
            else:
                parameters.append(
                    Parameter(f"rho[{names[k]},{names[j]}]", "loading", reported=(-1, 1))
                )
        return parameters

    def examine(self, rows: Rows) -> list[Note]:
        notes = super().examine(rows)
        if self.overreaches(rows.clusters):
            finding = (
                f"A smooth covariance with {self.setting} columns is not identified: it needs more "
                f"distinct times than that, and {len(self.parameters)} subjects with several."
            )
            remedy = "Use covariance='slopes' or 'exchangeable'."
            notes.append(Note("smooth_unidentified", finding, remedy))
        return notes

    def overreaches(self, clusters: Clusters) -> bool:
        moving = (clusters.sums(clusters.gaps(clusters.time)) > 0).sum()
        return bool(moving < len(self.parameters) or len(np.unique(clusters.time)) <= self.setting)

    def features(self, clusters: Clusters) -> Floats:
        return np.hstack([self.basis(clusters.time) @ self.transform, self.points(clusters)[:, 1:]])

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        first, second = (self.basis(times) @ self.transform for times in (a, b))
        rows, columns = np.tril_indices(self.setting)
        total = 0.0
        for h in range(self.setting):
            at = np.flatnonzero(columns == h)
            loadings = theta[:, 1 + at]
            total += (loadings @ first[:, rows[at]].T) * (loadings @ second[:, rows[at]].T)
        return total

    def noise(self, theta: Tensor) -> Tensor:
        return theta[:, :1]

    def report(self, theta: Tensor, xp: Any = np) -> dict[str, Tensor]:
        later, earlier = np.tril_indices(self.setting)
        shared = self.signal(theta, self.shown[later], self.shown[earlier], xp)
        own, found = np.flatnonzero(later == earlier), super().report(theta)
        for at, (j, k) in enumerate(zip(later, earlier, strict=True)):
            spread = xp.sqrt(shared[:, own[j]] * shared[:, own[k]] + 1e-300)
            value = shared[:, at] * self.scale**2 if j == k else shared[:, at] / spread
            found[self.parameters[1 + at].name] = value
        return found

    def boundary_notes(self, theta: Floats) -> list[Note]:
        root = np.zeros((self.setting, self.setting))
        root[np.tril_indices(self.setting)] = theta[self.kinds == "loading"]
        rank = int((np.linalg.svd(root, compute_uv=False) ** 2 > 1e-6 * theta[0]).sum())
        if rank == self.setting:
            return []
        finding = (
            f"REML lets the subjects' curves vary in only {rank} of {self.setting} directions."
        )
        return [Note(AT_BOUNDARY, finding, category=None)]

    def describe_priors(self, scale: float) -> list[str]:
        return [f"Loadings of the subjects' curves: normal with standard deviation {scale / 2:g}."]


@stored("covariance.smooth")
@dataclass(frozen=True, repr=False)
class Smooth(Covariance):
    """Each subject has a random curve in time, and `noise` about it: V = BΛB' + noise·I.

    B has `columns` cubic B-splines with even knots, and Λ is free. Four columns span the cubics.
    Results give Λ as the curves' variances and correlations at that many evenly spaced times.
    """

    noise: float | None = None
    columns: int = setting(4)
    _structure = _Smooth
    _level = None
    _meaning = "each {subject} has a smooth curve in time of their own"

    def __post_init__(self) -> None:
        super().__post_init__()
        if count("Smooth's columns", self.columns, 2) > _MOST_COLUMNS:
            raise APLMError(f"Smooth takes at most {_MOST_COLUMNS} columns, not {self.columns}.")
        if self.noise == 0:
            raise APLMError("Smooth needs noise above 0, or its matrix is singular.")

    def _plain(self, schedule: Schedule, scale: float) -> Structure:
        return _Smooth(self._fixed(), schedule, scale, self.columns)
