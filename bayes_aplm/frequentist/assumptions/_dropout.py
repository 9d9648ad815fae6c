"""Whether leaving the study depends on the last response."""

import numpy as np

from bayes_aplm.core._thresholds import LEVEL_OF_CHECK
from bayes_aplm.core._types import Floats
from bayes_aplm.design.table._unequal import sampling_varies
from bayes_aplm.frequentist.assumptions._finding import Finding, score_p, unchecked
from bayes_aplm.results._report import p_text
from bayes_aplm.working._link_checks import Fitted

_REMEDY = (
    "Robust errors then do not rescue a wrong covariance: use the one that fits best, as "
    'covariance="auto" does. No data can show whether leaving also depends on the values that were '
    "never seen."
)
_WEIGHTS = (
    "Estimating equations assume that it does not, and no covariance mends that, so later means "
    "may be biased. Weight each row by the inverse of its chance of still being in the study, with "
    "sampling_weights=. The guide shows how."
)
_WEIGHTED = "The sampling weights allow for that, if they are the inverse chances of staying."


def dropout(fitted: Fitted) -> Finding:
    """A score test of whether a row is its subject's last, on its residual, within each visit."""
    model, design, clusters = fitted.model, fitted.model.design, fitted.model.grouping.clusters
    if design.time is None:
        return unchecked("without time=, it is not known who left early.")
    visit = clusters.visit
    if design.schedule.shared_times:
        visit = np.searchsorted(design.schedule.shared_times, clusters.time)

    def centred(values: Floats) -> Floats:
        return values - (np.bincount(visit, values) / np.maximum(np.bincount(visit), 1))[visit]

    leaves = centred(1.0 * np.append(~clusters.follows[1:], True))
    if not leaves.any():
        return Finding(False, "No subject leaves early.")
    residuals = centred(model.pearson(fitted.coefficients))
    residuals = centred(np.clip(residuals / residuals.std(), -3, 3))
    p = float(score_p(model.grouping.units.sums(leaves * residuals)))
    gap = leaves @ residuals / (leaves @ leaves)
    text = (
        f"At their last visit, those who leave lie {abs(gap):.2f} standard deviations "
        f"{'above' if gap > 0 else 'below'} those who stay ({p_text(p)})."
    )
    if p >= LEVEL_OF_CHECK:
        return Finding(False, text)
    if sampling_varies(clusters):
        return Finding(False, f"{text} {_WEIGHTED}")
    remedy = _REMEDY if design.family.has_likelihood else _WEIGHTS
    return Finding(True, f"Leaving depends on the response. {text} {remedy}")
