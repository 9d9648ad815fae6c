"""The evidence on each block when it alone joins a model: a stand-in for the full model's."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_aplm.core._native import kernel
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design.table._clusters import Partition
from bayes_aplm.frequentist.paths._groups import orthonormalise
from bayes_aplm.frequentist.paths._screening import Candidates
from bayes_aplm.working._calibration import Calibration

_BLOCKS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Scores:
    """By block: the model-based Wald statistic, and the robust error over the model-based one."""

    statistics: Floats
    calibration: Calibration


@kernel
def sandwiches(columns: Floats, edges: Ints, residual: Floats, starts: Ints) -> Floats:
    """For each orthonormal block: ‖X'r‖², tr(Σᵢ sᵢsᵢ'), and Satterthwaite's degrees of freedom.

    sᵢ is cluster i's score once the block is fitted, over the root of 1 less its leverage.
    """
    out, rest = np.zeros((3, len(edges) - 1)), np.empty(len(residual))
    leverage, scores = np.empty(len(starts) - 1), np.empty(len(starts) - 1)
    for g in range(len(edges) - 1):
        size = edges[g + 1] - edges[g]
        for j in range(len(rest)):
            rest[j] = residual[j]
        for k in range(edges[g], edges[g + 1]):
            slope = 0.0
            for j in range(len(rest)):
                slope += columns[k, j] * residual[j]
            for j in range(len(rest)):
                rest[j] -= slope * columns[k, j]
            out[0, g] += slope * slope
        for i in range(len(scores)):
            leverage[i] = scores[i] = 0.0
        for k in range(edges[g], edges[g + 1]):
            for i in range(len(scores)):
                score = share = 0.0
                for j in range(starts[i], starts[i + 1]):
                    score += columns[k, j] * rest[j]
                    share += columns[k, j] * columns[k, j]
                scores[i] += score * score
                leverage[i] += share / size
        unevenness = 1e-300
        for i in range(len(scores)):
            out[1, g] += scores[i] / max(1 - leverage[i], 1e-6)
            unevenness += leverage[i] * leverage[i]
        out[2, g] = max(1 / unevenness - 1, 1.0)
    return out


def scores_at(
    candidates: Candidates, chosen: Bools, response: Floats, units: Partition, theta: Floats
) -> Scores:
    """Each open block is taken with the other `chosen` ones projected out."""
    at, edges = candidates.blocks.columns_of(chosen & candidates.open), candidates.edges
    basis, root = np.linalg.qr(candidates.columns[at].T)
    residual = candidates.projected(response)
    residual -= basis @ (residual @ basis)
    spare = len(residual) - len(candidates.basis) - len(at)
    # The dual basis: each of its vectors is orthogonal to all the other chosen columns.
    duals, found = np.linalg.solve(root, basis.T), []
    whole = candidates.projected(response)
    for first in range(0, len(chosen), _BLOCKS_AT_ONCE):
        own = edges[first : first + _BLOCKS_AT_ONCE + 1]
        part = candidates.columns[own[0] : own[-1]]
        part, inside = part - (part @ basis) @ basis.T, (own[0] <= at) & (at < own[-1])
        part[at[inside] - own[0]] = duals[inside]
        orthonormalise(part, own - own[0])
        found.append(sandwiches(part, own - own[0], residual, units.starts))
        if inside.any():
            gains = np.add.reduceat(np.append(part @ whole, 0) ** 2, own[:-1] - own[0])
            found[-1][0] = np.where(chosen[first : first + _BLOCKS_AT_ONCE], gains, found[-1][0])
    gains, meat, freedom = np.hstack(found)
    squares, sizes = residual @ residual, np.maximum(candidates.blocks.sizes, 1)
    after = np.maximum(squares - gains * ~chosen, 1e-14 * squares)
    ratio = np.sqrt(meat / sizes / (after / len(residual)))
    ratio, freedom = np.where(candidates.open, ratio, 1), np.where(candidates.open, freedom, np.inf)
    tail = float(special.chdtrc(1, candidates.single)) / 2
    return Scores(gains * candidates.open * spare / after, Calibration(ratio, freedom, theta, tail))
