"""What every route offers. `_choice.py` says which one a fit takes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._blocks import Blocks, Scope
from bayes_aplm.errors import ConvergenceWarning
from bayes_aplm.frequentist.inference._pooled import Pooled, unpenalised
from bayes_aplm.frequentist.inference._unpenalised import Answers, Unpenalised
from bayes_aplm.frequentist.paths._path import Path
from bayes_aplm.frequentist.paths._settings import Settings
from bayes_aplm.results._uncertainty import Normal
from bayes_aplm.storage._tags import stored
from bayes_aplm.working._calibration import Calibration
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reweighting import DivergenceError, Solved, solve_model


@stored("full_model")
@dataclass(frozen=True, eq=False)
class FullModel:
    """The unpenalised linear terms, as evidence on why a term was kept or dropped."""

    estimate: Floats
    model_se: Floats
    robust_se: Floats
    correlation: Floats
    """Between the columns but the intercept, in the V⁻¹ metric, with the smooths projected out."""
    selected: Floats | None = None
    """Under a link, the penalised estimate on this model's linearisation."""

    def shrunk(self, estimates: Floats, slopes: slice, factors: Floats | None) -> Bools:
        """Which estimates a penalty holds 0.01 standard errors from their optimum. Any `factors`
        widen those errors."""
        found = np.zeros(len(estimates), np.bool_)
        roots = np.sqrt(np.diag(np.linalg.inv(self.correlation))) / self.model_se[slopes]
        if factors is not None:
            roots /= factors[slopes]
        if self.selected is not None:
            estimates = self.selected
        gradient = self.correlation @ (roots * (self.estimate - estimates)[slopes])
        found[slopes] = np.abs(gradient) > 0.01
        return found


@dataclass(frozen=True, eq=False)
class Selection:
    """A path, whose best point is the estimate."""

    path: Path
    notes: list[Note]


@dataclass(frozen=True, eq=False)
class Estimate(Selection):
    """A selection with its errors, and the evidence on which it was made."""

    normal: Normal
    calibration: Calibration | None = None
    full: FullModel | None = None
    statistics: Floats | None = None
    """When terms are selected, each block's Wald statistic as the selection saw it."""
    unseen: str = ""
    """A phrase for the terms that rest on units which are fitted exactly."""
    no_full_model: str = ""
    """Why there is no full model, if the covariance was estimated on it nonetheless."""
    misfit: Sequence[str] = ()
    """The smooths whose bases do not fit."""


@dataclass(frozen=True, eq=False)
class Route(ABC):
    """Selects, calibrates and infers, on a design's rows or on a resample of them."""

    model: WorkingModel
    scope: Scope
    settings: Settings
    fitted: ClassVar[str] = "selected"
    """The model whose likelihood is reported."""
    source: ClassVar[str] = "in the selected model"
    origin: ClassVar[str] = "selected model"
    """Where means, effects and tests come from, as a phrase and as a name."""
    selects_again: ClassVar[bool] = False
    """Whether each question has a model of its own, which needs the rows."""

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.model.expansion, self.scope)

    @abstractmethod
    def select(self) -> Selection:
        """The selection alone, as the bootstrap repeats it."""

    @abstractmethod
    def estimate(self, se: str) -> Estimate:
        """The selection, with standard errors of this kind."""

    @abstractmethod
    def inference(self, normal: Normal, se: str, known: Floats | None = None) -> Answers:
        """What answers questions about means, effects and tests, given the estimate.

        `known` is the θ of those answers, with a row for each table, if a file has kept it.
        """

    @property
    def _lines_first(self) -> WorkingModel:
        """The tests need each smooth's line apart, as the selection of whole terms has it."""
        if self.scope.whole:
            return self.model
        return replace(self.model, expansion=self.model.expansion.lines_first())

    def _theta_of(self, normal: Normal) -> Floats | None:
        """The estimate's θ, to spare REML. Under a link the equations may have several solutions,
        and only retracing the fit's steps is sure to reach its own."""
        return None if self.model.design.family.reweighted else normal.theta


class RefitRoute(Route):
    """The columns of `settings.model`, with no penalty and their own estimate of the covariance."""

    def select(self) -> Selection:
        return self.estimate("model")

    def estimate(self, se: str) -> Estimate:
        refit = self._refit(self.model, se, None)
        return Estimate(Path.of_refit(refit.normal.mean), refit.notes, refit.normal)

    def inference(self, normal: Normal, se: str, known: Floats | None = None) -> Answers:
        return self._refit(
            self._lines_first, se, self._theta_of(normal) if known is None else known
        )

    def _refit(self, model: WorkingModel, se: str, theta: Floats | None) -> Unpenalised | Pooled:
        support = np.flatnonzero(np.asarray(self.settings.model))
        return unpenalised(model, se, support, theta, sparse=self.settings.wide)


def path_notes(path: Path) -> list[Note]:
    if path.converged.all():
        return []
    where = "at the chosen λ" if not path.converged[path.best] else "elsewhere on the path"
    finding = (
        f"The iteration did not converge for {(~path.converged).sum()} value(s) of λ, {where}."
    )
    remedy = "See path['converged'], and remove nearly collinear terms or raise zero_below."
    return [Note("path_unconverged", finding, remedy, ConvergenceWarning)]


def solved_exactly(
    path: Path, near: WorkingModel, theta: Floats, active: Bools
) -> tuple[Path, Solved]:
    """Under a link, a path lies on one linearisation. This carries its best point to the estimating
    equations of the `active` columns. What a penalty moves the estimate by is kept."""
    support = np.flatnonzero(active)
    try:
        solved = solve_model(near, support, theta, path.estimate)
    except DivergenceError:
        finding = (
            "The selected model's estimating equations did not converge, so its coefficients are "
            "one step from the full model's. Means, effects and tests are not affected."
        )
        return path, Solved(
            near,
            near.regression(support),
            theta,
            [Note("one_step", finding, category=ConvergenceWarning)],
        )
    before, after = (r.solve(theta) for r in (near.regression(support), solved.regression))
    estimate = path.estimate.copy()
    estimate[support] += after.coefficients - before.coefficients
    return path.with_estimate(estimate), solved
