"""Metropolis moves on the scales, one at a time, with the coefficients integrated out.

They are the Gibbs sampler's main step, and they follow each draw of NUTS too, which crosses slowly
between models such as those that hold one or the other of two collinear terms.
Let C = V + DS²D' and
H = [D y]'C⁻¹[D y]. Adding δ to sₖ² multiplies the likelihood by exp(δH²ₖᵧ/2t)/√t, where
t = 1 + δHₖₖ, and changes H by rank one. A smooth's columns share a scale, and change in turn.
"""

import math

import numpy as np

from bayes_aplm.core._native import cross_product, kernel, subroutine, times_lower
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.covariance._marginal import conditional_root

# t loses its digits when a scale dwarfs the standard error. Such moves are barred both ways.
_LARGEST_SIGNAL = 1e5
_FEW_COLUMNS = 50
_FEW_PIVOTS = 5
"""Up to this many, loops beat the set-up of BLAS."""


@subroutine
def _projected(gram: Floats, spread: Floats, at: Ints) -> Floats:
    """H = G − GSA⁻¹SG, in the rows and columns `at`."""
    active, root, _, _ = conditional_root(gram, spread, 1.0)
    size = len(at)
    cross, out = np.empty((size, len(active))), np.zeros((size, size))
    for i in range(size):
        for j in range(len(active)):
            cross[i, j] = gram[at[i], active[j]] * spread[active[j]]
    if len(active) > 0:
        times_lower(cross, root, True)
        out = cross_product(cross.T.copy())
    for i in range(size):
        for j in range(size):
            out[i, j] = gram[at[i], at[j]] - out[i, j]
    return out


@subroutine
def _log_ratio(h: Floats, first: int, size: int, change: float, root: Floats) -> float:
    """The change in the log-likelihood if `size` columns from `first` gain `change` in variance.

    `root` is room for the Cholesky factor L of I + δH in those columns, and for the row L⁻¹Hᵧ.
    """
    total, solved = 0.0, root[size]
    for k in range(size):
        row, own = h[first + k, first:], root[k]
        t, score = 1 + change * row[k], row[-1]
        for m in range(k):
            t -= own[m] * own[m]
            score -= own[m] * solved[m]
        total += change * score * score / t - math.log(t)
        scale = 1 / math.sqrt(t)
        solved[k] = score * scale
        for i in range(k + 1, size):
            value = change * row[i]
            for m in range(k):
                value -= root[i, m] * own[m]
            root[i, k] = value * scale
    return total / 2


@subroutine
def _widen(h: Floats, first: int, size: int, change: float, room: Floats) -> None:
    """Update H for that gain: it loses ±P'P, for `size` pivot rows P.

    Whole rows make quicker vector loops than a triangle does.
    """
    pivots, sign, width = room[:size], math.copysign(1.0, change), len(h)
    for k in range(size):
        at = first + k
        for j in range(width):
            pivots[k, j] = h[at, j]
        for m in range(k):
            weight = sign * pivots[m, at]
            for j in range(width):
                pivots[k, j] -= weight * pivots[m, j]
        scale = math.sqrt(abs(change) / (1 + change * pivots[k, at]))
        for j in range(width):
            pivots[k, j] *= scale
    if size > _FEW_PIVOTS:
        loss = cross_product(pivots)
        for i in range(width):
            for j in range(width):
                h[i, j] -= sign * loss[i, j]
        return
    for k in range(size):
        for i in range(width):
            weight = sign * pivots[k, i]
            for j in range(width):
                h[i, j] -= weight * pivots[k, j]


@subroutine
def _batch(
    scales: Floats, sizes: Ints, proposals: Floats, start: int, tries: int
) -> tuple[int, Bools]:
    """Where a run of sweeps from `start` ends, and which scales are not 0 throughout it.

    H is formed for those alone, which are few when most proposals are 0.
    """
    touched, active, added, stop = np.zeros(len(scales), np.bool_), 0, 0, start
    for g in range(1, len(scales)):
        touched[g] = scales[g] != 0
        active += sizes[g] * touched[g]
    while stop < len(proposals) and (added < max(active, _FEW_COLUMNS) or stop % tries):
        for g in range(1, len(scales)):
            if proposals[stop, g - 1] != 0 and not touched[g]:
                touched[g], added = True, added + sizes[g]
        stop += 1
    return stop, touched


@kernel
def sweep_scales(
    gram: Floats, scales: Floats, owners: Ints, proposals: Floats, exponentials: Floats, tries: int
) -> Ints:
    """Update the distinct `scales` in place: m of them, after the first, the unshrunk one.

    `proposals` (·, m) come from the prior, so a move is accepted when its log-likelihood ratio
    exceeds minus its entry of the standard `exponentials`. In each sweep a scale gets `tries` of
    them in a row. The result is the row that each scale took last, or −1.
    """
    sizes, strongest = np.zeros(len(scales), np.int64), np.zeros(len(scales))
    for k in range(len(owners)):
        sizes[owners[k]] += 1
        strongest[owners[k]] = max(strongest[owners[k]], gram[k, k])
    taken, firsts = np.full(len(scales) - 1, -1), np.zeros(len(scales), np.int64)
    spread, at = np.empty(len(owners)), np.empty(len(gram), np.int64)
    start = 0
    while start < len(proposals):
        (stop, touched), size = _batch(scales, sizes, proposals, start, tries), 0
        for k in range(len(owners)):
            spread[k] = scales[owners[k]]
            if touched[owners[k]]:
                at[size], size = k, size + 1
                firsts[owners[k]] = size - sizes[owners[k]]
        at[size] = len(owners)
        h = _projected(gram, spread, at[: size + 1])
        room = np.empty(h.shape)
        for sweep in range(start, stop, tries):
            for g in range(1, len(scales)):
                old, gain = scales[g] * scales[g], 0.0
                if not touched[g] or old * strongest[g] > _LARGEST_SIGNAL:
                    continue
                for row in range(sweep, min(sweep + tries, stop)):
                    new = proposals[row, g - 1]
                    if new != scales[g] and new * new * strongest[g] <= _LARGEST_SIGNAL:
                        ratio = _log_ratio(h, firsts[g], sizes[g], new * new - old, room)
                        if ratio - gain > -exponentials[row, g - 1]:
                            scales[g], gain, taken[g - 1] = new, ratio, row
                if taken[g - 1] >= sweep:
                    _widen(h, firsts[g], sizes[g], scales[g] * scales[g] - old, room)
        start = stop
    return taken
