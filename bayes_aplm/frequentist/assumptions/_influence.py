"""Extreme residuals, and single subjects who move an effect or turn the selection."""

from contextlib import suppress

import numpy as np
from scipy import special

from bayes_aplm.core._thresholds import EXTREME_RESIDUAL, LEVEL_OF_CHECK
from bayes_aplm.core._types import Bools
from bayes_aplm.design._estimands import Contrast
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist.assumptions._finding import (
    MOST_REFITS,
    Finding,
    Targets,
    at_most,
    unit_name,
    without,
)
from bayes_aplm.frequentist.assumptions._selection import turning_selection
from bayes_aplm.frequentist.inference._unpenalised import Unpenalised
from bayes_aplm.frequentist.routes._route import Route
from bayes_aplm.results._report import and_list, label_text
from bayes_aplm.working._sandwich import Corrected

_REMEDY = (
    "Check those rows. Correct an error; else fit again without them, and report both results."
)


def influence(source: Unpenalised, targets: Targets, route: Route, chosen: Bools) -> Finding:
    """The checks of residuals, of the watched effects and of the selection, as one finding.

    `chosen` says which of the route's blocks are selected.
    """
    parts = [_residuals(source)]
    if targets.labels:
        parts.append(_movers(source, targets))
    if route.settings.selects and route.model.design.imputation is None:
        parts.append(turning_selection(source, route, chosen))
    if concerns := [part for part in parts if part.concern]:
        text = " ".join([*(part.text for part in concerns), "assumptions() names them.", _REMEDY])
        return Finding(True, text, named=" ".join([*(part.named for part in concerns), _REMEDY]))
    return Finding(False, " ".join(part.text for part in parts))


def _residuals(source: Unpenalised) -> Finding:
    """Whitened ones, or under a link deviance residuals, each against the spread of the rest."""
    model, design, regression = source.model, source.expansion.design, source.regression
    mean, theta, clusters = source.normal.mean, source.point.full.theta, design.rows.clusters
    if not design.family.has_likelihood:
        squares = own = model.trials * design.family.deviance(model.y, model.means(mean))
    else:
        squares = model.whiten(theta, model.residuals(mean)[:, None])[:, 0] ** 2
        own = model.residuals(mean) ** 2
    rest = (squares.sum() - squares) / max(regression.rows - regression.width - 1, 1)
    sizes = np.sqrt(np.abs(squares) / np.maximum(rest, 1 if design.family.discrete else 1e-12))
    text = f"The largest residual is {sizes.max():.1f} standard deviations"
    if sizes.max() <= EXTREME_RESIDUAL:
        return Finding(False, f"{text}.")
    # Whitening passes a wild value on to the rows after it.
    subject = clusters.membership[np.argmax(sizes)]
    first, last = clusters.starts[subject : subject + 2]
    row = first + np.argmax(own[first:last])
    when = f" at {design.time} {design.time_label(clusters.time[row])}" if design.time else ""
    observed = (model.y * model.trials)[row]
    named = (
        f"{text}: {design.cluster_label} {label_text(clusters.labels[subject])} has "
        f"{design.response} {observed:.4g}{when}, where "
        f"{(model.means(mean) * model.trials)[row]:.4g} is expected."
    )
    order = np.argsort(-sizes)[: (sizes > EXTREME_RESIDUAL).sum()]
    if others := [k for k in dict.fromkeys(clusters.membership[order]) if k != subject]:
        names = and_list(map(label_text, clusters.labels[others]))
        who = f"{design.cluster_label} {names}"
        named += f" There are residuals beyond {EXTREME_RESIDUAL:g} for {who} too."
    many = f"There are residuals beyond {EXTREME_RESIDUAL:g} for {1 + len(others):,} of the"
    return Finding(True, f"{text}. {many} {design.noun[1]}.", named=named)


def _movers(source: Unpenalised, targets: Targets) -> Finding:
    """A unit must move an effect by an error or more, and by more than chance explains.

    With few units, any of them may move it that far. One step with V held finds the suspects. The
    figures come from fitting again without each, since V and the others' residuals change too.
    """
    regression, design = source.regression, source.expansion.design
    corrected = source.small
    if not isinstance(corrected, Corrected):
        corrected = Corrected(regression, source.point)
    rows = targets.rows[:, regression.columns]
    moves, variances, parts = corrected.departures(rows)
    counts = variances > 1e-8 * ((rows @ source.point.bread) * rows).sum(axis=1)
    ratios = counts * moves**2 / np.maximum(variances, 1e-300)
    freedom = np.maximum(counts.sum(axis=0) - 1, 1)
    others = np.maximum(ratios.sum(axis=0) - ratios, 1e-300) / freedom
    p = special.fdtrc(1, freedom, ratios / others) * counts.sum()
    errors = counts * np.abs(moves) / np.sqrt(np.maximum(parts.sum(axis=0) - parts, 1e-300))
    found = errors * ((errors >= 1) & (p < LEVEL_OF_CHECK))
    suspects = np.argsort(-found.max(axis=1))[: min(found.any(axis=1).sum(), MOST_REFITS)]
    estimates, after = targets.rows @ source.normal.mean, {}
    for unit in suspects.tolist():
        errors[unit] = 0
        with suppress(APLMError):  # some column rests on that unit, which the fit's notes say
            refit = Unpenalised(without(source.model, unit), source.se, regression.support, None)
            after[unit] = targets.rows @ refit.normal.mean
            spread = np.diag(refit.normal.spread(Contrast(targets.rows)))
            errors[unit] = np.abs(after[unit] - estimates) / np.sqrt(np.maximum(spread, 1e-300))
    confirmed = {unit: errors[unit] * (found[unit] > 0) for unit in after}
    movers = [unit for unit in after if confirmed[unit].max() >= 1]
    if not movers:
        return Finding(False, f"No {design.one_unit} moves an effect {at_most(errors.max())}")
    i, *rest = sorted(movers, key=lambda unit: -confirmed[unit].max())
    k = int(np.argmax(confirmed[i]))
    change = (
        f"the effect of {targets.labels[k]} goes from "
        f"{estimates[k]:.3g} to about {after[i][k]:.3g}{targets.scale}, which is "
        f"{errors[i, k]:.1f} standard errors."
    )
    text = f"Without one {design.one_unit}, {change}"
    named = f"Without {unit_name(source.model, i)}, {change}"
    if rest:
        names = and_list(unit_name(source.model, unit) for unit in rest)
        text += f" An effect also moves without {len(rest)} more."
        named += f" An effect also moves without {names}."
    return Finding(True, text, named=named)
