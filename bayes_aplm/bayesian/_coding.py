"""The regression that the priors refer to: recoded by blocks, and calibrated if that is asked."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.linalg import splu

from bayes_aplm.bayesian._hierarchy import UNSHRUNK_SCALE, Hierarchy, Priors
from bayes_aplm.bayesian._trends import split_trends
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._structure import Structure
from bayes_aplm.design._blocks import Blocks, Recoding, recode
from bayes_aplm.design.table._unequal import sampling_varies
from bayes_aplm.working._calibration import Calibration
from bayes_aplm.working._model import WorkingModel


class Coding(NamedTuple):
    """The regression that the priors refer to, and those priors."""

    matrix: Floats
    """[DT z]."""
    recoding: Recoding | None
    """T. Columns that are selected one by one need none."""
    trends: dict[int, int]
    """The counts of `split_trends`."""
    hierarchy: Hierarchy

    @classmethod
    def of(cls, model: WorkingModel, blocks: Blocks, priors: Priors, structure: Structure) -> Self:
        """`structure` is the one whose parameters have the priors."""
        matrix, recoding, trends = model.matrix, None, dict[int, int]()
        if blocks.whole:
            recoding, trends = split_trends(model, blocks, recode(blocks, matrix, penalised=True))
            matrix = recoding.applied(matrix)
        hierarchy = Hierarchy(priors, blocks, structure, model.design, trends)
        return cls(matrix, recoding, trends, hierarchy)


def recoded(matrix: Floats, recoding: Recoding | None) -> Floats:
    """[DT z] from [D z]."""
    return matrix if recoding is None else recoding.applied(matrix)


def decoded(coefficients: Floats, recoding: Recoding | None) -> Floats:
    """Tc for draws (S, width)."""
    return coefficients if recoding is None else (recoding.matrix @ coefficients.T).T.copy()


def encoded(coefficients: Floats, recoding: Recoding | None) -> Floats:
    """T⁻¹c for draws (S, width)."""
    if recoding is None:
        return coefficients
    return splu(recoding.matrix.tocsc()).solve(coefficients.T).T


def widened(
    coding: Coding,
    blocks: Blocks,
    calibration: Calibration,
    tables: Iterable[tuple[WorkingModel, Floats]],
) -> Floats:
    """[D y] as [DK, y − Dĉ + DKĉ], for K = diag(1/r) (Chandler and Bate 2007).

    The likelihood keeps its peak ĉ and its residuals, and each block's spread grows by its r.
    `tables` has each table's model and θ. The first gives D and the residuals, and the peak is
    that of them all. Sampling weights that grow over time make some visits far less certain than
    others, which no factor for a block describes. K then widens those directions further.
    """
    matrix, shrink = coding.matrix, 1 / calibration.by_column(blocks, coding.trends)
    grams, meat = [], None
    for own, theta in tables:
        white = own.whiten(theta, recoded(own.matrix, coding.recoding))
        grams.append(white.T @ white)
        if len(grams) == 1 and sampling_varies(own.grouping.clusters):
            residuals = white @ np.append(-_peak(grams[0], blocks), 1)
            scores = own.grouping.units.sums(white[:, :-1] * residuals[:, None])
            meat = scores.T @ scores
    estimate, peak = _peak(grams[0], blocks), _peak(np.mean(grams, axis=0), blocks)
    if meat is not None:
        narrow = _up_to_sandwich(_steadied(grams[0], blocks), meat, shrink)
        columns = matrix[:, :-1] @ narrow
        return np.column_stack([columns, matrix @ np.append(-estimate, 1) + columns @ peak])
    out = matrix * np.append(shrink, 1)
    out[:, -1] -= matrix[:, :-1] @ (estimate - shrink * peak)
    return out


def _up_to_sandwich(information: Floats, meat: Floats, shrink: Floats) -> Floats:
    """K such that no direction has less variance under K'·information·K than the sandwich gives
    it, or than it has for K = diag(`shrink`)."""
    root = np.linalg.cholesky(information).T * shrink
    influence = root @ np.linalg.inv(information)
    ratios, vectors = np.linalg.eigh(influence @ meat @ influence.T)
    damped = (vectors / np.sqrt(np.maximum(ratios, 1))) @ vectors.T
    return shrink[:, None] * np.linalg.solve(root, damped @ root)


def _peak(gram: Floats, blocks: Blocks) -> Floats:
    """ĉ from the cross-products of a whitened [D y]."""
    return np.linalg.solve(_steadied(gram, blocks), gram[:-1, -1]).astype(np.float64)


def _steadied(gram: Floats, blocks: Blocks) -> Floats:
    """The information. A P-spline may have more functions than the data determine, so it gets
    that of a wide prior too."""
    return gram[:-1, :-1] + np.diag(np.repeat(blocks.of("curve"), blocks.sizes) / UNSHRUNK_SCALE**2)


def interval_level(draws: Floats) -> float:
    """The level up to which the equal-tailed interval of these draws excludes 0."""
    return abs(1 - 2 * float(np.interp(0, np.sort(draws), np.linspace(0, 1, len(draws)))))


def credible_levels(matrix: Floats, blocks: Blocks, draws: Floats) -> Floats:
    """For each block, the level up to which its credible region excludes 0.

    For one column the region is the equal-tailed interval. For several it is a ball around the
    posterior mean, in the root mean square of the block's effect over the rows.
    """
    levels = np.zeros(len(blocks))
    for k, block in enumerate(blocks):
        own = draws[:, block.columns]
        if own.shape[1] == 1:
            levels[k] = interval_level(own[:, 0])
        elif own.shape[1] > 1:
            effects = own @ np.transpose(np.linalg.qr(matrix[:, block.columns], mode="r"))
            centre = effects.mean(axis=0)
            levels[k] = (((effects - centre) ** 2).sum(axis=1) < centre @ centre).mean()
    return levels
