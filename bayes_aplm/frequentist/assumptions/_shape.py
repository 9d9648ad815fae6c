"""Whether the response suits its family: skew, spread against the mean, and impossible means."""

import numpy as np
import pandas as pd

from bayes_aplm.core._thresholds import LEVEL_OF_CHECK
from bayes_aplm.core._types import Floats
from bayes_aplm.design._design import Design
from bayes_aplm.frequentist.assumptions._finding import Finding, score_p
from bayes_aplm.working._link_checks import Fitted

_SKEWED, _UNEQUAL = 1.0, 1.5
_SMALL_COUNT = 5
_TAIL = 0.005
"""The share at each end that is pulled in, since single wild values are the check of influence."""


def shape(fitted: Fitted) -> Finding:
    model, theta, coefficients = fitted
    design, structure, means = model.design, model.structure, model.means(coefficients)
    values = len(np.unique(model.y))
    if values == 2 and design.family.reweighted:
        return Finding(False, "The response has two values, so its spread follows from its mean.")
    variances = structure.variances(theta, design.rows.clusters)
    residuals = model.pearson(coefficients) / np.sqrt(variances)
    low = np.quantile(residuals, _TAIL, method="higher")
    tamed = np.clip(residuals, low, np.quantile(residuals, 1 - _TAIL, method="lower"))
    ratio, p = _spread(fitted, tamed, means)
    spread = (
        f"The residuals' spread is {ratio:.2f} times as large in the top third of the means as in "
        f"the bottom third{', given the family' if design.family.reweighted else ''}."
    )
    concerns = [spread] if max(ratio, 1 / ratio) > _UNEQUAL and p < LEVEL_OF_CHECK else []
    if design.family.reweighted:
        return (
            Finding(True, f"{spread} {_variance(design, ratio)}")
            if concerns
            else Finding(False, spread)
        )
    skew = f"The residuals have a skew of {_skew(residuals):.1f}."
    # A subject's rows may be so alike that they count as one.
    if abs(_skew(tamed)) > max(_SKEWED, 2.6 * np.sqrt(6 / design.n_clusters)):
        concerns.insert(0, skew)
    if values == 2:
        concerns = ["The response has only two values."]
    elif model.y.min() >= 0 and (share := (means < 0).mean()) > 0.01:
        concerns.append(f"The response is never below 0, yet {share:.0%} of the fitted means are.")
    if not concerns:
        large = abs(_skew(residuals)) > _SKEWED or max(ratio, 1 / ratio) > _UNEQUAL
        chance = " Chance, or a few extreme values, can explain that." if large else ""
        return Finding(False, f"{skew} {spread}{chance}")
    return Finding(True, " ".join([*concerns, _transform(design, _skew(tamed), ratio)]))


def _skew(values: Floats) -> float:
    return float(((values - values.mean()) ** 3).mean() / values.std() ** 3)


def _spread(fitted: Fitted, residuals: Floats, means: Floats) -> tuple[float, float]:
    """The ratio of root mean squares between the outer thirds of the means, and its p-value."""
    ranks = pd.Series(means / np.abs(means).max()).round(10).rank().to_numpy() - 0.5
    top, bottom = ranks > len(ranks) * 2 / 3, ranks < len(ranks) / 3
    if not (top.any() and bottom.any()):
        return 1.0, 1.0
    squares = residuals**2
    weights = top / top.sum() - bottom / bottom.sum()
    scores = fitted.model.grouping.units.sums(weights * (squares - squares[top | bottom].mean()))
    ratio = np.sqrt(max(squares[top].mean(), 1e-12) / max(squares[bottom].mean(), 1e-12))
    return float(ratio), float(score_p(scores))


def _transform(design: Design, skew: float, ratio: float) -> str:
    """The remedy for a Gaussian response."""
    y, name = design.rows.y, design.response
    if len(np.unique(y)) == 2:
        return 'Pass family="binomial".'
    log_harms = ratio < (1 if skew < 0 else 1 / _UNEQUAL)  # it widens the spread of low values
    if y.min() < 0 or not design.encoder.terms.response.is_column or log_harms:
        return (
            "Means are still means, and robust errors allow for this in a large study. A transform "
            "of the response, or variance_by=, may give sharper and more typical results."
        )
    count = y.min() <= _SMALL_COUNT and (y == np.round(y)).all()
    start = 'If it is a count, pass family="negative_binomial". Else' if count else "So"
    if y.min() == 0:
        return f"{start} try sqrt({name}) as the response, or rely on robust errors."
    return f'{start} use log({name}) as the response, or family="gamma", and report ratios.'


def _variance(design: Design, ratio: float) -> str:
    """The remedy under a link."""
    if other := design.family.if_overdispersed if ratio > 1 else design.family.if_underdispersed:
        return f'Some rows then weigh too much. Pass family="{other}".'
    return (
        "Robust errors allow for that in a large study. variance_by= or weights= may give sharper "
        "results."
    )
