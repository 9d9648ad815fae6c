"""The paper's route: the covariance by REML on the full model, the path, and the choice of λ."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._blocks import Blocks, recode
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.errors import ConvergenceWarning
from bayes_aplm.frequentist._misfit import misfit_smooths
from bayes_aplm.frequentist.inference._errors import look_for_unseen, uncertainty
from bayes_aplm.frequentist.inference._unpenalised import Answers, Unpenalised
from bayes_aplm.frequentist.paths._groups import GroupProblem
from bayes_aplm.frequentist.paths._path import Path, Problem
from bayes_aplm.frequentist.routes._criteria import judged
from bayes_aplm.frequentist.routes._route import (
    Estimate,
    FullModel,
    Route,
    Selection,
    path_notes,
    solved_exactly,
)
from bayes_aplm.results._uncertainty import Normal
from bayes_aplm.working._calibration import Calibration, calibrate, understated_errors
from bayes_aplm.working._deviance import for_selection
from bayes_aplm.working._full_model import why_no_full_model
from bayes_aplm.working._gls import Point, Regression, Solution
from bayes_aplm.working._leverage import describe_unseen
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reweighting import Solved, solve_model
from bayes_aplm.working._sandwich import robust_meats

_MOST_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class _Round(Selection):
    point: Point
    quadratic: Solution
    """The full model as the selection saw it: in the blocks' coding, and calibrated if asked."""
    calibration: Calibration | None
    solved: Solved
    """The full model."""
    refitted: WorkingModel | None
    """Under a link, the model linearised at the selected one's solution."""
    first: Floats
    """The estimate before that."""


class FullRoute(Route):
    """V is held at the full model's estimate, or re-estimated until the selection is stable."""

    fitted = "full"
    source, origin = "in the full model", "full model"

    @cached_property
    def solved(self) -> Solved:
        return solve_model(self.model)

    def select(self) -> _Round:
        used = np.ones(self.model.expansion.width, dtype=np.bool_)
        for _ in range(_MOST_ROUNDS):
            found = self._one_round(used)
            if not self.settings.reestimate or np.array_equal(found.point.active, used):
                return found
            used = found.point.active
        finding = (
            f"Re-estimating the covariance did not settle on one selection in {_MOST_ROUNDS} "
            "rounds. The last is reported."
        )
        remedy = "Use reestimate=False, or give lam."
        found.notes.append(Note("unsettled_selection", finding, remedy, ConvergenceWarning))
        return found

    def estimate(self, se: str) -> Estimate:
        found, expansion = self.select(), self.model.expansion
        regression = found.solved.regression
        point, full, understated = found.point, found.point.full, {}
        meat, full_meat = robust_meats(
            regression, full.theta, [point.coefficients, full.coefficients]
        )
        unpenalised = Point.unpenalised(full)
        unseen = look_for_unseen(expansion, regression, unpenalised, se, full_meat)
        if found.refitted is not None and (self.scope.whole or self.settings.trust):
            normal = _refitted_errors(found.refitted, point, se)
        elif self.scope.whole or self.settings.trust:
            own = unseen and look_for_unseen(expansion, regression, point, se, full_meat)
            normal = uncertainty(regression, expansion, point, se, meat, own)
        else:  # a linear map of the full model's estimate, through the calibrated information
            shrinkage = replace(point, full=found.quadratic).bread @ found.quadratic.information
            normal = uncertainty(
                regression, expansion, unpenalised, se, full_meat, unseen, shrinkage
            )
            normal = replace(normal, mean=point.coefficients)
        if self.settings.selects and self.settings.trust:
            watched = expansion.design.names, self.scope.selectable
            understated = understated_errors(regression, full, full_meat, *watched)
        statistics = _wald_statistics(found.quadratic, self.blocks) if self.scope.whole else None
        whole = _full_model(full, full_meat, expansion)
        if found.refitted is not None:
            whole = replace(whole, selected=expansion.linear(found.first))
        evidence = found.calibration, whole, statistics
        doubts = understated, describe_unseen(expansion, regression, full, unseen)
        crowded = why_no_full_model(expansion) if regression.structure.correlates else ""
        return Estimate(
            found.path,
            found.notes,
            normal,
            *evidence,
            *doubts,
            crowded,
            misfit_smooths(expansion, regression, full),
        )

    def inference(self, normal: Normal, se: str, known: Floats | None = None) -> Answers:
        theta = None if self.settings.reestimate else self._theta_of(normal)
        return Unpenalised(self._lines_first, se, None, theta if known is None else known)

    def _one_round(self, used: Bools) -> _Round:
        solved = self._with_covariance_of(used)
        regression, notes, refitted = solved.regression, list(solved.notes), None
        full = regression.solve(solved.theta)
        near, remarks = for_selection(solved, self.blocks)
        seen = full if near is solved else near.regression.solve(solved.theta)
        quadratic, calibration = self._quadratic(near.regression, seen)
        if self.scope.whole:
            path = GroupProblem(quadratic, self.blocks, self.settings, regression.rows).path(seen)
            path = judged(self, path, solved.theta)
            ridge, active = np.zeros(len(used)), path.estimate != 0
        else:
            path, ridge, active = self._by_columns(regression, quadratic)
        first = path.estimate
        if self.model.design.family.reweighted and active.any() and not active.all():
            path, own = solved_exactly(path, near.model, solved.theta, active)
            refitted, notes = own.model, notes + own.notes
        point = Point(full, path.estimate, ridge, active)
        notes += remarks + path_notes(path)
        return _Round(path, notes, point, quadratic, calibration, solved, refitted, first)

    def _with_covariance_of(self, used: Bools) -> Solved:
        """The full model, with θ by REML on the `used` columns."""
        if used.all():
            return self.solved
        if not self.model.design.family.reweighted:
            fitted = self.solved.regression.estimate_covariance(used)
            return self.solved._replace(theta=fitted.theta, notes=fitted.notes)
        own = solve_model(self.model, np.flatnonzero(used))
        full = solve_model(self.model, None, own.theta)
        return full._replace(notes=own.notes + full.notes)

    def _quadratic(
        self, regression: Regression, full: Solution
    ) -> tuple[Solution, Calibration | None]:
        if self.settings.trust and not self.scope.whole:
            return full, None
        coding = recode(self.blocks, regression.matrix).matrix.toarray()
        to_blocks = np.linalg.inv(coding).astype(np.float64)
        if self.settings.trust:
            return full.recoded(coding, to_blocks), None
        calibration = calibrate(
            regression, full, self.blocks, to_blocks, {}, self.model.design.family
        )
        factors = calibration.by_column(self.blocks, {})
        return full.recoded(coding, to_blocks).widened(factors), calibration

    def _by_columns(self, regression: Regression, full: Solution) -> tuple[Path, Floats, Bools]:
        design, structure = self.model.design, self.model.structure
        variance = structure.variances(full.theta, regression.clusters).mean()
        selectable = self.scope.selectable
        problem = Problem(full, self.settings, design, selectable, regression.rows)
        path, ridges = problem.path(variance * design.family.scale**2)
        path = judged(self, path, full.theta)
        active, linear = np.ones(regression.width, dtype=np.bool_), slice(len(selectable))
        active[linear] = ~selectable | (path.estimate[linear] != 0)
        return path, ridges[path.best], active


def _refitted_errors(model: WorkingModel, point: Point, se: str) -> Normal:
    """The errors of the selected model, with its own weights."""
    regression = model.regression()
    point = replace(point, full=regression.solve(point.full.theta))
    meat, full_meat = robust_meats(
        regression, point.full.theta, [point.coefficients, point.full.coefficients]
    )
    unseen = look_for_unseen(model.expansion, regression, point, se, full_meat)
    return uncertainty(regression, model.expansion, point, se, meat, unseen)


def _wald_statistics(full: Solution, blocks: Blocks) -> Floats:
    found = np.zeros(len(blocks))
    for k in np.flatnonzero(blocks.sizes):
        own = blocks[k].columns
        c = full.coefficients[own]
        found[k] = c @ np.linalg.solve(full.inverse[np.ix_(own, own)], c)
    return found


def _full_model(full: Solution, meat: Floats, expansion: Expansion) -> FullModel:
    contrasts = expansion.coefficients().rows
    influence = contrasts @ full.inverse
    slopes = np.arange(expansion.width) < expansion.n_linear
    slopes[0] = not expansion.design.intercept
    profile = full.profile(slopes)
    return FullModel(
        estimate=expansion.linear(full.coefficients),
        model_se=np.sqrt((influence * contrasts).sum(axis=1)),
        robust_se=np.sqrt(np.maximum(((influence @ meat) * influence).sum(axis=1), 0)),
        correlation=profile / np.sqrt(np.outer(np.diag(profile), np.diag(profile))),
    )
