"""The whole estimator: the covariance by REML, the path, and the λ that BIC chooses."""

from dataclasses import dataclass

import numpy as np

from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._design import Design
from bayes_aplm.errors import ConvergenceWarning
from bayes_aplm.frequentist._gls import Regression, Solution
from bayes_aplm.frequentist._path import Path, Problem, Settings

_MOST_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Estimate:
    """The chosen point of a path, with what the sandwich needs."""

    full: Solution
    path: Path
    ridge: Floats
    """The diagonal of n_T·Σ_λ, shape (width,)."""
    active: Bools
    notes: list[Note]

    @property
    def coefficients(self) -> Floats:
        return self.path.coefficients[self.path.best]


def estimate(
    regression: Regression, design: Design, selectable: Bools, settings: Settings
) -> Estimate:
    """Hold V at the full model's estimate, or re-estimate it until the selection is stable."""
    used = np.ones(regression.width, dtype=np.bool_)
    for _ in range(_MOST_ROUNDS):
        result = _one_round(regression, design, selectable, settings, used)
        if not settings.reestimate or np.array_equal(result.active, used):
            return result
        used = result.active
    text = (
        f"Re-estimating the covariance did not settle on one selection in {_MOST_ROUNDS} rounds. "
        "The last is reported. Use reestimate=False, or give lam."
    )
    result.notes.append(Note(text, ConvergenceWarning))
    return result


def _one_round(
    regression: Regression, design: Design, selectable: Bools, settings: Settings, used: Bools
) -> Estimate:
    covariance = regression.estimate_covariance(used)
    structure, full = regression.structure, regression.solve(covariance.theta)
    at = np.zeros(1) if structure.stationary else structure.coordinates(regression.clusters)
    variance = structure.variances(full.theta[None], at).mean() * design.scaling.y_scale**2
    problem = Problem(full, settings, design.scaling, design.intercept, selectable, regression.rows)
    path, ridge = problem.path(variance)
    notes = covariance.notes
    if not path.converged.all():
        where = "at the chosen λ" if not path.converged[path.best] else "elsewhere on the path"
        text = (
            f"The iteration did not converge for {(~path.converged).sum()} value(s) of λ, {where}. "
            "See path['converged'], and remove nearly collinear terms or raise zero_below."
        )
        notes.append(Note(text, ConvergenceWarning))
    active = np.ones(regression.width, dtype=np.bool_)
    active[: len(selectable)] = ~selectable | (path.coefficients[path.best, : len(selectable)] != 0)
    return Estimate(full, path, ridge, active, notes)
