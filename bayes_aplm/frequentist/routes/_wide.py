"""Selection among so many candidates that the full model is never fitted.

The covariance is estimated on the terms in the model, a path is searched under it, and the two
steps alternate until the selection repeats. No matrix has a row and a column for each candidate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_aplm.core._notes import Note
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._blocks import recode
from bayes_aplm.errors import ConvergenceWarning, DataError
from bayes_aplm.frequentist._misfit import misfit_smooths
from bayes_aplm.frequentist.inference._unpenalised import Answers, Unpenalised
from bayes_aplm.frequentist.paths._path import Path
from bayes_aplm.frequentist.paths._scores import Scores, scores_at
from bayes_aplm.frequentist.paths._screening import Candidates, subject_budget, whitened_blocks
from bayes_aplm.frequentist.routes._criteria import judged
from bayes_aplm.frequentist.routes._double_selection import DoubleSelection
from bayes_aplm.frequentist.routes._route import Estimate, Route, Selection, path_notes
from bayes_aplm.results._uncertainty import Normal
from bayes_aplm.working._deviance import for_selection
from bayes_aplm.working._leverage import describe_full_leverage
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reweighting import solve_model

_MOST_ROUNDS = 10


@dataclass(frozen=True, eq=False)
class _Search(Selection):
    models: Bools
    """The blocks at each λ."""
    theta: Floats
    """By REML on the best of them."""
    scores: Callable[[Bools], Scores]
    """The evidence on each block beside some model."""


class WideRoute(Route):
    """Calibration is by scores, and inference by double selection."""

    source, origin = "by double selection", "double selection"
    selects_again = True

    def select(self) -> _Search:
        """Alternate REML and the path, starting from the kept terms alone."""
        model, settings, units = self.model, self.settings, self.model.grouping.units
        fixed = ~self.blocks.open & (self.blocks.sizes > 0)
        coded = recode(self.blocks, model.matrix).applied(model.matrix)
        if 2 * self.blocks.sizes @ fixed > len(coded):
            raise DataError(
                "The terms in keep have more columns than half the rows. Keep fewer. "
                "Those of a focus are kept too."
            )
        budget = subject_budget(model, self.blocks)
        chosen, seen, notes = fixed, list[bytes](), list[Note]()
        for _ in tracked(range(_MOST_ROUNDS), "Selecting"):
            solved = solve_model(self.model, self.blocks.columns_of(chosen))
            near, remarks = for_selection(solved, self.blocks)
            coded[:, -1] = near.model.matrix[:, -1]
            white = whitened_blocks(near.model, coded, solved.theta)
            candidates = Candidates(white[:-1], self.blocks, fixed, self.blocks.open, budget)
            beside = partial(
                scores_at, candidates, response=white[-1], units=units, theta=solved.theta
            )
            factors = np.ones(len(chosen)) if settings.trust else beside(chosen).calibration.factors
            lams, models, scores, converged = candidates.search(
                white[-1],
                factors,
                settings.derivative,
                settings.grid,
                settings.multipliers(self.blocks),
            )
            if not np.isfinite(scores).any():
                raise DataError(
                    f"At λ = {lams[-1]:g} the penalty keeps more columns than the data can tell "
                    "apart. Raise lam, or leave it out to search the whole path."
                )
            seen.append(chosen.tobytes())
            chosen = models[Path.least(scores)]
            if chosen.tobytes() in seen:
                break
        if chosen.tobytes() != seen[-1]:
            solved = solve_model(self.model, self.blocks.columns_of(chosen))
            finding = (
                "Estimating the covariance and selecting did not settle on one model, so some term "
                "is on the edge of selection. The last model is reported."
            )
            notes.append(Note("unsettled_selection", finding, category=ConvergenceWarning))
        if self.blocks.sizes @ (chosen & ~fixed) > 0.8 * candidates.most:
            finding = (
                "The selected model has nearly half as many columns as there are rows, which is "
                "the most that the search allows. The selection is unreliable."
            )
            notes.append(Note("full_selection", finding))
        refits = self._refits(solved.model, models, solved.theta)
        deviance = scores - (models & ~fixed) @ (candidates.charges * factors**2)
        path = Path(lams, refits, 1.0 * models @ self.blocks.sizes, scores, converged, deviance)
        path = judged(self, path, solved.theta, factors)
        if (models[path.best] != chosen).any():
            solved = solve_model(self.model, self.blocks.columns_of(models[path.best]))
            path = replace(path, coefficients=self._refits(solved.model, models, solved.theta))
        notes += [*solved.notes, *remarks, *path_notes(path)]
        return _Search(path, notes, models, solved.theta, beside)

    def estimate(self, se: str) -> Estimate:
        found = self.select()
        chosen, expansion = found.models[found.path.best], self.model.expansion
        selected = Unpenalised(self.model, se, self.blocks.columns_of(chosen), found.theta)
        fitted, scores = (expansion, selected.regression, selected.point.full), found.scores(chosen)
        estimate = Estimate(found.path, found.notes, selected.normal, statistics=scores.statistics)
        estimate = replace(
            estimate,
            unseen=describe_full_leverage(*fitted, selected.unseen),
            misfit=misfit_smooths(*fitted),
        )
        if self.settings.trust:
            return estimate
        statistics = scores.statistics / scores.calibration.factors**2
        return replace(estimate, calibration=scores.calibration, statistics=statistics)

    def inference(self, normal: Normal, se: str, known: Floats | None = None) -> Answers:
        return DoubleSelection(self.model, self.blocks, normal, se)

    def _refits(self, near: WorkingModel, models: Bools, theta: Floats) -> Floats:
        """Each model's coefficients (·, width) by generalised least squares."""
        used = np.repeat(models, self.blocks.sizes, axis=1)
        at, out = np.flatnonzero(used.any(axis=0)), np.zeros(used.shape)
        white = near.whiten(theta, near.matrix[:, np.append(at, -1)])
        gram = white.T @ white
        for k, own in enumerate(map(np.flatnonzero, used[:, at])):
            if k and (used[k] == used[k - 1]).all():
                out[k] = out[k - 1]
            else:
                out[k, at[own]] = np.linalg.lstsq(gram[np.ix_(own, own)], gram[own, -1])[0]
        return out
