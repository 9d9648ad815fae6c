"""From a design and checked options to a `Fit`."""

from collections.abc import Sequence

import numpy as np

from bayes_aplm.core._native import one_blas_thread
from bayes_aplm.core._notes import Note, announce
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.errors import DataWarning
from bayes_aplm.frequentist._fit import Fit, FullModel
from bayes_aplm.frequentist._knots import cross_validate, full_regression, with_knots
from bayes_aplm.frequentist._path import Settings
from bayes_aplm.frequentist._sandwich import Corrected, bread, robust_meats, unseen_scores
from bayes_aplm.frequentist._selection import Estimate, estimate
from bayes_aplm.results._uncertainty import Normal

_FEW_CLUSTERS = 40


@one_blas_thread()
def fit(
    design: Design,
    covariance: Covariance,
    selectable: Bools,
    settings: Settings,
    se: str,
    knots: int | tuple[Sequence[int], Ints],
) -> Fit:
    """`knots` is a number, or the candidates and each cluster's fold."""
    structure = covariance._bind(design.schedule, design.scaling.y_scale)
    knot_scores, notes = None, list[Note]()
    if not isinstance(knots, int):
        knots, knot_scores, notes = cross_validate(design, structure, *knots)
    expansion, basis_notes = with_knots(design, knots)
    regression = full_regression(expansion, structure)
    result = estimate(regression, design, selectable, settings)
    full, outer = result.full, bread(result)
    meat, full_meat = robust_meats(regression, full.theta, [result.coefficients, full.coefficients])

    freedom = np.full(expansion.width, np.inf)
    if se == "corrected":
        corrected = Corrected(regression, result)
        matrix, freedom = corrected.covariance(), _freedom(corrected, expansion)
    else:
        matrix = outer @ (meat if se == "robust" else full.information) @ outer
    unseen = None
    if design.rests_on_one and se != "model":
        loadings = unseen_scores(regression, result) @ outer
        unseen = loadings.T @ loadings
        matrix = matrix + unseen
    notes += [*basis_notes, *result.notes, *_few_clusters(design, se)]
    return Fit(
        _expansion=expansion,
        _covariance=covariance,
        _uncertainty=Normal(result.coefficients, matrix, freedom, full.theta[None], unseen),
        _selectable=selectable,
        notes=design.notes + announce(notes),
        _settings=settings,
        _se=se,
        _path=result.path,
        _full=_full_model(result, full_meat, expansion),
        _knot_scores=knot_scores,
    )


def _freedom(corrected: Corrected, expansion: Expansion) -> Floats:
    """Each linear term's own degrees of freedom; for a curve, the least at its data's deciles."""
    freedom = np.empty(expansion.width)
    freedom[: expansion.n_linear] = list(map(corrected.freedom, expansion.coefficient_map()[0]))
    for j, place in enumerate(expansion.slices):
        deciles = np.quantile(expansion.design.rows.z[:, j], np.linspace(0.1, 0.9, 9))
        freedom[place] = min(map(corrected.freedom, expansion.curve_map(j, deciles)))
    return freedom


def _full_model(result: Estimate, meat: Floats, expansion: Expansion) -> FullModel:
    full, scaling = result.full, expansion.design.scaling
    contrasts = expansion.coefficient_map()[0] * scaling.y_scale
    influence = contrasts @ full.inverse
    slopes = np.arange(expansion.width) < expansion.n_linear
    slopes[0] = not expansion.design.intercept
    profile = full.profile(slopes)
    return FullModel(
        estimate=expansion.linear(full.coefficients),
        model_se=np.sqrt((influence * contrasts).sum(axis=1)),
        robust_se=np.sqrt(np.maximum(((influence @ meat) * influence).sum(axis=1), 0)),
        correlation=profile / np.sqrt(np.outer(np.diag(profile), np.diag(profile))),
    )


def _few_clusters(design: Design, se: str) -> list[Note]:
    if se != "robust" or design.n_clusters >= _FEW_CLUSTERS:
        return []
    text = (
        f"With {design.n_clusters} clusters, robust standard errors tend to be too small. "
        'Use se="corrected".'
    )
    return [Note(text, DataWarning)]
