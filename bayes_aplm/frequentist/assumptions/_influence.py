"""Extreme residuals, and single subjects who move an effect."""

import numpy as np
from scipy import special

from bayes_aplm.frequentist.assumptions._finding import LEVEL_OF_CHECK, Finding, Watched, at_most
from bayes_aplm.frequentist.inference._unpenalised import Unpenalised
from bayes_aplm.response._families import Generalised
from bayes_aplm.results._report import and_list, label_text
from bayes_aplm.working._sandwich import Corrected

EXTREME = 6.0
"""In standard deviations."""
_REMEDY = (
    "Check those rows. Correct an error; else fit again without them, and report both results."
)


def influence(source: Unpenalised, watched: Watched) -> Finding:
    parts = (
        [_residuals(source), _movers(source, watched)] if watched.labels else [_residuals(source)]
    )
    if concerns := [part.text for part in parts if part.concern]:
        return Finding(True, " ".join([*concerns, _REMEDY]))
    return Finding(False, " ".join(part.text for part in parts))


def _residuals(source: Unpenalised) -> Finding:
    """Whitened ones, or under a link deviance residuals, each against the spread of the rest."""
    model, design, regression = source.model, source.expansion.design, source.regression
    mean, theta, clusters = source.normal.mean, source.point.full.theta, design.rows.clusters
    if isinstance(design.family, Generalised):
        squares = own = model.trials * design.family.deviance(model.y, model.means(mean))
    else:
        squares = model.whiten(theta, model.residuals(mean)[:, None])[:, 0] ** 2
        own = model.residuals(mean) ** 2
    rest = (squares.sum() - squares) / max(regression.rows - regression.width - 1, 1)
    sizes = np.sqrt(np.abs(squares) / np.maximum(rest, 1 if design.family.discrete else 1e-12))
    text = f"The largest residual is {sizes.max():.1f} standard deviations"
    if sizes.max() <= EXTREME:
        return Finding(False, f"{text}.")
    # Whitening passes a wild value on to the rows after it.
    subject = clusters.membership[np.argmax(sizes)]
    first, last = clusters.starts[subject : subject + 2]
    row = first + np.argmax(own[first:last])
    when = f" at {design.time} {design.time_label(clusters.time[row])}" if design.time else ""
    observed = (model.y * model.trials)[row]
    text += (
        f": {design.cluster_label} {label_text(clusters.labels[subject])} has {design.response} "
        f"{observed:.4g}{when}, where {(model.means(mean) * model.trials)[row]:.4g} is expected."
    )
    order = np.argsort(-sizes)[: (sizes > EXTREME).sum()]
    if others := [k for k in dict.fromkeys(clusters.membership[order]) if k != subject]:
        names = and_list(map(label_text, clusters.labels[others]))
        text += f" There are residuals beyond {EXTREME:g} for {design.cluster_label} {names} too."
    return Finding(True, text)


def _movers(source: Unpenalised, watched: Watched) -> Finding:
    """A unit must move an effect by an error or more, and by more than chance explains.

    The error is the one without that unit. With few units, any of them may move it that far.
    """
    regression, design = source.regression, source.expansion.design
    corrected = source.small
    if not isinstance(corrected, Corrected):
        corrected = Corrected(regression, source.point)
    rows = watched.rows[:, regression.columns]
    moves, variances, parts = corrected.departures(rows)
    counts = variances > 1e-8 * ((rows @ source.point.bread) * rows).sum(axis=1)
    ratios = counts * moves**2 / np.maximum(variances, 1e-300)
    freedom = np.maximum(counts.sum(axis=0) - 1, 1)
    others = np.maximum(ratios.sum(axis=0) - ratios, 1e-300) / freedom
    p = special.fdtrc(1, freedom, ratios / others) * counts.sum()
    errors = counts * np.abs(moves) / np.sqrt(np.maximum(parts.sum(axis=0) - parts, 1e-300))
    found = errors * ((errors >= 1) & (p < LEVEL_OF_CHECK))
    who = design.schedule.nested_in or design.cluster_label
    if not found.any():
        kind = "unit" if design.n_outer else "subject"
        return Finding(False, f"No {kind} moves an effect {at_most(errors.max())}")
    i, k = np.unravel_index(np.argmax(found), found.shape)
    estimate, labels = watched.rows[k] @ source.normal.mean, regression.units.labels
    text = (
        f"Without {who} {label_text(labels[i])}, the effect of {watched.labels[k]} goes from "
        f"{estimate:.3g} to about {estimate - moves[i, k]:.3g}{watched.scale}, which is "
        f"{found[i, k]:.1f} standard errors."
    )
    if rest := [j for j in np.flatnonzero(found.any(axis=1)) if j != i]:
        text += f" An effect also moves without {who} {and_list(map(label_text, labels[rest]))}."
    return Finding(True, text)
