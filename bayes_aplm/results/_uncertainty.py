"""Inference on estimands.

The fit knows the coefficients through a normal approximation, and the posterior through draws.
Coefficients, curves and predictions are all written against what the two have in common.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
from scipy import special

from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design._estimands import Contrast, Estimand, Ratio
from bayes_aplm.response._links import Link
from bayes_aplm.storage._tags import stored

Condition: TypeAlias = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""Takes θ and weights W (width + 1, q) on the history's [X B y]. Returns the conditional mean of
the new rows' errors for each of the q columns of [X B y]·W, and their conditional variance."""

_BAND_DRAWS = 40_000
_MOST_CELLS = 4_000_000
_CONDITIONAL_DRAWS = 1_000


@stored("uncertainty.normal")
@dataclass(frozen=True, eq=False)
class Normal:
    """An estimate with its covariance. Methods return rows of (estimate, se, lower, upper)."""

    mean: Floats
    covariance: Floats
    freedom: Floats
    """Degrees of freedom for each coefficient; infinite for normal intervals."""
    theta: Floats
    """(1, k) covariance parameters; or a row for each imputed table."""
    unseen: Floats | None = None
    """The part of the model-based covariance that rests on single clusters."""
    support: Ints | None = None
    """Unless it is all, the coefficients that `covariance` and `unseen` cover. The others are 0."""
    model: Floats | None = None
    """Beside `unseen`, the whole model-based covariance."""
    curve_freedom: dict[str, float] = field(default_factory=dict)
    """The degrees of freedom of each curve, by name."""
    floor: Floats | None = None
    """A covariance below whose variance no estimate's may fall."""
    between: Floats | None = None
    """The part of the covariance that lies between imputed tables."""
    overlap: Floats | None = None
    """With crossed items, three covariances. The least of their variances was counted twice."""

    def own(self, contrasts: np.ndarray) -> np.ndarray:
        """The entries (..., width) that belong to the `support`."""
        return contrasts if self.support is None else contrasts[..., self.support]

    def padded(self) -> "Normal":
        """The same law, without a `support`."""
        own = self.own(np.eye(len(self.mean)))
        return replace(self.transformed(own), support=None)

    def transformed(self, matrix: Floats) -> "Normal":
        """The same law with each of its covariances C as MCM'."""
        names = "covariance", "unseen", "model", "floor", "between", "overlap"
        parts = {name: getattr(self, name) for name in names}
        return replace(
            self, **{k: matrix @ v @ matrix.T for k, v in parts.items() if v is not None}
        )

    def spread(self, estimand: Estimand) -> Floats:
        """An estimand's covariance matrix, by the delta method."""
        gradient = self.own(estimand.gradient(self.mean))
        found = gradient @ self.covariance @ gradient.T
        variances = self._variance(estimand.gradient(self.mean))
        if self.overlap is not None:
            shares = np.sqrt(variances / np.maximum(found.diagonal(), 1e-300))
            found *= np.outer(shares, shares)
        np.fill_diagonal(found, variances)
        return found

    def counted_once(self, contrasts: Floats) -> float:
        """The share of the contrasts' joint covariance that is left without the `overlap`."""
        if self.overlap is None:
            return 1.0
        own = self.own(contrasts)
        shares = np.linalg.pinv(own @ self.covariance @ own.T) @ own @ self.overlap @ own.T
        return float(1 - np.trace(shares, axis1=1, axis2=2).min() / len(own))

    def some(self, most: int) -> tuple[Floats, Floats]:
        """θ and the estimate, as a single draw."""
        return self.theta[:1], self.mean[None]

    def pooling_columns(self, contrasts: Floats, known: Bools) -> dict[str, Floats]:
        """What imputed tables add to a table of the contrasts; NaN for those not `known`."""
        if self.between is None:
            return {}
        return {"missing_information": np.where(known, self.missing_information(contrasts), np.nan)}

    def missing_information(self, contrasts: Floats) -> Floats:
        """The share λ of each contrast's variance that lies between imputed tables."""
        return self._quadratic(contrasts, self.between) / np.maximum(
            self._variance(contrasts), 1e-300
        )

    def p_values(self, contrasts: Floats, t: Floats, freedom: Floats) -> Floats:
        """Two-sided, and NaN where most of the variance rests on single clusters."""
        found = 2 * np.where(
            np.isinf(freedom), special.ndtr(-np.abs(t)), special.stdtr(freedom, -np.abs(t))
        )
        return np.where(self.untestable(contrasts), np.nan, found)

    def lacks(self, estimand: Estimand) -> bool:
        """Whether it involves only coefficients that were dropped."""
        return not self.mean[estimand.rows.any(axis=0)].any()

    def untestable(self, contrasts: Floats) -> Bools:
        """Whether most of each contrast's variance, robust or model-based, is unseen."""
        whole = [
            self._quadratic(contrasts, v) for v in (self.covariance, self.model) if v is not None
        ]
        return 2 * self._quadratic(contrasts, self.unseen) > np.min(whole, axis=0) + 1e-300

    def notes_on(self, estimand: Estimand) -> Iterator[Note]:
        """A note if some of its quantities are `untestable`."""
        if count := int(self.untestable(estimand.gradient(self.mean)).sum()):
            finding = (
                f"{count:,} of these estimates rest on single subjects, whose variation a robust "
                "error cannot see. They have the model-based error and no p-value, and are "
                "unreliable."
            )
            remedy = "Ask where more subjects were seen, or simplify the model."
            yield Note("unseen_estimates", finding, remedy)

    def interval(self, estimand: Estimand, level: float, freedom: Floats | None = None) -> Floats:
        """Pointwise intervals. By default each takes the least freedom of its coefficients."""
        estimand, link = estimand.linked
        gradient = estimand.gradient(self.mean)
        if freedom is None:
            freedom = self.least_freedom(gradient)
        found = wald_intervals(estimand.value(self.mean), self._variance(gradient), freedom, level)
        return unlinked(found, link)

    def band(
        self, estimand: Estimand, whole: Estimand, level: float, freedom: float | None = None
    ) -> Floats:
        """Intervals that hold jointly over `whole`, by the quantile of the largest |t| there."""
        grid = self.own(whole.gradient(self.mean))
        used = grid.any(axis=0)
        values, vectors = np.linalg.eigh(self.covariance[np.ix_(used, used)])
        loadings = grid[:, used] @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-150)
        rng = np.random.default_rng(0)  # a quadrature rule: the band is the same on every call
        largest = np.abs(rng.standard_normal((_BAND_DRAWS, used.sum())) @ loadings.T).max(axis=1)
        if np.isfinite(freedom := freedom or self.own(self.freedom)[used].min()):
            largest /= np.sqrt(rng.chisquare(freedom, _BAND_DRAWS) / freedom)
        sd = np.sqrt(self._variance(estimand.gradient(self.mean)))
        return _around(estimand.value(self.mean), sd, np.quantile(largest, level))

    def conditional(
        self, contrasts: Floats, condition: Condition, level: float, freedom: Floats
    ) -> Floats:
        """Standardised intervals for Lc plus an error that is known through `condition`."""
        at = np.r_[self.own(np.arange(len(self.mean))), -1].astype(np.int64)
        weights, adjusted = np.zeros((len(self.mean) + 1, len(at))), contrasts.copy()
        weights[at, np.arange(len(at))] = 1
        shift, variance = condition(self.theta[0], weights)
        adjusted[:, at[:-1]] -= shift[:, :-1]
        estimate = adjusted @ self.mean + shift[:, -1]
        return wald_intervals(estimate, self._variance(adjusted) + variance, freedom, level)

    def _variance(self, contrasts: Floats) -> Floats:
        """A plain sandwich can fall below even the part that it does not see."""
        found = self._quadratic(contrasts, self.covariance)
        if self.overlap is not None:
            found -= np.min([self._quadratic(contrasts, own) for own in self.overlap], axis=0)
        found = np.maximum(found, self._quadratic(contrasts, self.floor))
        if self.unseen is None:
            return found
        floor = self._quadratic(contrasts, self.unseen) * self.untestable(contrasts)
        return np.maximum(found, floor)

    def _quadratic(self, contrasts: Floats, matrix: Floats | None) -> Floats:
        if matrix is None:
            return np.zeros(len(contrasts))
        own = self.own(contrasts)
        return np.maximum(((own @ matrix) * own).sum(axis=1), 0)

    def least_freedom(self, contrasts: Floats) -> Floats:
        return np.where(contrasts != 0, self.freedom, np.inf).min(axis=1)


@stored("uncertainty.draws")
@dataclass(frozen=True, eq=False)
class Draws:
    """Posterior draws, chain after chain. Methods return rows of (mean, sd, lower, upper)."""

    coefficients: Floats
    """(S, width)."""
    theta: Floats
    """(S, k) covariance parameters."""
    heavy_tails: bool = False
    """Whether quantities that are not linear in the coefficients are summarised by quantiles."""
    imputed_theta: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """REML's θ in each imputed table. The draws of θ rest on the first."""

    @property
    def mean(self) -> Floats:
        return self.coefficients.mean(axis=0)

    def spread(self, estimand: Estimand) -> Floats:
        """An estimand's covariance matrix."""
        return np.atleast_2d(np.cov(estimand.value(self.coefficients).T))

    def lacks(self, estimand: Estimand) -> bool:
        """A posterior drops nothing."""
        return False

    def some(self, most: int) -> tuple[Floats, Floats]:
        """θ and the coefficients in at most `most` draws."""
        return self.theta[self.thinned(most)], self.coefficients[self.thinned(most)]

    def thinned(self, most: int) -> slice:
        """At most `most` evenly spaced draws."""
        return slice(None, None, -(-len(self.theta) // most))

    def notes_on(self, estimand: Estimand) -> Iterable[Note]:
        """Draws see all the variance, and so have none."""
        return ()

    def interval(self, estimand: Estimand, level: float, freedom: None = None) -> Floats:
        """Equal-tailed intervals. Here and below, degrees of freedom do not apply."""
        out = np.empty((len(estimand), 4))
        step = max(_MOST_CELLS // len(self.theta), 1)
        for first in range(0, len(estimand), step):
            some = estimand[first : first + step]
            values = np.ascontiguousarray(some.value(self.coefficients).T)
            limits = np.quantile(values, tails(level), axis=1)
            out[first : first + step] = np.c_[*self._centre_and_spread(some, values), limits.T]
        return out

    def _centre_and_spread(self, estimand: Estimand, values: Floats) -> tuple[Floats, Floats]:
        """The centre and spread of draws (m, S). Under heavy tails, the spread is that of a normal
        law with the same 95% interval."""
        if isinstance(estimand, Contrast) or not self.heavy_tails:
            return estimand.centre(values), values.std(axis=1, ddof=1)
        lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975], axis=1)
        centre = estimand.centre(values) if isinstance(estimand, Ratio) else median
        return centre, (upper - lower) / (2 * special.ndtri(0.975))

    def band(
        self, estimand: Estimand, whole: Estimand, level: float, freedom: None = None
    ) -> Floats:
        """mean ± k·sd, with k such that a share `level` of the curves stay inside over `whole`."""
        (estimand, link), curves = estimand.linked, whole.linked[0].value(self.coefficients)
        spread = np.maximum(curves.std(axis=0, ddof=1), np.finfo(float).tiny)
        largest = (np.abs(curves - curves.mean(axis=0)) / spread).max(axis=1)
        mean, sd = self.interval(estimand, level).T[:2]
        return unlinked(_around(mean, sd, np.quantile(largest, level)), link)

    def conditional(
        self, contrasts: Floats, condition: Condition, level: float, freedom: None
    ) -> Floats:
        """Standardised intervals for Lc plus an error: a mixture of one normal for each draw."""
        some = self.thinned(_CONDITIONAL_DRAWS)
        means = self.coefficients[some] @ contrasts.T
        variances = np.empty_like(means)
        for s, (theta, c) in enumerate(zip(self.theta[some], self.coefficients[some], strict=True)):
            shift, variances[s] = condition(theta, np.append(-c, 1)[:, None])
            means[s] += shift[:, 0]
        # Without a history, the centre is the population mean over all the draws.
        means += (shift[:, 0] == 0) * (contrasts @ self.mean - means.mean(axis=0))
        centre, sd = means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0))
        limits = [_mixture_quantile(means, np.sqrt(variances), p) for p in tails(level)]
        return np.column_stack([centre, sd, *limits])


def tails(level: float) -> tuple[float, float]:
    """The shares of a distribution below the two limits of its equal-tailed interval."""
    return (1 - level) / 2, (1 + level) / 2


def enclosing(pointwise: Floats, joint: Floats) -> Floats:
    """Simultaneous intervals, widened where they would not hold the pointwise ones."""
    lower, upper = np.minimum(pointwise, joint)[:, 2], np.maximum(pointwise, joint)[:, 3]
    return np.column_stack([pointwise[:, :2], lower, upper])


def unlinked(intervals: Floats, link: Link) -> Floats:
    """Rows of (estimate, se, lower, upper), carried back from the scale of a link."""
    out = np.array(link.inverse(intervals))
    out[:, 1] = intervals[:, 1] * link.slope(intervals[:, 0])
    return out


def _around(estimate: Floats, sd: Floats, multiple: Floats | float) -> Floats:
    return np.column_stack([estimate, sd, estimate - multiple * sd, estimate + multiple * sd])


def wald_intervals(estimate: Floats, variance: Floats, freedom: Floats, level: float) -> Floats:
    """Rows of (estimate, se, lower, upper), by the t law."""
    tail = tails(level)[1]
    multiple = np.where(np.isinf(freedom), special.ndtri(tail), special.stdtrit(freedom, tail))
    return _around(estimate, np.sqrt(variance), multiple)


def _mixture_quantile(means: Floats, sds: Floats, share: float) -> Floats:
    """The quantile of an equal mixture of normals down each column, by bisection."""
    own = means + sds * special.ndtri(share)
    low, high, sds = own.min(axis=0), own.max(axis=0), np.maximum(sds, 1e-150)
    for _ in range(20):
        middle = (low + high) / 2
        below = special.ndtr((middle - means) / sds).mean(axis=0) < share
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
