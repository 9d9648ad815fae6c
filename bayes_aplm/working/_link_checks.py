"""The checks that only a model with a link needs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats
from bayes_aplm.response._links import LOGIT
from bayes_aplm.working._full_model import why_no_full_model
from bayes_aplm.working._half_events import half_events_matter, rarer_outcome
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._separation import ONE_OUTCOME, at_the_edge, cells_without_events, name_rows


class Fitted(NamedTuple):
    """An estimate, with its working model."""

    model: WorkingModel
    theta: Floats
    """The parameters of the working covariance."""
    coefficients: Floats


def link_notes(fitted: Fitted) -> list[Note]:
    if not fitted.model.design.family.reweighted:
        return []
    checks = _impossible_correlation, _empty_cells, _few_events
    return [note for check in checks for note in check(fitted)]


def _impossible_correlation(fitted: Fitted) -> Iterator[Note]:
    """Two binary rows correlate by at most the root of their smaller odds over the larger."""
    model, theta, coefficients = fitted
    family, structure, clusters = model.design.family, model.structure, model.grouping.clusters
    later = np.flatnonzero(clusters.follows)
    if not family.is_share or model.design.rows.trials is not None or not len(later):
        return
    odds, spread = LOGIT(model.means(coefficients)), np.sqrt(structure.variances(theta, clusters))
    shared = structure.entries(theta, clusters, later, later - 1)
    correlation = shared / (spread[later] * spread[later - 1])
    reach = np.abs(odds[later] - np.sign(correlation) * odds[later - 1])
    if (share := (np.abs(correlation) > np.exp(-reach / 2)).mean()) > 0.5:
        finding = (
            f"For {share:.0%} of neighbouring rows, the working correlation is beyond what two "
            "binary values with their means can have."
        )
        remedy = (
            "It is still a valid working covariance, but not the true one: rely on robust errors, "
            "or use covariance='independence'."
        )
        yield Note("impossible_correlation", finding, remedy)


def _empty_cells(fitted: Fitted) -> Iterator[Note]:
    model, family = fitted.model, fitted.model.design.family
    if not (family.discrete and family.reduces_bias):
        return
    edge = at_the_edge(model, means := model.means(fitted.coefficients))
    separated = family.is_share and (means[model.y > 0].min() > means[model.y < 1].max())
    if separated:
        finding = (
            "The terms tell the events from the rest without a single error, so the estimates are "
            "set by bias reduction alone, and their size means nothing."
        )
        remedy = (
            "Check whether the response was computed from a predictor, and if so remove that "
            "predictor."
        )
        yield Note("complete_separation", finding, remedy)
    if (cells := cells_without_events(model)) or edge.any():
        finding = (
            "The response has {}. Bias reduction keeps the estimates there finite, but they "
            "are set by that adjustment, and only the side of an interval nearer to no effect is "
            "informative."
        )
        named = finding.format(cells or name_rows(model, edge))
        yield Note("empty_cells", finding.format(ONE_OUTCOME), category=None, named=named)


def _few_events(fitted: Fitted) -> Iterator[Note]:
    model = fitted.model
    columns = model.expansion.width
    if why_no_full_model(model.expansion):
        columns = int(np.count_nonzero(fitted.coefficients))
    if half_events_matter(model, columns):
        finding = (
            f"The rarer outcome occurs {rarer_outcome(model):,.0f} times, and the model has "
            f"{columns:,} columns. Bias reduction would add about half of one for each column, so "
            "the intercept is estimated again without it."
        )
        yield Note("few_events", finding, category=None)
