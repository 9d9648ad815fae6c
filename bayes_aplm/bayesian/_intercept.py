"""The overall level of a posterior under a link, where its tails and the link's curvature meet."""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from bayes_aplm.core._notes import Note
from bayes_aplm.core._thresholds import HEAVY_TAILS
from bayes_aplm.response._links import LOG
from bayes_aplm.results._uncertainty import Draws
from bayes_aplm.working._model import WorkingModel

_MOST_CELLS = 1_000_000
_MOST_SHIFT = 2.0


def with_heavy_tails(model: WorkingModel, draws: Draws) -> tuple[Draws, list[Note]]:
    """The draws, marked and with a warning if a log link lets their tails carry off every mean.

    With few independent units the level has tails like Student's, whose exponential has no mean.
    """
    if model.design.family.link_function is not LOG:
        return draws, []
    # To first order, this is the logarithm of the rows' average mean.
    shares = model.means(np.median(draws.coefficients, axis=0))
    level = draws.coefficients @ np.average(model.matrix[:, :-1], axis=0, weights=shares)
    if special.logsumexp(level - np.median(level), b=1 / len(level)) < np.log(HEAVY_TAILS):
        return draws, []
    finding = (
        f"With {model.design.n_units:,} {model.design.unit_noun} the overall level is so uncertain "
        "that a few draws would decide a posterior mean. So on the scale of the response, the "
        "posterior's estimate of a mean or a difference is its median, and se comes from the width "
        "of the 95% interval."
    )
    return replace(draws, heavy_tails=True), [Note("heavy_tails", finding)]


def with_shifted_intercept(model: WorkingModel, draws: Draws) -> tuple[Draws, list[Note]]:
    """Under a link, the draws with one constant added to their intercept.

    The working regression misses the link's curvature, and has Firth's half events. With rare
    events both raise every mean. The constant gives the intercept's own estimating equation the
    same average over the draws as its linearisation has; under heavy tails, the same median.
    """
    if model.linearisation is None or not model.design.intercept:
        return draws, []
    (response, root, slope), family = model.linearisation, model.design.family
    weights, columns = root**2 / slope, model.matrix[:, :-1]
    target = weights @ model.y - root**2 @ (response - columns @ draws.mean)
    some = draws.some(int(np.clip(_MOST_CELLS // len(root), 10, 200)))[1]
    eta = (some - some.mean(axis=0) + draws.mean) @ columns.T + model.offset

    def excess(shift: float) -> float:
        totals = family.mean(eta + shift) @ weights
        return float((np.median(totals) if draws.heavy_tails else totals.mean()) - target)

    if not excess(-_MOST_SHIFT) < 0 < excess(_MOST_SHIFT):
        finding = (
            "The posterior lies so far from the full model that its normal likelihood fails there, "
            "and no intercept gives it the data's overall mean."
        )
        return draws, [Note("unshifted_intercept", finding, "Rely on the fit's means.")]
    coefficients = draws.coefficients.copy()
    coefficients[:, 0] += optimize.brentq(excess, -_MOST_SHIFT, _MOST_SHIFT, xtol=1e-5)
    return replace(draws, coefficients=coefficients), []
