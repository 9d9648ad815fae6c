"""A free correlation for each lag in visits.

θ holds the variance and then the partial autocorrelations. Any values in (−1, 1) give a positive
definite matrix. Those beyond the last are 0, so longer lags follow that autoregression.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_aplm.core._arguments import count, listing
from bayes_aplm.core._limits import MAX_SHARED_VISITS
from bayes_aplm.core._native import subroutine
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance._base import Covariance, setting
from bayes_aplm.covariance._dense import Dense, corners
from bayes_aplm.covariance._structure import Parameter, Structure, order_notes, refuse_ties
from bayes_aplm.design._design import Rows
from bayes_aplm.design.table._clusters import Clusters, Schedule
from bayes_aplm.errors import DataError, LimitError
from bayes_aplm.storage._tags import stored

_STEP = 1e-6
"""Of a central difference. The autocorrelations are polynomials in the partial ones."""


@subroutine
def _autocorrelations(theta: Tensor, order: int, longest: int) -> list[Tensor]:
    """ρ₀ to ρ_longest by the recursion of Durbin and Levinson. theta[k] is the k-th partial one."""
    rho, phi = [theta[0] * 0 + 1], [theta[0] * 0]
    for k in range(1, longest + 1):
        predicted, left = rho[0] * 0, rho[0]
        for j in range(1, len(phi)):
            predicted, left = predicted + phi[j] * rho[k - j], left - phi[j] * rho[j]
        if k <= order:
            predicted = predicted + theta[k] * left
            phi = [phi[j] - theta[k] * phi[k - j] if j else phi[0] for j in range(k)]
            phi.append(theta[k])
        rho.append(predicted)
    return rho


@subroutine
def _longest(visits: Floats, edges: Ints) -> int:
    longest = 0
    for p in range(len(edges) - 1):
        longest = max(longest, int(visits[edges[p + 1] - 1] - visits[edges[p]]))
    return longest


@subroutine
def _blocks(theta: Floats, visits: Floats, edges: Ints, order: int) -> Floats:
    rho, at = _autocorrelations(theta, order, _longest(visits, edges)), 0
    out = np.empty(corners(edges)[-1])
    for p in range(len(edges) - 1):
        for j in range(edges[p], edges[p + 1]):
            for k in range(edges[p], edges[p + 1]):
                out[at] = theta[0] * rho[int(abs(visits[j] - visits[k]))]
                at += 1
    return out


@subroutine
def _pull(theta: Floats, visits: Floats, edges: Ints, order: int, slopes: Floats) -> Floats:
    longest, at = _longest(visits, edges), 0
    by_lag, out, moved = np.zeros(longest + 1), np.zeros(len(theta)), theta.copy()
    for p in range(len(edges) - 1):
        for j in range(edges[p], edges[p + 1]):
            for k in range(edges[p], edges[p + 1]):
                by_lag[int(abs(visits[j] - visits[k]))] += slopes[at]
                at += 1
    for k in range(len(theta)):
        for step in (-_STEP, _STEP):
            moved[k] = theta[k] + step * (theta[0] if k == 0 else 1.0)
            rho = _autocorrelations(moved, order, longest)
            for lag in range(longest + 1):
                out[k] += by_lag[lag] * moved[0] * rho[lag] / (2 * step)
        moved[k] = theta[k]
    out[0] /= theta[0]
    return out


class _Toeplitz(Dense, blocks=_blocks, pull=_pull):
    def __init__(
        self, fixed: dict[str, float], schedule: Schedule, scale: float, lags: int | None
    ) -> None:
        self.setting = lags or max(len(schedule.shared_times), schedule.largest, 2) - 1
        if self.setting >= MAX_SHARED_VISITS:
            raise LimitError(
                f"A Toeplitz covariance takes at most {MAX_SHARED_VISITS - 1} lags, and this would "
                f"have {self.setting:,}. Pass covariance.Toeplitz(lags=3), or use 'rsm'."
            )
        super().__init__(fixed, schedule, scale)

    def declare(self) -> list[Parameter]:
        partials = [Parameter(f"partial[{k + 1}]", "correlation") for k in range(self.setting)]
        return [Parameter("variance", "variance"), *partials]

    def check(self, clusters: Clusters) -> list[Note]:
        refuse_ties(clusters, "A Toeplitz covariance")
        return order_notes(self.schedule)

    def examine(self, rows: Rows) -> list[Note]:
        notes = super().examine(rows)
        if self.overreaches(rows.clusters):
            finding = (
                f"Fewer than three clusters have visits {self.setting} apart, so the correlation "
                "at that lag is not identified."
            )
            fewer = max(self._supported(rows.clusters), 1)
            notes.append(Note("rare_lags", finding, f"Pass covariance.Toeplitz(lags={fewer})."))
        return notes

    def overreaches(self, clusters: Clusters) -> bool:
        return self._supported(clusters) < self.setting

    def _supported(self, clusters: Clusters) -> int:
        """The longest lag that three clusters reach."""
        return int(np.sort(clusters.sums(clusters.gaps(self.coordinates(clusters))))[-3:].min())

    def coordinates(self, clusters: Clusters) -> Floats:
        """The visits' numbers: on the schedule that the subjects share, or else in each subject."""
        schedule, times = self.schedule, np.array(self.schedule.shared_times)
        if schedule.visits or not schedule.timed:
            return clusters.time
        if np.isin(clusters.time, times).all():
            return np.searchsorted(times, clusters.time).astype(np.float64)
        if schedule.step:
            return np.rint((clusters.time - schedule.limits[0]) / schedule.step)
        if len(times):
            raise DataError(
                f"The Toeplitz covariance knows the times {listing(times, MAX_SHARED_VISITS)}, not "
                f"{listing(np.setdiff1d(clusters.time, times))}. Use those times, or 'car1'."
            )
        return clusters.visit.astype(np.float64)

    def features(self, clusters: Clusters) -> Floats:
        visits = self.coordinates(clusters)
        return (visits - visits[clusters.starts[clusters.membership]])[:, None]

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        lags = np.abs(a - b).astype(np.int64)
        rho = _autocorrelations(theta.T, self.setting, int(lags.max(initial=0)))
        return theta[:, :1] * xp.stack(rho, axis=1)[:, lags]

    def report(self, theta: Tensor, xp: Any = np) -> dict[str, Tensor]:
        rho = _autocorrelations(theta.T, self.setting, self.setting)
        variance = {"variance": theta[:, 0] * self.units[0]}
        return variance | {f"rho[{lag}]": rho[lag] for lag in range(1, len(rho))}

    def describe_priors(self, scale: float) -> list[str]:
        return ["That is the prior of each partial autocorrelation."]


@stored("covariance.toeplitz")
@dataclass(frozen=True, repr=False)
class Toeplitz(Covariance):
    """One variance, and a free correlation for each lag in visits.

    With `lags`, only that many are free, and longer ones follow: an autoregression of that order.
    """

    variance: float | None = None
    lags: int | None = setting(None)
    _structure = _Toeplitz
    _level = None
    _meaning = "each lag between two visits has its own correlation"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lags is not None:
            count("Toeplitz's lags", self.lags)

    def _plain(self, schedule: Schedule, scale: float) -> Structure:
        return _Toeplitz(self._fixed(), schedule, scale, self.lags)
