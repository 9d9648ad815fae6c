"""A posterior under a log link whose overall level is too uncertain to have a useful mean."""

from dataclasses import replace

import numpy as np
from scipy import special

from bayes_aplm.core._notes import Note
from bayes_aplm.core._thresholds import HEAVY_TAILS
from bayes_aplm.response._links import LOG
from bayes_aplm.results._uncertainty import Draws
from bayes_aplm.working._model import WorkingModel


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
