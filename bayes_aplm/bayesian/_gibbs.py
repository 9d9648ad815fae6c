"""A Gibbs sampler: the scales given θ, the coefficients given both, then θ given those.

Each draw forms one Gram matrix. The scales are functions of standard normals, in which a proposal
needs no prior density. A *fresh* one is a new normal. A *near* one is drawn about a centre that is
itself drawn about the present value, each time as ρu + √(1 − ρ²)ε, so that the present value and
the proposals are exchangeable under the prior.
"""

import math
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event
from typing import Any

import numpy as np

from bayes_aplm.bayesian._conditional import draw_given
from bayes_aplm.bayesian._hierarchy import UNSHRUNK_SCALE, Hierarchy, Hyperparameters
from bayes_aplm.bayesian._leapfrog import ThetaChain
from bayes_aplm.bayesian._run import Run
from bayes_aplm.bayesian._sweeps import sweep_scales
from bayes_aplm.core._native import kernel
from bayes_aplm.core._progress import progress_bar
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._base import Reduced
from bayes_aplm.covariance._marginal import conditional_root

_GIVEN, _NEAR, _SHARED = 2, 4, 3
"""Near proposals in a draw: for a scale given its coefficients, without them, and for the
variables that the terms share."""
_BLOCK = 25
"""Draws whose random numbers are made together."""


@kernel
def _given_coefficients(
    scales: Floats, owners: Ints, coefficients: Floats, proposals: Floats, hurdles: Floats
) -> Ints:
    """Like `sweep_scales`, but given the coefficients, which suits very strong signals."""
    sizes, squares = np.zeros(len(scales)), np.zeros(len(scales))
    for k in range(len(owners)):
        sizes[owners[k]] += 1
        squares[owners[k]] += coefficients[k] * coefficients[k]
    taken = np.full(len(scales) - 1, -1)
    for row in range(len(proposals)):
        for g in range(1, len(scales)):
            old, new = scales[g], proposals[row, g - 1]
            if old > 0 and new > 0:
                misfit = squares[g] * (1 / (new * new) - 1 / (old * old)) / 2
                if sizes[g] * math.log(new / old) + misfit < hurdles[row, g - 1]:
                    scales[g], taken[g - 1] = new, row
    return taken


@kernel
def _spread(scales: Floats, owners: Ints) -> Floats:
    out = np.empty(len(owners))
    for k in range(len(owners)):
        out[k] = scales[owners[k]]
    return out


@kernel
def _deviance(gram: Floats, scales: Floats, owners: Ints) -> float:
    """The part of `marginal_deviance` that depends on the scales."""
    _, _, projected, deviance = conditional_root(gram, _spread(scales, owners), 1.0)
    for value in projected:
        deviance -= value * value
    return deviance


@kernel
def _update(
    gram: Floats,
    owners: Ints,
    candidates: Floats,
    hurdles: Floats,
    shared_hurdles: Floats,
    tries: int,
    normals: Floats,
    latent: Floats,
    previous: Floats,
    scales: Floats,
    coefficients: Floats,
    freedom: Floats,
) -> int:
    """Move the scales, and draw the coefficients. Return the shared proposal that was taken.

    `candidates[i, j]` holds the scales for shared proposal i and the j-th `normals`; 0 is the
    present one of each. `latent` gets the normals taken, and the last three are filled.
    """
    own, picks, last = candidates[0], np.zeros(len(latent), np.int64), 1 + _GIVEN
    for g in range(len(latent)):
        scales[g + 1] = own[0, g]
    first = _given_coefficients(scales, owners, previous, own[1:last], hurdles[1:last])
    second = sweep_scales(gram, scales, owners, own[last:], hurdles[last:], tries)
    for g in range(len(latent)):
        picks[g] = last + second[g] if second[g] >= 0 else 1 + first[g]
        latent[g] = normals[picks[g], g]
    taken, present = 0, 0.0
    for i in range(len(candidates) * (len(candidates) > 1)):
        for g in range(len(latent)):
            scales[g + 1] = candidates[i, picks[g], g]
        deviance = _deviance(gram, scales, owners)
        if i == 0 or deviance - present < 2 * shared_hurdles[i]:
            taken, present = i, deviance
    for g in range(len(latent)):
        scales[g + 1] = candidates[taken, picks[g], g]
    draw_given(gram, _spread(scales, owners), owners, coefficients, freedom)
    return taken


def _proposals(
    rng: np.random.Generator, near: int, fresh: int, size: int, shortest: float
) -> tuple[Floats, Floats]:
    """(a, b), each (_BLOCK, 1 + near + fresh, size), such that au + b is u and its proposals."""
    push = rng.standard_normal((_BLOCK, 1 + near + fresh, size))
    pull, step = np.zeros(push.shape), shortest ** rng.random((_BLOCK, 1, size))
    kept = 1 - step**2
    push[:, 1 : 1 + near] = step * (push[:, 1 : 1 + near] + np.sqrt(kept) * push[:, :1])
    pull[:, 0], push[:, 0], pull[:, 1 : 1 + near] = 1, 0, kept
    return pull, push


def _chain(
    hierarchy: Hierarchy, reduced: Reduced, run: Run, rng: np.random.Generator, tick: Any
) -> list[Floats]:
    """θ, the scales, the coefficients, their degrees of freedom and θ's statistics, by draw."""
    prior, owners, size = hierarchy.priors.linear, hierarchy.owners, hierarchy.size
    fresh, tries = (prior._sweeps, 1) if prior._exact_zeros else (4, 4)
    shared_size = prior._shared_size * bool(hierarchy.terms)
    others, total = _SHARED * bool(shared_size), run.tune + run.draws
    walk = ThetaChain(hierarchy, reduced, run.tune, rng)
    latent, common = rng.uniform(-1, 1, size), rng.uniform(-1, 1, shared_size)

    theta, statistics = np.empty((total, len(walk.theta))), np.empty((total, 3))
    scales, freedom = np.full((total, 1 + size), UNSHRUNK_SCALE), np.zeros((total, 1 + size))
    coefficients, previous = rng.standard_normal((total, len(owners))), np.ones(len(owners))
    candidates = np.empty((1 + others, 1 + _GIVEN + _NEAR + fresh, size))
    for first in range(0, total, _BLOCK):
        pull, push = _proposals(rng, _GIVEN + _NEAR, fresh, size, 0.1)
        shared_pull, shared_push = _proposals(rng, others, 0, shared_size, 0.05)
        hurdles = rng.standard_exponential(pull.shape)
        few = rng.standard_exponential((_BLOCK, 1 + others))  # the first is θ's
        momenta, jitters = rng.standard_normal((_BLOCK, walk.size)), rng.random(_BLOCK).tolist()
        for i, s in enumerate(range(first, min(first + _BLOCK, total))):
            normals, commons, shared = pull[i] * latent + push[i], common[None], {}
            if shared_size:
                commons = shared_pull[i] * common + shared_push[i]
                shared = prior._shared(commons.T[..., None, None])
            hierarchy.from_normals(shared, normals, candidates)
            moves = walk.gram, owners, candidates, hurdles[i], few[i], tries, normals, latent
            common = commons[_update(*moves, previous, scales[s], coefficients[s], freedom[s])]
            theta[s], previous = walk.theta, coefficients[s]
            statistics[s] = walk.advance(s, previous, momenta[i], few[i, 0], jitters[i])
        if tick(min(_BLOCK, total - first)):
            break
    return [part[run.tune :] for part in (theta, scales, coefficients, freedom, statistics)]


def run_gibbs(
    hierarchy: Hierarchy, reduced: Reduced, run: Run, rng: np.random.Generator
) -> tuple[Hyperparameters, Floats, Floats, dict[str, Any]]:
    """The hyperparameters, the coefficients, the degrees of freedom under each scale, and the
    statistics of θ's moves."""
    stop, total = Event(), run.chains * (run.tune + run.draws)
    with (
        progress_bar("Sampling", total) as bar,
        ThreadPoolExecutor(run.threads) as pool,
    ):

        def tick(draws: int) -> bool:
            with bar.get_lock():
                bar.update(draws)
            return stop.is_set()

        try:
            seeds = rng.spawn(run.chains)
            running = [pool.submit(_chain, hierarchy, reduced, run, own, tick) for own in seeds]
            while wait(running, 0.1).not_done:  # a wait without a limit can miss an interrupt
                pass
        finally:
            stop.set()  # after an interrupt, the running chains end at their next block
    chains = [chain.result() for chain in running]
    theta, scales, coefficients, freedom, moves = map(np.concatenate, zip(*chains, strict=True))
    rate, step, steps = moves.T.reshape(3, run.chains, run.draws)
    statistics = {"acceptance_rate": rate, "step_size": step, "n_steps": steps.astype(np.int64)}
    statistics["diverging"] = np.zeros(rate.shape, dtype=np.bool_)
    return Hyperparameters(theta, scales, {}), coefficients, freedom, statistics
