"""A Gibbs sampler: the scales given θ, the coefficients given both, then θ given those.

Each draw forms one Gram matrix. The scales are functions of standard normals, in which a proposal
needs no prior density. A *fresh* one is a new normal. A *near* one is drawn about a centre that is
itself drawn about the present value, each time as ρu + √(1 − ρ²)ε, so that the present value and
the proposals are exchangeable under the prior.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from bayes_aplm.bayesian._hierarchy import UNSHRUNK_SCALE, Hierarchy, Hyperparameters
from bayes_aplm.bayesian.chains._conditional import draw_given, spread_scales
from bayes_aplm.bayesian.chains._heredity import Heredity, inherit, inherited
from bayes_aplm.bayesian.chains._run import Run
from bayes_aplm.bayesian.chains._sweeps import joint_uniforms, sweep_scales, switch_with_margins
from bayes_aplm.bayesian.gibbs._leapfrog import HeldTheta, ThetaChain
from bayes_aplm.core._native import awaits_cache, inner_loop, kernel, subroutine
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._marginal import conditional_root
from bayes_aplm.covariance._structure import Reduced

_GIVEN, _NEAR, _SHARED = 2, 4, 3
"""Near proposals in a draw: for a scale given its coefficients, without them, and for the
variables that the terms share."""
_MANY_SCALES = 300
_BLOCK = 25
"""Draws whose random numbers are made together."""


class State(NamedTuple):
    """Where a chain stands, θ aside. `_update` changes it in place."""

    latent: Floats
    """The standard normal behind each scale but the unshrunk one."""
    scales: Floats
    """The inherited ones."""
    coefficients: Floats
    freedom: Floats
    """The effective degrees of freedom under each scale."""


class Moves(NamedTuple):
    """The random numbers of one draw. Among proposals, number 0 is the present value."""

    latent: Floats
    """(proposals, scales). If terms need their margins, two rows follow for the joint moves: in
    the first each switch is on, and in the second it is off."""
    scales: Floats
    """(shared proposals, proposals, scales): what those stand for under each shared proposal."""
    exponentials: Floats
    shared_exponentials: Floats
    """−log U for the Metropolis test of each proposal, and of each shared one."""
    normals: Floats
    """For the coefficients."""
    uniforms: Floats
    """For the joint moves."""


@inner_loop
def _misfit(own: Floats, heredity: Heredity, g: int, sizes: Floats, squares: Floats) -> float:
    """Minus the log prior of those coefficients whose scale depends on switch g."""
    total = 0.0
    for j in range(heredity.heir_starts[g], heredity.heir_starts[g + 1]):
        heir = heredity.heirs[j]
        scale = inherited(own, heredity.needs, heredity.need_starts, heir)
        if scale > 0:
            total += sizes[heir] * math.log(scale) + squares[heir] / (2 * scale * scale)
    return total


@subroutine
def _given_coefficients(
    own: Floats,
    owners: Ints,
    heredity: Heredity,
    coefficients: Floats,
    proposals: Floats,
    exponentials: Floats,
) -> Ints:
    """Like `sweep_scales`, but given the coefficients, which suits very strong signals."""
    sizes, squares = np.zeros(len(own)), np.zeros(len(own))
    for k in range(len(owners)):
        sizes[owners[k]] += 1
        squares[owners[k]] += coefficients[k] * coefficients[k]
    taken = np.full(len(own) - 1, -1)
    for row in range(len(proposals)):
        for g in range(1, len(own)):
            old, new = own[g], proposals[row, g - 1]
            if old > 0 and new > 0:
                before, own[g] = _misfit(own, heredity, g, sizes, squares), new
                if _misfit(own, heredity, g, sizes, squares) - before < exponentials[row, g - 1]:
                    taken[g - 1] = row
                else:
                    own[g] = old
    return taken


@subroutine
def _deviance(gram: Floats, scales: Floats, owners: Ints) -> float:
    """The part of `marginal_deviance` that depends on the scales."""
    _, _, projected, deviance = conditional_root(gram, spread_scales(scales, owners), 1.0)
    for value in projected:
        deviance -= value * value
    return deviance


@kernel
def _update(
    gram: Floats, owners: Ints, heredity: Heredity, state: State, moves: Moves, tries: int
) -> int:
    """Move the scales, and draw the coefficients. Return the shared proposal that was taken."""
    offers, tests, size = moves.scales[0], moves.exponentials, len(state.latent)
    picks, last, end = np.zeros(size, np.int64), 1 + _GIVEN, len(tests)
    own, scales = state.scales.copy(), state.scales
    for g in range(size):
        own[g + 1] = offers[0, g]
    first = _given_coefficients(
        own, owners, heredity, state.coefficients, offers[1:last], tests[1:last]
    )
    second = sweep_scales(gram, own, owners, heredity, offers[last:end], tests[last:], tries)
    for g in range(size):
        picks[g] = last + second[g] if second[g] >= 0 else 1 + first[g]
    if len(moves.uniforms):
        changed = switch_with_margins(gram, own, owners, heredity, offers[end], moves.uniforms)
        for g in range(size):
            if changed[g + 1]:
                picks[g] = end if own[g + 1] > 0 else end + 1
    for g in range(size):
        state.latent[g] = moves.latent[picks[g], g]
    taken, present = 0, 0.0
    if len(moves.scales) > 1:  # a prior with shared variables has no heredity
        for i in range(len(moves.scales)):
            for g in range(size):
                own[g + 1] = moves.scales[i, picks[g], g]
            deviance = _deviance(gram, own, owners)
            if i == 0 or deviance - present < 2 * moves.shared_exponentials[i]:
                taken, present = i, deviance
    for g in range(size):
        own[g + 1] = moves.scales[taken, picks[g], g]
    inherit(own, heredity, scales)
    for g in range(size + 1):
        state.freedom[g] = 0.0
    for k in range(len(owners)):
        state.coefficients[k] = moves.normals[k]
    draw_given(gram, spread_scales(scales, owners), owners, state.coefficients, state.freedom)
    return taken


def is_uncompiled() -> bool:
    """Whether another process could spare this one the compiling of the sampler."""
    return awaits_cache(_update)


def _proposals(
    rng: np.random.Generator, near: int, fresh: int, size: int, shortest: float
) -> tuple[Floats, Floats]:
    """(a, b), each (_BLOCK, 1 + near + fresh, size), such that au + b is u and its proposals."""
    shift = rng.standard_normal((_BLOCK, 1 + near + fresh, size))
    slope, step = np.zeros(shift.shape), shortest ** rng.random((_BLOCK, 1, size))
    kept = 1 - step**2
    shift[:, 1 : 1 + near] = step * (shift[:, 1 : 1 + near] + np.sqrt(kept) * shift[:, :1])
    slope[:, 0], shift[:, 0], slope[:, 1 : 1 + near] = 1, 0, kept
    return slope, shift


def _fresh_proposals(hierarchy: Hierarchy) -> tuple[int, int]:
    """How many a scale gets in a draw, and how many of its proposals come in a row.

    Where θ moves cheaply the sweeps are most of a draw's cost, so they are fewer. Among many
    scales a proposal is seldom non-zero, and a doubtful term needs them all to mix.
    """
    if not hierarchy.proposing._exact_zeros:
        return 4, 4
    cheap = hierarchy.structure.is_cheap and not len(hierarchy.heredity.needs)
    return (8, 6) if cheap and hierarchy.size <= _MANY_SCALES else (hierarchy.proposing._sweeps, 2)


def run_chain(
    hierarchy: Hierarchy,
    walk: ThetaChain | HeldTheta,
    tune: int,
    draws: int,
    rng: np.random.Generator,
    tick: Callable[[int], bool] = lambda _: False,
) -> list[Floats]:
    """θ, the scales, the coefficients, their degrees of freedom and θ's statistics, by draw.

    `tick` is told how many more draws are done, and says whether to stop.
    """
    prior, owners, size = hierarchy.proposing, hierarchy.owners, hierarchy.size
    fresh, tries = _fresh_proposals(hierarchy)
    shared_size = prior._shared_size if hierarchy.terms else 0
    others, total = _SHARED if shared_size else 0, tune + draws
    start = np.full(1 + size, UNSHRUNK_SCALE)
    state = State(rng.uniform(-1, 1, size), start, np.ones(len(owners)), np.zeros(1 + size))
    common = rng.uniform(-1, 1, shared_size)

    theta, statistics = np.empty((total, len(walk.theta))), np.empty((total, 3))
    scales, freedom = np.empty((2, total, 1 + size))
    coefficients = rng.standard_normal((total, len(owners)))  # each row gives way to its draw
    heredity, spares = hierarchy.heredity, 2 if len(hierarchy.heredity.needs) else 0
    candidates = np.empty((1 + others, 1 + _GIVEN + _NEAR + fresh + spares, size))
    for first in range(0, total, _BLOCK):
        slope, shift = _proposals(rng, _GIVEN + _NEAR, fresh, size, 0.1)
        shared_slope, shared_shift = _proposals(rng, others, 0, shared_size, 0.05)
        exponentials = rng.standard_exponential(slope.shape)
        few = rng.standard_exponential((_BLOCK, 1 + others))  # the first is θ's
        momenta, jitters = rng.standard_normal((_BLOCK, walk.size)), rng.random(_BLOCK).tolist()
        uniforms = joint_uniforms(heredity, rng, _BLOCK)
        if spares:
            slope = np.hstack([slope, np.zeros((_BLOCK, spares, size))])
            shift = np.hstack([shift, hierarchy.spare_normals(rng, _BLOCK)])
        for i, s in enumerate(range(first, min(first + _BLOCK, total))):
            latent, commons, shared = slope[i] * state.latent + shift[i], common[None], {}
            if shared_size:
                commons = shared_slope[i] * common + shared_shift[i]
                shared = prior._shared(commons.T[..., None, None])
            hierarchy.from_normals(shared, latent, candidates)
            moves = Moves(latent, candidates, exponentials[i], few[i], coefficients[s], uniforms[i])
            common = commons[_update(walk.gram, owners, heredity, state, moves, tries)]
            theta[s], (_, scales[s], coefficients[s], freedom[s]) = walk.theta, state
            statistics[s] = walk.advance(s, state.coefficients, momenta[i], few[i, 0], jitters[i])
        if tick(min(_BLOCK, total - first)):
            break
    return [part[tune:] for part in (theta, scales, coefficients, freedom, statistics)]


def run_gibbs(
    hierarchy: Hierarchy, reduced: Reduced, run: Run, rng: np.random.Generator
) -> tuple[Hyperparameters, Floats, Floats, dict[str, Any]]:
    """The hyperparameters, the coefficients, the degrees of freedom under each scale, and the
    statistics of θ's moves."""
    stop, total = Event(), run.chains * (run.tune + run.draws)
    with tracked(range(total), "Sampling") as bar, ThreadPoolExecutor(run.threads) as pool:

        def tick(draws: int) -> bool:
            with bar.get_lock():
                bar.update(draws)
            return stop.is_set()

        def chain(rng: np.random.Generator) -> list[Floats]:
            walk = ThetaChain(hierarchy, reduced, run.tune, rng)
            return run_chain(hierarchy, walk, run.tune, run.draws, rng, tick)

        try:
            running = [pool.submit(chain, own) for own in rng.spawn(run.chains)]
            while wait(running, 0.1).not_done:  # a wait without a limit can miss an interrupt
                pass
        finally:
            stop.set()  # after an interrupt, the running chains end at their next block
    chains = [own.result() for own in running]
    theta, scales, coefficients, freedom, moves = map(np.concatenate, zip(*chains, strict=True))
    rate, step, steps = moves.T.reshape(3, run.chains, run.draws)
    statistics = {"acceptance_rate": rate, "step_size": step, "n_steps": steps.astype(np.int64)}
    statistics["diverging"] = np.zeros(rate.shape, dtype=np.bool_)
    return Hyperparameters(theta, scales, {}), coefficients, freedom, statistics
