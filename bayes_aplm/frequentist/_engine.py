"""From a design and checked options to a `Fit`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_aplm.core._native import one_blas_thread
from bayes_aplm.core._notes import Note, announce
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._blocks import Blocks, Scope
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.errors import DataWarning
from bayes_aplm.frequentist._distrust import distrust_notes
from bayes_aplm.frequentist._errors import uncertainty
from bayes_aplm.frequentist._fit import Fit, FullModel
from bayes_aplm.frequentist._gls import Point, Solution
from bayes_aplm.frequentist._knots import cross_validate, full_regression, with_knots
from bayes_aplm.frequentist._path import Settings
from bayes_aplm.frequentist._sandwich import robust_meats
from bayes_aplm.frequentist._selection import Estimate, Estimator
from bayes_aplm.frequentist._wide import is_wide, wide_data
from bayes_aplm.results._symptoms import coding_notes

_FEW_CLUSTERS = 40


@one_blas_thread()
def fit(
    design: Design,
    covariance: Covariance,
    scope: Scope,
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
    if scope.whole or not settings.trust:
        expansion = expansion.lines_first()
    notes += basis_notes
    if scope.whole and settings.selects and is_wide(expansion):
        found = _fit_wide(expansion, covariance, scope, replace(settings, wide=True), se, notes)
        return replace(found, _knot_scores=knot_scores)
    regression, estimator = (
        full_regression(expansion, structure),
        Estimator(expansion, scope, settings),
    )
    result = estimator(regression)
    point, full = result.point, result.point.full
    meat, full_meat = robust_meats(regression, full.theta, [point.coefficients, full.coefficients])
    if scope.whole or settings.trust:
        normal = uncertainty(regression, expansion, point, se, meat)
    else:  # the estimate is a linear map of the full model's, through the calibrated information
        carry = replace(point, full=result.judged).bread @ result.judged.information
        whole = uncertainty(regression, expansion, Point.unpenalised(full), se, full_meat, carry)
        normal = replace(whole, mean=point.coefficients)

    notes += [*result.notes, *_few_clusters(design, se)]
    if settings.selects and not scope.whole:
        notes += coding_notes(design, point.active)
    if settings.selects and settings.trust:
        notes += distrust_notes(regression, full, full_meat, design.names, scope.selectable)
    return Fit(
        _expansion=expansion,
        _covariance=covariance,
        _uncertainty=normal,
        _scope=scope,
        _calibration=result.calibration,
        notes=design.notes + announce(notes),
        _settings=settings,
        _se=se,
        _path=result.path,
        _full=_full_model(full, full_meat, expansion),
        _knot_scores=knot_scores,
        _statistics=_statistics(result, estimator.blocks) if scope.whole else None,
    )


def _fit_wide(
    expansion: Expansion,
    covariance: Covariance,
    scope: Scope,
    settings: Settings,
    se: str,
    notes: list[Note],
) -> Fit:
    design, blocks = expansion.design, Blocks(expansion, scope)
    structure = covariance._bind(design.schedule, design.scaling.y_scale)
    data = wide_data(expansion, structure, blocks)
    found = data.select(settings)
    regression = data.regression(blocks.holding(found.coefficients))
    point, support = Point.unpenalised(regression.solve(found.theta)), found.coefficients != 0
    meat = robust_meats(regression, found.theta, [point.coefficients])[0]
    normal = uncertainty(regression, expansion, point, se, meat, support=np.flatnonzero(support))
    return Fit(
        _expansion=expansion,
        _covariance=covariance,
        _uncertainty=normal,
        _scope=scope,
        _calibration=None if settings.trust else found.scores.calibration,
        notes=design.notes + announce([*notes, *found.notes, *_few_clusters(design, se)]),
        _settings=settings,
        _se=se,
        _path=found.path,
        _full=None,
        _knot_scores=None,
        _statistics=found.scores.statistics
        / (1 if settings.trust else found.scores.calibration.factors**2),
    )


def _statistics(result: Estimate, blocks: Blocks) -> Floats:
    """Each block's Wald statistic in the full model, as the selection saw it."""
    found = []
    for block in blocks:
        own, c = block.columns, result.judged.coefficients[block.columns]
        found.append(c @ np.linalg.solve(result.judged.inverse[np.ix_(own, own)], c) if own else 0)
    return np.array(found)


def _full_model(full: Solution, meat: Floats, expansion: Expansion) -> FullModel:
    contrasts = expansion.coefficient_map()[0] * expansion.design.scaling.y_scale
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
