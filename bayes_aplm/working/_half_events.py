"""Firth's adjustment adds about half an event for each column, which raises every mean.

Where that exceeds a standard error, the intercept is estimated again without it, and the other
coefficients stay (Puhr et al. 2017).
"""

import numpy as np
from scipy import optimize

from bayes_aplm.core._types import Floats
from bayes_aplm.working._model import WorkingModel

_MOST_SHIFT = 50.0


def rarer_outcome(model: WorkingModel) -> float:
    """The number of events, or of non-events if those are fewer."""
    events = float((model.y * model.trials).sum())
    if not model.design.family.is_share:
        return events
    return min(events, float(((1 - model.y) * model.trials).sum()))


def half_events_matter(model: WorkingModel, columns: int) -> bool:
    """Whether the half events of so many columns exceed the root of the real ones."""
    family = model.design.family
    if not (family.discrete and family.reduces_bias and model.design.intercept):
        return False
    return 0 < 4 * rarer_outcome(model) < columns**2


def intercept_shift(model: WorkingModel, eta: Floats) -> float:
    """What must be added to η for the fitted means to add up to the events."""
    sampling, family = model.grouping.clusters.sampling, model.design.family
    weights = model.trials * (np.ones(len(eta)) if sampling is None else sampling)

    def excess(shift: float) -> float:
        means = family.mean(np.clip(eta + model.offset + shift, *family.limits))
        return float(weights @ (means - model.y))

    if not excess(-_MOST_SHIFT) < 0 < excess(_MOST_SHIFT):  # the rows are separated completely
        return 0.0
    return optimize.brentq(excess, -_MOST_SHIFT, _MOST_SHIFT, xtol=1e-10)
