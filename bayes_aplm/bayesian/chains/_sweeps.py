"""Metropolis moves on the scales, one at a time, with the coefficients integrated out.

They are the Gibbs sampler's main step, and they follow each draw of NUTS too, which crosses slowly
between models such as those that hold one or the other of two collinear terms.
Let C = V + DS²D' and
H = [D y]'C⁻¹[D y]. Adding δ to sₖ² multiplies the likelihood by exp(δH²ₖᵧ/2t)/√t, where
t = 1 + δHₖₖ, and changes H by rank one. A smooth's columns share a scale, and change in turn.

A move changes switches' own scales, and is judged by all the inherited scales that change with it.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_aplm.bayesian.chains._heredity import Heredity, inherit, inherited
from bayes_aplm.core._native import cross_product, inner_loop, kernel, subroutine, times_lower
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.covariance._marginal import conditional_root

# t loses its digits when a scale dwarfs the standard error. Such moves are barred both ways.
_LARGEST_SIGNAL = 1e5
_FEW_COLUMNS = 50
_FEW_PIVOTS = 5
"""Up to this many, loops beat the set-up of BLAS."""
_MOST_JOINT_MOVES = 12
_LEAVING = 0.6
"""The chance that a joint move proposes to switch off each of a term and its margins."""


class _Columns(NamedTuple):
    """Where each scale's columns lie in H, and room to judge a move."""

    firsts: Ints
    sizes: Ints
    strongest: Floats
    """The largest entry of the diagonal of G among them."""
    at: Ints
    changes: Floats
    """The columns of H whose prior variance a move changes, and by how much."""


@subroutine
def _columns_of(gram: Floats, owners: Ints, count: int) -> _Columns:
    """The `_Columns` of `count` scales, as yet without their places in H."""
    sizes, strongest = np.zeros(count, np.int64), np.zeros(count)
    for k in range(len(owners)):
        sizes[owners[k]] += 1
        strongest[owners[k]] = max(strongest[owners[k]], gram[k, k])
    at = np.empty(len(gram), np.int64)
    return _Columns(np.zeros(count, np.int64), sizes, strongest, at, np.empty(len(gram)))


@subroutine
def _projected(
    gram: Floats, scales: Floats, owners: Ints, touched: Bools, columns: _Columns
) -> Floats:
    """H = G − GSA⁻¹SG, for the columns of the `touched` scales and y. It records their places."""
    spread, at, size = np.empty(len(owners)), columns.at, 0
    for k in range(len(owners)):
        spread[k] = scales[owners[k]]
        if touched[owners[k]]:
            at[size], size = k, size + 1
            columns.firsts[owners[k]] = size - columns.sizes[owners[k]]
    at[size], size = len(owners), size + 1
    active, root, _, _ = conditional_root(gram, spread, 1.0)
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


@inner_loop
def _log_ratio(
    h: Floats,
    own: Floats,
    scales: Floats,
    moved: Ints,
    heredity: Heredity,
    columns: _Columns,
    pivots: Floats,
) -> float:
    """The change in the log-likelihood if the `moved` scales are inherited anew from `own`.

    Their columns change one at a time. `pivots` is room for each one's row of H at its turn.
    """
    firsts, sizes, strongest, at, changes = columns
    size, total = 0, 0.0
    for g in moved:
        old, new = scales[g], inherited(own, heredity.needs, heredity.need_starts, g)
        if new != old:
            if max(old * old, new * new) * strongest[g] > _LARGEST_SIGNAL:
                return -math.inf
            for k in range(sizes[g]):
                at[size], changes[size], size = firsts[g] + k, new * new - old * old, size + 1
    at[size] = len(h) - 1
    for k in range(size):
        for i in range(k, size + 1):
            pivots[k, i] = h[at[k], at[i]]
        for m in range(k):
            weight = changes[m] * pivots[m, k]
            for i in range(k, size + 1):
                pivots[k, i] -= weight * pivots[m, i]
        t = 1 + changes[k] * pivots[k, k]
        changes[k] /= t
        total += changes[k] * pivots[k, size] * pivots[k, size] - math.log(t)
    return total / 2


@subroutine
def _widen(h: Floats, first: int, size: int, change: float, room: Floats) -> None:
    """Update H when `size` columns gain `change` in variance: it loses ±P'P, for pivot rows P.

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
def _accept(
    h: Floats,
    own: Floats,
    scales: Floats,
    moved: Ints,
    heredity: Heredity,
    columns: _Columns,
    room: Floats,
) -> None:
    """Update the `moved` scales, and H with them."""
    for g in moved:
        old, new = scales[g], inherited(own, heredity.needs, heredity.need_starts, g)
        if new != old:
            _widen(h, columns.firsts[g], columns.sizes[g], new * new - old * old, room)
            scales[g] = new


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
    gram: Floats,
    own: Floats,
    owners: Ints,
    heredity: Heredity,
    proposals: Floats,
    exponentials: Floats,
    tries: int,
) -> Ints:
    """Update the distinct `own` scales in place: m of them, after the first, the unshrunk one.

    `proposals` (·, m) come from the prior, so a move is accepted when its log-likelihood ratio
    exceeds minus its entry of the standard `exponentials`. In each sweep a scale gets `tries` of
    them in a row. The result is the row that each scale took last, or −1.
    """
    columns, scales = _columns_of(gram, owners, len(own)), np.empty(len(own))
    inherit(own, heredity, scales)
    taken, start = np.full(len(own) - 1, -1), 0
    while start < len(proposals):
        stop, touched = _batch(own, columns.sizes, proposals, start, tries)
        h = _projected(gram, scales, owners, touched, columns)
        room = np.empty(h.shape)
        for sweep in range(start, stop, tries):
            for g in range(1, len(own)):
                if not touched[g]:
                    continue
                gain, first, last = 0.0, heredity.heir_starts[g], heredity.heir_starts[g + 1]
                moved, of_zero = heredity.heirs[first:last], math.nan  # most proposals are 0
                for row in range(sweep, min(sweep + tries, stop)):
                    old, own[g] = own[g], proposals[row, g - 1]
                    if own[g] == old:
                        continue
                    ratio = of_zero
                    if own[g] != 0 or math.isnan(ratio):
                        ratio = _log_ratio(h, own, scales, moved, heredity, columns, room)
                        of_zero = ratio if own[g] == 0 else of_zero
                    if ratio - gain > -exponentials[row, g - 1]:
                        gain, taken[g - 1] = ratio, row
                    else:
                        own[g] = old
                if taken[g - 1] >= sweep:
                    _accept(h, own, scales, moved, heredity, columns, room)
        start = stop
    return taken


def joint_uniforms(heredity: Heredity, rng: np.random.Generator, draws: int) -> Floats:
    """The random numbers of `switch_with_margins`, for so many draws; none if no term has needs."""
    counts = np.diff(heredity.need_starts)
    moves = min(int(np.count_nonzero(counts)), _MOST_JOINT_MOVES)
    return rng.random((draws, moves, 3 + int(counts.max())))


@subroutine
def _members(heredity: Heredity, share: float, out: Ints) -> int:
    """List in `out` the switch that has this share of all the needs before it, and one switch of
    each of its margins. Return their number."""
    row, starts, g = int(share * len(heredity.needs)), heredity.need_starts, 0
    while starts[g + 1] <= row:
        g += 1
    out[0] = g
    for row in range(starts[g], starts[g + 1]):
        out[1 + row - starts[g]] = heredity.needs[row, 0]
    return 1 + starts[g + 1] - starts[g]


@kernel
def switch_with_margins(
    gram: Floats, own: Floats, owners: Ints, heredity: Heredity, slabs: Floats, uniforms: Floats
) -> Bools:
    """Switch terms on or off together with their margins, and say which switches have changed.

    Each row of `uniforms` is one move. If a term and its margins are not all on, it proposes that
    they are. Else it proposes that some of them are off. A switch that is off at the start takes
    its entry of `slabs` (m,), which is a draw from the prior given that it is on.
    """
    members, everything = np.empty(uniforms.shape[1], np.int64), np.empty(len(own), np.int64)
    changed, touched = np.zeros(len(own), np.bool_), np.zeros(len(own), np.bool_)
    spare, scales = np.zeros(len(own)), np.empty(len(own))
    for g in range(len(own)):
        everything[g] = g
        has_needs = heredity.need_starts[g + 1] > heredity.need_starts[g]
        touched[g] = has_needs and own[g] > 0
        spare[g] = slabs[g - 1] if g > 0 and own[g] == 0 else 0.0
    for move in range(len(uniforms)):
        for j in range(_members(heredity, uniforms[move, 0], members)):
            touched[members[j]] = True
    inherit(own, heredity, scales)
    columns = _columns_of(gram, owners, len(own))
    h = _projected(gram, scales, owners, touched, columns)
    room = np.empty(h.shape)
    for move in range(len(uniforms)):
        count, all_on = _members(heredity, uniforms[move, 0], members), True
        for j in range(count):
            all_on = all_on and own[members[j]] > 0
        flips, odds = 0, 0.0  # the log odds of switching them on, by the prior and the proposal
        for j in range(count):
            g = members[j]
            if uniforms[move, 2 + j] < _LEAVING if all_on else own[g] == 0:
                members[flips], flips = g, flips + 1
                odds += heredity.log_odds[g] + math.log(_LEAVING)
            else:
                odds += math.log(1 - _LEAVING)
        if flips < 2:  # the sweeps make such moves
            continue
        for g in members[:flips]:
            own[g], spare[g] = spare[g], own[g]
        ratio = _log_ratio(h, own, scales, everything, heredity, columns, room)
        if ratio + (-odds if all_on else odds) > math.log(uniforms[move, 1]):
            _accept(h, own, scales, everything, heredity, columns, room)
            for g in members[:flips]:
                changed[g] = not changed[g]
        else:
            for g in members[:flips]:
                own[g], spare[g] = spare[g], own[g]
    return changed
