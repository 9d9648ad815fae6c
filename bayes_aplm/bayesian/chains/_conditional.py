"""Exact draws of the coefficients, given each draw of the scales and covariance parameters."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bayes_aplm.bayesian._hierarchy import Hierarchy, Hyperparameters
from bayes_aplm.bayesian.chains._sweeps import sweep_scales
from bayes_aplm.core._native import kernel, subroutine
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._marginal import conditional_root
from bayes_aplm.covariance._structure import Reduced

# Each block of draws has its own generator, so the number of threads changes nothing.
_BLOCK = 250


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


def draw_coefficients(
    hierarchy: Hierarchy,
    reduced: Reduced,
    found: Hyperparameters,
    rng: np.random.Generator,
    threads: int,
) -> tuple[Floats, Floats]:
    """Coefficients (S, width), and the effective degrees of freedom under each scale (S, ·).

    The scales first take their Metropolis sweeps, which updates `found.scales`.
    """
    owners, (theta, scales, shared) = hierarchy.owners, found
    coefficients, freedom = rng.standard_normal((len(theta), len(owners))), np.zeros(scales.shape)

    sweeps = hierarchy.priors.linear._sweeps
    shape = sweeps, hierarchy.size

    def fill(first: int, rng: np.random.Generator) -> None:
        for s in range(first, min(first + _BLOCK, len(theta))):
            gram = hierarchy.structure.gram(theta[s], *reduced)[0]
            if sweeps:
                normals, proposals = rng.standard_normal(shape), np.empty(shape)
                hierarchy.from_normals({n: shared[n][s] for n in shared}, normals, proposals)
                sweep_scales(gram, scales[s], owners, proposals, rng.exponential(size=shape), 1)
            draw_given(gram, scales[s, owners], owners, coefficients[s], freedom[s])

    firsts = range(0, len(theta), _BLOCK)
    with ThreadPoolExecutor(threads) as pool:
        done = pool.map(fill, firsts, rng.spawn(len(firsts)))
        for _ in tracked(firsts, "Drawing coefficients"):
            next(done)
    return coefficients, freedom
