"""Rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021), for many quantities at once.

A test holds them to ArviZ's. Importing that takes longer than a whole run of the Gibbs sampler.
"""

import math

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm.core._types import Floats

_AT_ONCE = 100


def convergence(values: Floats) -> tuple[Floats, Floats]:
    """R-hat and ESS for (chains, draws, k); NaN for a constant."""
    r_hat, ess = np.full((2, values.shape[2]), np.nan)
    moving = np.flatnonzero(np.ptp(values, axis=(0, 1)) > 0)
    with np.errstate(all="ignore"):
        for at in (moving[first : first + _AT_ONCE] for first in range(0, len(moving), _AT_ONCE)):
            halves = _split(values[..., at].transpose(2, 0, 1))
            ess[at] = _ess(scores := _normal_scores(halves))
            if len(values) == 1:  # its halves stand for two chains
                scores = _normal_scores(halves := _split(halves))
            folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
            r_hat[at] = np.fmax(_r_hat(scores), _r_hat(_normal_scores(folded)))
    return r_hat, ess


def _split(chains: Floats) -> Floats:
    half = chains.shape[2] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)


def _normal_scores(chains: Floats) -> Floats:
    ranks = pd.DataFrame(chains.reshape(len(chains), -1).T).rank().to_numpy().T
    return special.ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(chains.shape)


def _variances(chains: Floats) -> tuple[Floats, Floats]:
    """Within chains, and that estimate of the whole variance which is too large before mixing."""
    n, within = chains.shape[2], chains.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (n - 1) / n + chains.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(chains: Floats) -> Floats:
    within, whole = _variances(chains)
    return np.sqrt(whole / within)


def _ess(chains: Floats) -> Floats:
    """Autocorrelations are summed in pairs while those stay positive and fall (Geyer 1992)."""
    (count, copies, n), (within, whole) = chains.shape, _variances(chains)
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=2, keepdims=True), 2 * n)) ** 2
    rho = 1 - (within[:, None] - np.fft.irfft(power.mean(axis=1))[:, :n] / n) / whole[:, None]
    rho[:, 0], last = 1, max((n - 3) // 2, 0)
    pairs = rho[:, : 2 * last + 2].reshape(count, -1, 2).sum(axis=2)
    stop, each = np.where((pairs <= 0).any(axis=1), (pairs <= 0).argmax(axis=1), last), range(count)
    total = (np.minimum.accumulate(pairs, axis=1) * (np.arange(last + 1) < stop[:, None])).sum(1)
    extra = rho[each, 2 * stop] * ((rho[each, 2 * stop] > 0) | (pairs[each, stop] >= 0))
    return copies * n / np.maximum(2 * total - 1 + extra, 1 / math.log10(copies * n))
