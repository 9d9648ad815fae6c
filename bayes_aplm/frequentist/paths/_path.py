"""The penalised estimates over a grid of λ, and the choice among them."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._design import Design
from bayes_aplm.frequentist.paths import _lqa
from bayes_aplm.frequentist.paths._settings import Settings
from bayes_aplm.storage._tags import stored
from bayes_aplm.working._gls import Solution

_ZERO_IN_STANDARD_ERRORS = 0.01
_POINTS = 100
_POINTS_PER_DECADE = 25


@stored("path")
@dataclass(frozen=True, eq=False)
class Path:
    """One entry for each λ, in increasing order."""

    lams: Floats
    coefficients: Floats
    """(L, width), standardised."""
    freedom: Floats
    bic: Floats
    converged: Bools
    deviance: Floats | None = None
    """−2 log-likelihood up to a constant, as the selection saw it. A refit has none."""
    scores: Floats | None = None
    """The criterion's, unless that is BIC."""

    @classmethod
    def of_refit(cls, coefficients: Floats) -> "Path":
        freedom = np.array([float(np.count_nonzero(coefficients))])
        return cls(
            np.zeros(1), coefficients[None], freedom, np.full(1, np.nan), np.ones(1, np.bool_)
        )

    @property
    def best(self) -> int:
        return self.least(self.bic if self.scores is None else self.scores)

    @property
    def estimate(self) -> Floats:
        return self.coefficients[self.best]

    def with_estimate(self, estimate: Floats) -> "Path":
        """The path with another estimate at its best λ, and at those that shared that one."""
        same = (self.coefficients == self.estimate).all(axis=1, keepdims=True)
        return replace(self, coefficients=np.where(same, estimate, self.coefficients))

    def reach(self, held: Bools) -> Floats:
        """The λ up to which the path holds each block, for `held` of shape (L, blocks).

        A path can drop a block and take it back. It is read outwards from the best λ, so that the
        selected blocks reach furthest.
        """
        above = np.logical_and.accumulate(held[self.best :], axis=0)
        return (np.vstack([held[: self.best], above]) * self.lams[:, None]).max(axis=0)

    def table(self, slopes: slice) -> pd.DataFrame:
        """What `Fit.path` shows."""
        chosen = (self.coefficients[:, slopes] != 0).sum(axis=1)
        columns = {"lam": self.lams, "bic": self.bic, "df": self.freedom, "n_selected": chosen}
        further = {"converged": self.converged, "deviance": self.deviance, "score": self.scores}
        return pd.DataFrame(columns | {k: own for k, own in further.items() if own is not None})

    @staticmethod
    def least(scores: Floats) -> int:
        """The smallest λ with the least score. Rounding error does not break ties."""
        return int(np.argmax(scores <= scores.min() + 1e-9))


class Problem:
    """½(b − b̂)'Q̈(b − b̂) + n_T·Σₖ p_λₖ(|bₖ|), for the linear terms but the intercept.

    b is in the data's units for the paper's tuning. For the unit-free tuning its scale gives
    Q̈/n_T a unit diagonal. Either way bₖ = unitsₖ·cₖ for the standardised coefficient cₖ.
    """

    def __init__(
        self, full: Solution, settings: Settings, design: Design, selectable: Bools, rows: int
    ) -> None:
        self.full, self.settings, self.rows, self.intercept = full, settings, rows, design.intercept
        linear = design.slopes
        self.columns = np.zeros(len(full.coefficients), dtype=np.bool_)
        self.columns[linear] = True
        profile = full.profile(self.columns)
        to_data = design.family.scale / design.scaling.x_scale[linear]
        self.units = to_data if settings.tuning == "paper" else np.sqrt(np.diag(profile) / rows)
        self.curvature = profile / np.outer(self.units, self.units)
        self.unpenalised = full.coefficients[linear] * self.units
        self.score = self.curvature @ self.unpenalised
        self.se = np.sqrt(np.diag(full.inverse)[linear]) * self.units
        self.open = selectable[linear] & (settings.penalty is not None)
        self.weights = np.array([settings.weights.get(name, 1.0) for name in design.names[linear]])
        self.floors = _ZERO_IN_STANDARD_ERRORS * self.se
        if settings.zero_below is not None:
            self.floors = settings.zero_below * self.units / to_data

    def solve(self, lam: float) -> tuple[Floats, Floats, bool]:
        """b, the diagonal of n_T·Σ_λ and convergence, for λₖ = λ·SEₖ times its weight."""
        lams = lam * self.se * self.open * self.weights
        penalty = lams, self.settings.derivative.at_each(lams), self.floors
        problem = self.curvature, self.score, self.unpenalised
        return _lqa.iterate(*problem, *penalty, self.se, self.rows, _lqa.MAX_ITERATIONS)

    def grid(self) -> Floats:
        """0, then a geometric series from almost no shrinkage to a λ that drops every open term."""
        if not self.open.any():
            return np.zeros(1)
        # A term is dropped roughly when its z-score is below n_T·λ·SE².
        threshold = self.rows * (self.weights * self.se**2)[self.open]
        top = max(
            float((np.abs(self.unpenalised / self.se)[self.open] / threshold).max()) / 4, 1e-8
        )
        while self.solve(top)[0][self.open].any() and top < 1e100:
            top *= 1.5
        bottom = min(0.05 / max(threshold.max(), 1), top / 100)
        points = min(max(_POINTS, _POINTS_PER_DECADE * math.log10(top / bottom)), 5 * _POINTS)
        return np.append(0, np.geomspace(bottom, top, int(points)))

    def effective_parameters(self, b: Floats, ridge: Floats) -> float:
        """e(λ) = tr{(Q̈ + n_T·Σ_λ)⁻¹Q̈} for the paper's tuning, else the non-zero coefficients."""
        active = b != 0
        if self.settings.tuning != "paper":
            return self.intercept + int(np.count_nonzero(active))
        curvature = self.curvature[np.ix_(active, active)]
        return (
            self.intercept + np.linalg.solve(curvature + np.diag(ridge[active]), curvature).trace()
        )

    def bic(self, b: Floats, freedom: Floats, variance: float) -> Floats:
        """log(r'R⁻¹r/n_T) + e(λ)·log(n_T)/n_T for each row of b, where V = variance·R."""
        change = b - self.unpenalised
        misfit = self.full.misfit + ((change @ self.curvature) * change).sum(axis=1)
        return np.log(variance * misfit / self.rows) + freedom * math.log(self.rows) / self.rows

    def path(self, variance: float) -> tuple[Path, Floats]:
        """The path, and the standardised diagonal of n_T·Σ_λ at each λ, shape (L, width)."""
        lams = self.grid() if self.settings.grid is None else self.settings.grid
        b, ridges, converged = (
            np.array(part) for part in zip(*map(self.solve, tracked(lams, "Path")), strict=True)
        )
        freedom = np.array(list(map(self.effective_parameters, b, ridges)), dtype=np.float64)
        coefficients = self.full.restricted(self.columns, b / self.units)
        bic = self.bic(b, freedom, variance)
        deviance = self.rows * bic - freedom * math.log(self.rows)
        ridge = np.zeros(coefficients.shape)
        ridge[:, self.columns] = ridges * self.units**2
        return Path(lams, coefficients, freedom, bic, converged, deviance), ridge
