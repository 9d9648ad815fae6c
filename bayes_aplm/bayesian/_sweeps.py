"""Metropolis moves on the scales, one at a time, applied to each NUTS draw.

NUTS crosses slowly between models, such as those that hold one or the other of two collinear
terms. These moves leave the posterior unchanged and cross quickly. Let C = V + DS²D' and
H = [D y]'C⁻¹[D y]. Adding δ to sₖ² multiplies the likelihood by exp(δH²ₖᵧ/2t)/√t, where
t = 1 + δHₖₖ, and changes H by rank one. A smooth's columns share a scale, and change in turn.
"""

import math

import numpy as np

from bayes_aplm.core._native import cross_product, kernel, times_lower
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._marginal import conditional_root

# t loses its digits when a scale dwarfs the standard error. Such moves are barred both ways.
_LARGEST_SIGNAL = 1e5


@kernel
def _projected(gram: Floats, spread: Floats) -> Floats:
    """H = G − GSA⁻¹SG."""
    active, root, _, _ = conditional_root(gram, spread, 1.0)
    size = len(gram)
    cross, out = np.empty((size, len(active))), np.zeros((size, size))
    for i in range(size):
        for j in range(len(active)):
            cross[i, j] = gram[i, active[j]] * spread[active[j]]
    if len(active) > 0:
        times_lower(cross, root, True)
        out = cross_product(cross.T.copy())
    for i in range(size):
        for j in range(size):
            out[i, j] = gram[i, j] - out[i, j]
    return out


@kernel
def _log_ratio(h: Floats, first: int, size: int, change: float, block: Floats) -> float:
    """The change in the log-likelihood if `size` columns from `first` gain `change` in variance."""
    for i in range(size):
        for j in range(i, size):
            block[i, j] = h[first + i, first + j]
        block[i, size] = h[first + i, -1]
    total = 0.0
    for k in range(size):
        t = 1 + change * block[k, k]
        total += change * block[k, size] * block[k, size] / t - math.log(t)
        for i in range(k + 1, size):
            weight = change * block[k, i] / t
            for j in range(i, size + 1):
                block[i, j] -= weight * block[k, j]
    return total / 2


@kernel
def sweep_scales(
    gram: Floats, scales: Floats, owners: Ints, proposals: Floats, hurdles: Floats
) -> None:
    """Update the distinct `scales` in place: m of them, after the first, the unshrunk one.

    `proposals` (sweeps, m) come from the prior, so a move is accepted when its
    log-likelihood ratio exceeds minus its standard exponential `hurdle`.
    """
    firsts, sizes = np.zeros(len(scales), np.int64), np.zeros(len(scales), np.int64)
    spread, pivot, strongest = np.empty(len(owners)), np.empty(len(gram)), np.zeros(len(scales))
    for k in range(len(owners) - 1, -1, -1):
        spread[k], firsts[owners[k]] = scales[owners[k]], k
        sizes[owners[k]] += 1
        strongest[owners[k]] = max(strongest[owners[k]], gram[k, k])
    h, block = _projected(gram, spread), np.empty(gram.shape)
    for sweep in range(len(proposals)):
        for g in range(1, 1 + proposals.shape[1]):
            proposal = proposals[sweep, g - 1]
            old, new = scales[g] * scales[g], proposal * proposal
            if old == new or max(old, new) * strongest[g] > _LARGEST_SIGNAL:
                continue
            if _log_ratio(h, firsts[g], sizes[g], new - old, block) > -hurdles[sweep, g - 1]:
                scales[g] = proposal
                for k in range(firsts[g], firsts[g] + sizes[g]):
                    step = (new - old) / (1 + (new - old) * h[k, k])
                    for i in range(len(h)):
                        pivot[i] = h[k, i]
                    for i in range(len(h)):
                        weight, row = step * pivot[i], h[i]
                        for j in range(len(h)):
                            row[j] -= weight * pivot[j]
