"""The choice of λ by another criterion than BIC."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm.core._outside import blaming, needs_code
from bayes_aplm.core._progress import showing
from bayes_aplm.core._types import Floats
from bayes_aplm.errors import APLMError, DataError
from bayes_aplm.frequentist.paths._path import Path
from bayes_aplm.frequentist.paths._settings import Criterion
from bayes_aplm.frequentist.routes._route import Route
from bayes_aplm.working._model import WorkingModel

_CONTRACT = "It gets the table of Fit.path, and must return one score for each row; the least wins."


def judged(route: Route, path: Path, theta: Floats, factors: Floats | float = 1.0) -> Path:
    """The path with the scores of the route's criterion.

    `factors` are the blocks' calibration, where the path's deviance does not hold it already.
    """
    criterion, blocks = route.settings.criterion, route.blocks
    if criterion.kind == "bic" or (criterion.kind == "ebic" and route.settings.wide):
        return path
    assert path.deviance is not None
    models = blocks.holding(path.coefficients)
    if criterion.kind == "aic":
        scores = path.deviance + 2 * (path.freedom + models @ (blocks.sizes * (factors**2 - 1)))
    elif criterion.kind == "ebic":
        candidates = blocks.open & (blocks.sizes > 0) & (blocks.of("linear") | blocks.whole)
        chosen, total = models[:, candidates].sum(axis=1), candidates.sum()
        log_ways = -math.log(total + 1) - special.betaln(chosen + 1, total - chosen + 1)
        scores = path.bic * (1 if blocks.whole else len(route.model.y)) + 2 * log_ways
    elif criterion.kind == "cv":
        scores = _cross_validated(route, path.lams, theta)
    else:
        scores = _own_scores(criterion, path.table(route.model.design.slopes))
    return replace(path, scores=scores)


def _cross_validated(route: Route, lams: Floats, theta: Floats) -> Floats:
    """Each λ's loss on held-out units, when the covariance and the path come from the others."""
    model, criterion = route.model, route.settings.criterion
    settings, total = replace(route.settings, grid=lams, criterion=Criterion()), np.zeros(len(lams))
    for rest, held, _ in model.folds(model.grouping.folds(criterion.folds, criterion.seed)):
        try:
            with showing(False):
                found = replace(route, model=rest, settings=settings).select().path
        except DataError as error:
            raise DataError(
                f'criterion="cv" cannot fit the model without one of its folds. Raise folds, or '
                f"use another criterion. {error}"
            ) from None
        # Among many candidates, a path ends where its models grow too large.
        unreached = np.full(len(lams) - len(found.lams), np.inf)
        total += np.r_[unreached, _loss(held, theta, found.coefficients)]
    return total


def _loss(held: WorkingModel, theta: Floats, coefficients: Floats) -> Floats:
    """r'V⁻¹r for each row of coefficients; under a link, the family's deviance."""
    if (family := held.design.family).reweighted:
        return (held.trials * family.deviance(held.y, held.means(coefficients))).sum(axis=1)
    residuals = held.matrix[:, -1:] - held.matrix[:, :-1] @ coefficients.T
    return (held.whiten(theta, residuals) ** 2).sum(axis=0)


def _own_scores(criterion: Criterion, table: pd.DataFrame) -> Floats:
    if criterion.function is None:
        raise needs_code(f"the {criterion.name}")
    rows = len(table)
    with blaming(f"The {criterion.name}", _CONTRACT):
        found = criterion.function(table)
        scores = np.array(found.sort_index() if isinstance(found, pd.Series) else found, float)
    if scores.shape != (rows,):
        raise APLMError(
            f"The {criterion.name} returned the shape {scores.shape} for {rows} rows. {_CONTRACT}"
        )
    if not np.isfinite(scores.min()):
        raise APLMError(
            f"The {criterion.name} returned NaN, -inf or no finite score. Give inf to a row that "
            "must not win."
        )
    return scores
