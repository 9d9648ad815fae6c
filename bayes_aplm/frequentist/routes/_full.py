"""The paper's route: the covariance by REML on the full model, the path, and the choice of λ."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._notes import Note, first_of_each_topic
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._blocks import Blocks, recode
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.errors import ConvergenceWarning
from bayes_aplm.frequentist._misfit import misfit_smooths
from bayes_aplm.frequentist.inference._errors import missed_variance, uncertainty
from bayes_aplm.frequentist.inference._pooled import pooled, unpenalised
from bayes_aplm.frequentist.inference._unpenalised import Answers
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
from bayes_aplm.working._calibration import Calibration, calibrate
from bayes_aplm.working._deviance import Deviance, for_selection
from bayes_aplm.working._full_model import why_no_full_model
from bayes_aplm.working._gls import Point, Regression, Solution
from bayes_aplm.working._leverage import FullLeverage, describe_full_leverage
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reweighting import Solved, solve_model
from bayes_aplm.working._rubin import between, mean_solution
from bayes_aplm.working._sandwich import robust_meats

_MOST_ROUNDS = 20


class _Table(NamedTuple):
    """The selected model in the data, or in one of the imputed tables."""

    solved: Solved
    """The full model."""
    point: Point
    refitted: WorkingModel | None
    """Under a link, the model linearised at the selected one's solution."""


@dataclass(frozen=True, eq=False)
class _Round(Selection):
    tables: list[_Table]
    quadratic: Solution
    """The full model as the selection saw it: in the blocks' coding, and calibrated if asked."""
    calibration: Calibration | None
    first: Floats
    """Under a link, the estimate before the selected model was solved."""


class FullRoute(Route):
    """V is held at the full model's estimate, or re-estimated until the selection is stable.

    Imputed tables get one selection, on their pooled full models.
    """

    fitted = "full"
    source, origin = "in the full model", "full model"

    @cached_property
    def solved(self) -> list[Solved]:
        """The full model of the data, or of each imputed table."""
        return list(map(solve_model, tracked(self.model.completed(), "Imputed tables")))

    def select(self) -> _Round:
        used = np.ones(self.model.expansion.width, dtype=np.bool_)
        for _ in range(_MOST_ROUNDS):
            found = self._one_round(used)
            active = found.tables[0].point.active
            if not self.settings.reestimate or np.array_equal(active, used):
                return found
            used = active
        finding = (
            f"Re-estimating the covariance did not settle on one selection in {_MOST_ROUNDS} "
            "rounds. The last is reported."
        )
        remedy = "Use reestimate=False, or give lam."
        found.notes.append(Note("unsettled_selection", finding, remedy, ConvergenceWarning))
        return found

    def estimate(self, se: str) -> Estimate:
        found, expansion = self.select(), self.model.expansion
        first = found.tables[0]
        normals, meats, unseen = zip(
            *(self._errors(own, found.quadratic, se, own is first) for own in found.tables),
            strict=True,
        )
        regression, full = first.solved.regression, first.point.full
        statistics = _wald_statistics(found.quadratic, self.blocks) if self.scope.whole else None
        whole = _full_model([own.point.full for own in found.tables], meats, expansion)
        if first.refitted is not None:
            whole = replace(whole, selected=expansion.linear(found.first))
        evidence = found.calibration, whole, statistics
        crowded = why_no_full_model(expansion) if regression.structure.correlates else ""
        return Estimate(
            found.path,
            found.notes,
            pooled(normals, expansion),
            *evidence,
            describe_full_leverage(expansion, regression, full, unseen[0]),
            crowded,
            misfit_smooths(expansion, regression, full),
        )

    def inference(self, normal: Normal, se: str, known: Floats | None = None) -> Answers:
        theta = None if self.settings.reestimate else self._theta_of(normal)
        return unpenalised(self._lines_first, se, None, theta if known is None else known)

    def _errors(
        self, table: _Table, quadratic: Solution, se: str, freedom: bool
    ) -> tuple[Normal, Floats, FullLeverage | None]:
        """The selected model's errors in one table; its full model's meat, and what that misses."""
        regression, expansion = table.solved.regression, table.solved.model.expansion
        point, full = table.point, Point.unpenalised(table.point.full)
        meat, full_meat = robust_meats(
            regression, point.full.theta, [point.coefficients, full.coefficients]
        )
        unseen = missed_variance(expansion, regression, full, se, full_meat)
        if table.refitted is not None and (self.scope.whole or self.settings.trust):
            normal = _refitted_errors(table.refitted, point, se, freedom)
        elif self.scope.whole or self.settings.trust:
            own = unseen and missed_variance(expansion, regression, point, se, full_meat)
            normal = uncertainty(regression, expansion, point, se, meat, own, freedom=freedom)
        else:  # a linear map of the full model's estimate, through the calibrated information
            shrinkage = replace(point, full=quadratic).bread @ quadratic.information
            normal = uncertainty(
                regression, expansion, full, se, full_meat, unseen, shrinkage, freedom=freedom
            )
            normal = replace(normal, mean=point.coefficients)
        return normal, full_meat, unseen

    def _one_round(self, used: Bools) -> _Round:
        solved = [_with_covariance_of(own, used) for own in self.solved]
        fulls = [own.regression.solve(own.theta) for own in solved]
        nears, remarks = zip(*(for_selection(own, self.blocks) for own in solved), strict=True)
        seen = [
            full if near is own else near.regression.solve(own.theta)
            for own, near, full in zip(solved, nears, fulls, strict=True)
        ]
        quadratic, calibration = self._quadratic([near.regression for near in nears], seen)
        regression, mean = solved[0].regression, mean_solution(seen)
        if self.scope.whole:
            deviance = None
            if self.model.design.family.reweighted:
                deviance = Deviance(nears[0].model, regression.columns, mean.coefficients)
            problem = GroupProblem(quadratic, self.blocks, self.settings, regression.rows, deviance)
            path = judged(self, problem.path(mean), mean.theta)
            ridge, active = np.zeros(len(used)), path.estimate != 0
        else:
            path, ridge, active = self._by_columns(regression, quadratic)
        estimates = self._by_table(Point(quadratic, path.estimate, ridge, active), seen)
        tables, notes = [], [note for own in solved for note in own.notes]
        for own, near, full, estimate in zip(solved, nears, fulls, estimates, strict=True):
            refitted, its = None, path.with_estimate(estimate)
            if self.model.design.family.reweighted and active.any() and not active.all():
                its, again = solved_exactly(its, near.model, own.theta, active)
                refitted, notes = again.model, notes + again.notes
            tables.append(_Table(own, Point(full, its.estimate, ridge, active), refitted))
        notes = first_of_each_topic([*notes, *chain(*remarks), *path_notes(path)])
        final = path.with_estimate(np.mean([own.point.coefficients for own in tables], axis=0))
        return _Round(final, notes, tables, quadratic, calibration, path.estimate)

    def _by_table(self, point: Point, seen: list[Solution]) -> list[Floats]:
        """Each table's estimate under the one selection: its refit, or under a penalty the pooled
        estimate plus the shrunken departure of its full model."""
        if self.scope.whole:
            dropped = ~point.active
            return [own.restricted(dropped, np.zeros(dropped.sum())) for own in seen]
        shrinkage, centre = point.bread @ point.full.information, point.full.coefficients
        return [point.coefficients + shrinkage @ (own.coefficients - centre) for own in seen]

    def _quadratic(
        self, regressions: list[Regression], seen: list[Solution]
    ) -> tuple[Solution, Calibration | None]:
        full, as_it_is = (
            mean_solution(seen),
            not self.model.design.needs_calibration(self.settings.trust),
        )
        if as_it_is and not self.scope.whole:
            return full, None
        coding = recode(self.blocks, regressions[0].matrix).matrix.toarray()
        to_blocks = np.linalg.inv(coding).astype(np.float64)
        if as_it_is:
            return full.recoded(coding, to_blocks), None
        tables = list(zip(regressions, seen, strict=True))
        calibration = calibrate(tables, self.blocks, to_blocks, {}, self.settings.trust)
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


def _with_covariance_of(full: Solved, used: Bools) -> Solved:
    """The full model, with θ by REML on the `used` columns."""
    if used.all():
        return full
    if not full.model.design.family.reweighted:
        fitted = full.regression.estimate_covariance(used)
        return full._replace(theta=fitted.theta, notes=fitted.notes)
    own = solve_model(full.model, np.flatnonzero(used))
    again = solve_model(full.model, None, own.theta)
    return again._replace(notes=own.notes + again.notes)


def _refitted_errors(model: WorkingModel, point: Point, se: str, freedom: bool) -> Normal:
    """The errors of the selected model, with its own weights."""
    regression = model.regression()
    point = replace(point, full=regression.solve(point.full.theta))
    meat, full_meat = robust_meats(
        regression, point.full.theta, [point.coefficients, point.full.coefficients]
    )
    unseen = missed_variance(model.expansion, regression, point, se, full_meat)
    return uncertainty(regression, model.expansion, point, se, meat, unseen, freedom=freedom)


def _wald_statistics(full: Solution, blocks: Blocks) -> Floats:
    found = np.zeros(len(blocks))
    for k in np.flatnonzero(blocks.sizes):
        own = blocks[k].columns
        c = full.coefficients[own]
        found[k] = c @ np.linalg.solve(full.inverse[np.ix_(own, own)], c)
    return found


def _full_model(tables: list[Solution], meats: Sequence[Floats], expansion: Expansion) -> FullModel:
    full, meat = mean_solution(tables), np.mean(meats, axis=0)
    spread = between(np.array([own.coefficients for own in tables]))
    meat += full.information @ spread @ full.information
    contrasts = expansion.coefficients().rows
    influence = contrasts @ full.inverse
    slopes = np.arange(expansion.width) < expansion.n_linear
    slopes[: expansion.design.slopes.start] = False
    profile = full.profile(slopes)
    return FullModel(
        estimate=expansion.linear(full.coefficients),
        model_se=np.sqrt((influence * contrasts).sum(axis=1)),
        robust_se=np.sqrt(np.maximum(((influence @ meat) * influence).sum(axis=1), 0)),
        correlation=profile / np.sqrt(np.outer(np.diag(profile), np.diag(profile))),
    )
