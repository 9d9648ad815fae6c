"""Choosing the number of knots by cross-validation."""

from collections.abc import Sequence

import numpy as np

from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import with_knots
from bayes_aplm.errors import APLMError, DataError
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reference import reference_fit

PAPER_CANDIDATES = range(21)


def cross_validate(
    design: Design, covariance: Covariance, candidates: Sequence[int], fold_of: Ints
) -> tuple[int, Floats]:
    """The best number of knots, and rows of (knots, score, se); NaN where a fold cannot be fitted.

    The score is the unpenalised fit's mean squared error on the clusters that are held out.
    """
    if all(smooth.knots is not None for smooth in design.smooths):
        raise APLMError("No smooth is left to choose knots for. Write s(z) without knots=.")
    if len(design.names) >= design.n_rows:
        raise APLMError("Choosing knots needs more rows than columns. Give knots a number.")
    scores = np.full((len(candidates), 3), np.nan)
    scores[:, 0] = candidates
    sizes = design.rows.grouping.units.sizes
    for row, knots in zip(scores, tracked(candidates, "Knots"), strict=True):
        expansion = with_knots(design, knots)[0]
        open_bases = [
            b for b, s in zip(expansion.bases, design.smooths, strict=True) if s.knots is None
        ]
        if all(basis.interior < knots for basis in open_bases):
            continue
        try:
            losses = _held_out_losses(WorkingModel.of(expansion, covariance), fold_of)
        except DataError:
            continue
        row[1] = losses.sum() / design.n_rows
        row[2] = np.sqrt(((losses - row[1] * sizes) ** 2).sum()) / design.n_rows
    if np.isnan(scores[:, 1]).all():
        raise DataError(
            "No number of knots can be fitted in every fold: some column is constant or collinear "
            "once a fold is held out. Raise folds, merge rare levels, or give knots a number."
        )
    return int(scores[np.nanargmin(scores[:, 1]), 0]), scores


def _held_out_losses(model: WorkingModel, fold_of: Ints) -> Floats:
    """Each unit's squared prediction error from the other folds. V comes from all the rows.

    So do the weights under a link, where each fold's fit is one step from that to all the rows.
    """
    (model, _, theta, *_), losses = reference_fit(model), np.empty(len(fold_of))
    for rest, held, at in model.folds(fold_of):
        means = held.means(rest.regression().solve(theta).coefficients)
        losses[at] = held.grouping.units.sums((held.y - means) ** 2)
    return losses
