"""Exact draws of the coefficients, given each draw of the scales and covariance parameters."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bayes_aplm._native import kernel
from bayes_aplm._types import Floats, Ints
from bayes_aplm.covariance._base import Reduced, Structure
from bayes_aplm.covariance._marginal import conditional_root


@kernel
def _draw(gram: Floats, scales: Floats, owners: Ints, normals: Floats, freedom: Floats) -> None:
    """Overwrite standard `normals` with c = S·L⁻ᵀ(L⁻¹Sg + normals), for LL' = A = I + SGS.

    Each coefficient's effective degrees of freedom, 1 − (A⁻¹)ₖₖ, are added to its owner's.
    """
    spread = np.empty(len(owners))
    for k in range(len(owners)):
        spread[k] = scales[owners[k]]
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
    structure: Structure,
    reduced: Reduced,
    theta: Floats,
    scales: Floats,
    owners: Ints,
    rng: np.random.Generator,
    threads: int,
) -> tuple[Floats, Floats]:
    """Coefficients (S, width), and the effective degrees of freedom under each scale (S, ·)."""
    coefficients, freedom = rng.standard_normal((len(theta), len(owners))), np.zeros(scales.shape)

    def fill(draws: Ints) -> None:
        for s in draws:
            _draw(
                structure.gram(theta[s], *reduced)[0],
                scales[s],
                owners,
                coefficients[s],
                freedom[s],
            )

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, np.array_split(np.arange(len(theta)), threads)))
    return coefficients, freedom
