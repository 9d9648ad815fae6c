"""Whether the answer depends on the covariance. Under a right mean it would, only by chance."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._thresholds import LEVEL_OF_CHECK
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance import _AUTOMATIC
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._estimands import Contrast
from bayes_aplm.design.table._unequal import sampling_varies
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist.assumptions._finding import (
    Finding,
    Targets,
    at_most,
    score_p,
    unchecked,
)
from bayes_aplm.frequentist.inference._unpenalised import Unpenalised
from bayes_aplm.results._contrasts import WITHIN_REMEDY
from bayes_aplm.results._report import and_list
from bayes_aplm.working._criteria import sound_fits
from bayes_aplm.working._model import WorkingModel, bind
from bayes_aplm.working._reweighting import solve_model

_COMMON = "independence", "exchangeable", "ar1"
_NEARLY_AS_WELL = 6.0
"""In BIC."""


class _Rival(NamedTuple):
    name: str
    model: WorkingModel
    shifts: Floats
    """Each unit's part (units, effects) in the distance from the estimates in use."""


def covariance(source: Unpenalised, used: Covariance, targets: Targets, dropout: bool) -> Finding:
    """A robust Hausman test against each rival. The gap must also exceed a standard error."""
    design, support = source.expansion.design, source.regression.support
    if design.schedule.largest == 1:
        return Finding(False, "Each subject has one row, so there is no covariance to choose.")
    if sampling_varies(design.rows.clusters):
        return Finding(False, "These sampling weights allow no covariance but independence.")
    if not targets.labels:
        return unchecked("no variable is selected. Name one as focus.")
    fits = sound_fits(source.model, {name: kind() for name, kind in _AUTOMATIC.items()}, support)[0]
    best = min(fits, key=lambda name: round(fits[name].bic, 3), default="")
    own, rivals = _influences(source, source.model, source.point.full.theta, targets), []
    for name, (bic, theta) in fits.items():
        if _AUTOMATIC[name]() != used and (
            name in _COMMON or bic < fits[best].bic + _NEARLY_AS_WELL
        ):
            model = replace(source.model, structure=bind(_AUTOMATIC[name](), design))
            rivals.append(_Rival(name, model, _influences(source, model, theta, targets) - own))
    if not rivals:
        return unchecked("no other covariance can be fitted to these data.")
    shifts = np.stack([rival.shifts for rival in rivals], axis=1)
    errors = np.sqrt(np.diag(source.normal.spread(Contrast(targets.rows))))
    gaps = np.abs(shifts.sum(axis=0)) / np.maximum(errors, 1e-150)
    clear = gaps * ((gaps > 1) & (score_p(shifts) * gaps.size < LEVEL_OF_CHECK))
    if not clear.any():
        names = and_list(repr(rival.name) for rival in rivals)
        return Finding(False, f"Under {names}, no effect moves {at_most(gaps.max())}")
    k = int(np.argmax(clear.max(axis=0)))
    others = [f"{_estimate(source, r, targets, k):.3g} under {r.name!r}" for r in rivals]
    remedy = _remedy(best, dropout, design.family.has_likelihood)
    if targets.has_mean[k] and not dropout and not used._orderless:
        remedy = f"So this is not the estimate within {design.noun[1]}. {WITHIN_REMEDY}"
    elif targets.has_mean[k] and not dropout:
        remedy = (
            f"This is the estimate within {design.noun[1]}. Serial covariances lean on changes "
            "between neighbouring visits instead, so the effect may take time. Try the covariate's "
            "earlier values as terms."
        )
    return Finding(
        True,
        f"The effect of {targets.labels[k]} depends on the covariance, by up to "
        f"{clear.max():.1f} standard errors. It is {targets.rows[k] @ source.normal.mean:.3g} "
        f"here{targets.scale}, but {and_list(others)}. {remedy}",
    )


def _influences(
    source: Unpenalised, model: WorkingModel, theta: Floats, targets: Targets
) -> Floats:
    """Each unit's part in one scoring step under a structure, from the estimate in use."""
    at = source.regression.columns
    columns = np.column_stack([model.matrix[:, at], model.residuals(source.normal.mean)])
    white = model.whiten(theta, columns)
    loadings = np.linalg.solve(white[:, :-1].T @ white[:, :-1], targets.rows[:, at].T)
    return model.grouping.units.sums(white[:, :-1] @ loadings * white[:, -1:])


def _estimate(source: Unpenalised, rival: _Rival, targets: Targets, k: int) -> float:
    """A watched effect under a rival. One scoring step is exact without a link, and with one it
    stands in if the equations have no root."""
    if source.expansion.design.family.reweighted:
        with suppress(APLMError):
            _, regression, theta, *_ = solve_model(rival.model, source.regression.support)
            return float(targets.rows[k, regression.columns] @ regression.solve(theta).coefficients)
    return float(targets.rows[k] @ source.normal.mean + rival.shifts[:, k].sum())


def _remedy(best: str, dropout: bool, has_likelihood: bool) -> str:
    if dropout and has_likelihood:
        return f"Dropout can cause that. Rely on the structure that fits best, which is {best!r}."
    if dropout:
        return "Dropout can cause that, and then no working covariance is right."
    return (
        "So the mean lacks something, such as a covariate's earlier values, or fixed_effects. "
        'Add it. Without it, only covariance="independence" estimates how the mean differs between '
        "rows with different covariates; the others lean on changes within subjects."
    )
