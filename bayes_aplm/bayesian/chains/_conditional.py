"""Exact draws of the coefficients, given each draw of the scales and covariance parameters."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bayes_aplm.bayesian._hierarchy import Hierarchy, Hyperparameters
from bayes_aplm.bayesian.chains._heredity import inherit
from bayes_aplm.bayesian.chains._sweeps import joint_uniforms, sweep_scales, switch_with_margins
from bayes_aplm.core._native import kernel, subroutine
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._marginal import conditional_root
from bayes_aplm.covariance._structure import Reduced

# Each block of draws has its own generator, so the number of threads changes nothing.
_BLOCK = 250
_ROUNDS, _MOST_ROUNDS = {0: 1, 1: 1, 2: 2}, 80
"""Of sweeps and joint moves after each draw, by the most margins that a term needs. NUTS seldom
switches over three terms together, so these moves must then find the balance by themselves."""


@subroutine
def spread_scales(scales: Floats, owners: Ints) -> Floats:
    """Each coefficient's scale. A loop compiles far sooner than scales[owners]."""
    out = np.empty(len(owners))
    for k in range(len(owners)):
        out[k] = scales[owners[k]]
    return out


@kernel
def draw_given(
    gram: Floats, spread: Floats, owners: Ints, normals: Floats, freedom: Floats
) -> None:
    """Overwrite standard `normals` with c = S·L⁻ᵀ(L⁻¹Sg + normals), for LL' = A = I + SGS.

    Each coefficient's effective degrees of freedom, 1 − (A⁻¹)ₖₖ, are added to its owner's.
    """
    active, root, target, log_det = conditional_root(gram, spread, 1.0)
    for i in range(len(active)):
        target[i] += normals[active[i]]
        freedom[owners[active[i]]] += 1
    for k in range(len(owners)):
        normals[k] = 0.0 if log_det < np.inf else np.nan
    for i in range(len(active)):
        for j in range(i + 1):
            k = active[j]
            normals[k] += spread[k] * root[i, j] * target[i]
            freedom[owners[k]] -= root[i, j] * root[i, j]


def _move_scales(
    hierarchy: Hierarchy,
    gram: Floats,
    own: Floats,
    shared: dict[str, float],
    rng: np.random.Generator,
) -> None:
    """Update the `own` scales of one draw by the prior's sweeps and by joint moves."""
    heredity, owners, sweeps = hierarchy.heredity, hierarchy.owners, hierarchy.priors.linear._sweeps
    if not sweeps:
        return
    most_needs = np.diff(heredity.need_starts).max() if len(heredity.needs) else 0
    rounds = _ROUNDS.get(most_needs, _MOST_ROUNDS)
    shape = rounds, max(sweeps // rounds, 2), hierarchy.size
    proposals, slabs = np.empty(shape), np.empty((rounds, hierarchy.size))
    hierarchy.from_normals(shared, rng.standard_normal(shape), proposals)
    exponentials = rng.exponential(size=shape)
    if most_needs:
        uniforms = joint_uniforms(heredity, rng, rounds)
        hierarchy.from_normals(shared, hierarchy.spare_normals(rng, rounds)[:, 0], slabs)
    for k in range(rounds):
        sweep_scales(gram, own, owners, heredity, proposals[k], exponentials[k], 1)
        if most_needs:
            switch_with_margins(gram, own, owners, heredity, slabs[k], uniforms[k])


def draw_coefficients(
    hierarchy: Hierarchy,
    reduced: Reduced,
    found: Hyperparameters,
    rng: np.random.Generator,
    threads: int,
) -> tuple[Floats, Floats]:
    """Coefficients (S, width), and the effective degrees of freedom under each scale (S, ·).

    `found.scales` holds the switches' own scales. They first take their Metropolis moves, and are
    then replaced by the inherited ones.
    """
    owners, (theta, scales, shared) = hierarchy.owners, found
    coefficients, freedom = rng.standard_normal((len(theta), len(owners))), np.zeros(scales.shape)

    def fill(first: int, rng: np.random.Generator) -> None:
        for s in range(first, min(first + _BLOCK, len(theta))):
            gram, own = hierarchy.structure.gram(theta[s], *reduced)[0], scales[s].copy()
            _move_scales(hierarchy, gram, own, {name: shared[name][s] for name in shared}, rng)
            inherit(own, hierarchy.heredity, scales[s])
            draw_given(gram, scales[s, owners], owners, coefficients[s], freedom[s])

    firsts = range(0, len(theta), _BLOCK)
    with ThreadPoolExecutor(threads) as pool:
        done = pool.map(fill, firsts, rng.spawn(len(firsts)))
        for _ in tracked(firsts, "Drawing coefficients"):
            next(done)
    return coefficients, freedom
