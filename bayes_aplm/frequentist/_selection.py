"""The whole estimator: the covariance by REML, the path, and the λ that BIC chooses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._blocks import Blocks, Scope, recode
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.errors import ConvergenceWarning
from bayes_aplm.frequentist._distrust import calibrate
from bayes_aplm.frequentist._gls import Point, Regression, Solution
from bayes_aplm.frequentist._groups import GroupProblem
from bayes_aplm.frequentist._path import Path, Problem, Settings
from bayes_aplm.results._calibration import Calibration

_MOST_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Estimate:
    """A path and its chosen point."""

    point: Point
    path: Path
    judged: Solution
    """The full model as the selection saw it: in the blocks' coding, and calibrated if asked."""
    calibration: Calibration | None
    notes: list[Note]


@dataclass(frozen=True, eq=False)
class Estimator:
    """The procedure, for the rows of the expansion's design or for a resample of them."""

    expansion: Expansion
    scope: Scope
    settings: Settings

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.expansion, self.scope)

    def __call__(self, regression: Regression) -> Estimate:
        """Hold V at the full model's estimate, or re-estimate it until the selection is stable."""
        if (model := self.settings.model) is not None:
            covariance = regression.estimate_covariance(model)
            point = Point.unpenalised(regression.solve(covariance.theta), model)
            return Estimate(
                point, Path.of_refit(point.coefficients), point.full, None, covariance.notes
            )
        used = np.ones(regression.width, dtype=np.bool_)
        for _ in range(_MOST_ROUNDS):
            result = self._one_round(regression, used)
            if not self.settings.reestimate or np.array_equal(result.point.active, used):
                return result
            used = result.point.active
        text = (
            f"Re-estimating the covariance did not settle on one selection in {_MOST_ROUNDS} "
            "rounds. The last is reported. Use reestimate=False, or give lam."
        )
        result.notes.append(Note(text, ConvergenceWarning))
        return result

    def _one_round(self, regression: Regression, used: Bools) -> Estimate:
        covariance = regression.estimate_covariance(used)
        full = regression.solve(covariance.theta)
        judged, calibration = self._judge(regression, full)
        if self.scope.whole:
            path = GroupProblem(judged, self.blocks, self.settings, regression.rows).path(full)
            ridge, active = np.zeros(regression.width), path.coefficients[path.best] != 0
        else:
            path, ridge, active = self._by_columns(regression, judged)
        point = Point(full, path.coefficients[path.best], ridge, active)
        return Estimate(point, path, judged, calibration, covariance.notes + path_notes(path))

    def _judge(self, regression: Regression, full: Solution) -> tuple[Solution, Calibration | None]:
        if self.settings.trust and not self.scope.whole:
            return full, None
        coding = recode(self.blocks, regression.matrix).matrix.toarray()
        to_blocks = np.linalg.inv(coding).astype(np.float64)
        if self.settings.trust:
            return full.recoded(coding, to_blocks), None
        lone = self.expansion.design.rests_on_one
        calibration = calibrate(regression, full, self.blocks, to_blocks, lone)
        factors = np.repeat(calibration.factors, self.blocks.sizes)
        return full.recoded(coding, to_blocks).widened(factors), calibration

    def _by_columns(self, regression: Regression, full: Solution) -> tuple[Path, Floats, Bools]:
        design, structure = self.expansion.design, regression.structure
        equal = structure.stationary and not design.schedule.unequal
        at = np.array([[0.0, 1, 0]]) if equal else structure.points(regression.clusters)
        variance = structure.variances(full.theta[None], at).mean() * design.scaling.y_scale**2
        selectable, rows = self.scope.selectable, regression.rows
        problem = Problem(full, self.settings, design.scaling, design.intercept, selectable, rows)
        path, ridge = problem.path(variance)
        active, linear = np.ones(regression.width, dtype=np.bool_), slice(len(selectable))
        active[linear] = ~selectable | (path.coefficients[path.best, linear] != 0)
        return path, ridge, active


def path_notes(path: Path) -> list[Note]:
    if path.converged.all():
        return []
    where = "at the chosen λ" if not path.converged[path.best] else "elsewhere on the path"
    text = (
        f"The iteration did not converge for {(~path.converged).sum()} value(s) of λ, {where}. "
        "See path['converged'], and remove nearly collinear terms or raise zero_below."
    )
    return [Note(text, ConvergenceWarning)]
