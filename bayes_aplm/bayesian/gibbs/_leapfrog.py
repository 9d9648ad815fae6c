"""The Gibbs sampler's move of θ given the coefficients: one short Hamiltonian trajectory.

Its likelihood reads the residual alone, so a step costs far less than one of NUTS.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayes_aplm.bayesian._hierarchy import Hierarchy
from bayes_aplm.bayesian.gibbs._coordinates import constrain
from bayes_aplm.bayesian.gibbs._laplace import laplace
from bayes_aplm.core._native import specialised, subroutine, times_rows
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._absorbed import kernels
from bayes_aplm.covariance._structure import Arithmetic, Reduced


class _Pace(NamedTuple):
    acceptance: float
    length: float
    """In standard deviations. A normal law is drawn afresh at π/2."""
    most_steps: int


_USUAL = _Pace(0.8, 1.8, 24)
_FINE = _Pace(0.95, 1.8, 24)
"""For a structure whose steps cost almost nothing."""
_CAREFUL = _Pace(0.95, 6.0, 100)
"""With few clusters, RSM's noise and serial variances lie on a bent ridge. The usual pace seldom
enters the narrow arm in which the noise is near 0."""
_WINDOWS = np.array([0.04, 0.1, 0.2, 0.4, 0.8])
"""The shares of the warm-up at which the metric is learnt anew."""
_MOST_LEARNT = 12
"""A longer θ takes its metric from `laplace`, after the shares `_RESTARTS`."""
_RESTARTS = np.array([0.01, 0.05, 0.25])

# Each structure's own kernels take these names in its copy of `_trajectory`.
_gram: Any = None
_gradient: Any = None
_narrow: Any = None


@subroutine
def _kick(momentum: Floats, root: Floats, slopes: Floats, step: float) -> float:
    """Add step·R'·slopes to the momentum, and return its kinetic energy."""
    energy = 0.0
    for i in range(len(slopes)):
        for j in range(len(slopes)):
            momentum[i] += step * root[j, i] * slopes[j]
        energy += momentum[i] * momentum[i] / 2
    return energy


def _trajectory(
    state: Floats,
    rows: Floats,
    root: Floats,
    step: float,
    steps: int,
    momentum: Floats,
    exponential: float,
    coefficients: Floats,
    table: Floats,
    values: Floats,
    indices: Ints,
) -> tuple[Floats, Floats, float]:
    """Update `state`, whose rows are u and its gradient. Return θ, G, and the acceptance rate."""
    weights, u, one = np.ones((1, len(coefficients) + 1)), state[0].copy(), np.ones((1, 1))
    for k in range(len(coefficients)):
        weights[0, k] = -coefficients[k]
    residual = _narrow(table, values, indices, weights)
    idle = np.zeros(len(rows))
    start = 0.0
    end = 0.0
    for n in range(steps + 1):
        theta, prior, slopes = constrain(u, rows, idle)
        square, log_det, tape = _gram(theta, residual, values, indices)
        score = _gradient(theta, residual, values, indices, tape, one)
        for k in range(len(score)):
            score[k] /= -2
        slopes = constrain(u, rows, score)[2]
        end = _kick(momentum, root, slopes, step / 2 * (n > 0))
        end += (square[0, 0] + log_det) / 2 - prior if square[0, 0] >= 0 else math.nan
        if n == 0:
            start = end
        if n == 0 or (n == steps and end - start < exponential and end > -math.inf):
            for k in range(len(u)):
                state[0, k], state[1, k] = u[k], slopes[k]
        if n == steps or not abs(end) < math.inf:
            break
        _kick(momentum, root, slopes, step / 2)
        velocity = times_rows(root, momentum.reshape((1, len(u))))
        for k in range(len(u)):
            u[k] += step * velocity[k, 0]
    theta = constrain(state[0], rows, idle)[0]
    rate = math.exp(min(start - end, 0.0)) if abs(end) < math.inf else 0.0
    return theta, _gram(theta, table, values, indices)[0], rate


@cache
def _compiled(arithmetic: Arithmetic) -> Callable[..., Any]:
    names = "_gram", "_gradient", "_narrow"
    own = dict(zip(names, kernels(arithmetic), strict=True))
    return specialised(_trajectory, arithmetic.name, **own)


def fisher_root(points: Floats, slopes: Floats) -> Floats:
    """R with RR' = Σ, where Σ·Cov(slopes)·Σ = Cov(points). For a normal law Σ is its covariance.

    Both are shrunk towards their diagonals, the more so the fewer the draws for each dimension.
    """
    scale = np.sqrt(points.std(axis=0) / slopes.std(axis=0))
    spread, sharp = (np.atleast_2d(np.cov(part.T)) for part in (points / scale, slopes * scale))
    ridge = np.diag(np.diag(spread)) * min(len(scale) / len(points), 3) ** 2
    half = np.linalg.cholesky(spread + ridge)
    values, vectors = np.linalg.eigh(half.T @ (sharp + ridge) @ half)
    return np.ascontiguousarray(scale[:, None] * (half @ vectors) * values**-0.25)


class HeldTheta(NamedTuple):
    """Stands in for a `ThetaChain` that never moves."""

    theta: Floats
    gram: Floats
    size: int = 0

    def advance(self, *_: Any) -> tuple[float, float, int]:
        return 1.0, 0.0, 0


class ThetaChain:
    """One chain's θ and G = [D y]'V⁻¹[D y]. It learns its metric and step size during warm-up."""

    def __init__(
        self, hierarchy: Hierarchy, reduced: Reduced, tune: int, rng: np.random.Generator
    ) -> None:
        structure = hierarchy.structure
        self.rows, self.reduced, self.size = (
            hierarchy.theta.rows(),
            reduced,
            int(structure.free.sum()),
        )
        self.state, self.root = np.zeros((2, self.size)), np.eye(self.size)
        # A jittered start. Many correlations far from 0 would make a nearly singular matrix.
        self.state[0] = rng.uniform(-1, 1, self.size) * min(1, 2 / math.sqrt(self.size or 1))
        for _ in range(20):  # a user's matrix is known to be valid only at 0
            self.theta = constrain(self.state[0], self.rows, np.zeros(len(self.rows)))[0]
            self.gram = structure.gram(self.theta, *reduced)[0]
            if np.isfinite(self.gram).all():
                break
            self.state[0] /= 2
        self.move = _compiled(structure.arithmetic)
        self.pace = _FINE if structure.is_cheap else _USUAL
        self.pace = _CAREFUL if hierarchy.theta.weakly_identified else self.pace
        self.step, self.tune, self.since = 1 / math.sqrt(hierarchy.rows), tune, 0
        self.history, self.ends = np.empty((tune, 2, self.size)), set((_WINDOWS * tune).astype(int))
        self.structure, self.rng = structure, rng
        self.restarts = set((_RESTARTS * tune).astype(int)) if self.size > _MOST_LEARNT else set()

    def advance(
        self, done: int, coefficients: Floats, momentum: Floats, exponential: float, jitter: float
    ) -> tuple[float, float, int]:
        """Move θ, and return the acceptance rate, the step size and the number of steps.

        `jitter` is uniform. Some steps are far shorter than usual, which frees the chain from
        narrow places.
        """
        if not self.size:
            return 1.0, 0.0, 0
        if done in self.restarts:
            self._restart(done, coefficients)
        step = self.step * (0.7 + 0.6 * jitter if jitter > 0.1 else 0.03 + 7 * jitter)
        # From a poor start, a long trajectory would fling θ far into the tails.
        pace = self.pace if done > _WINDOWS[1] * self.tune else _USUAL
        steps = min(max(round(pace.length / self.step), 1), pace.most_steps)
        path = self.state, self.rows, self.root, step, steps, momentum, exponential
        self.theta, self.gram, rate = self.move(*path, coefficients, *self.reduced)
        if done < self.tune:
            self._adapt(done, rate)
        return rate, step, steps

    def _restart(self, done: int, coefficients: Floats) -> None:
        """From a draw of the normal approximation. If there is none, the draws teach the metric."""
        if found := laplace(self.structure, self.reduced, self.rows, coefficients, self.state[0]):
            mode, self.root = found
            self.state[0] = mode + self.root @ self.rng.standard_normal(self.size)
            self.step, self.since, self.ends = self.size**-0.25, done, set()

    def _adapt(self, done: int, rate: float) -> None:
        self.history[done] = self.state
        gain = 1.5 / (1 + done - self.since) ** 0.6
        self.step = min(self.step * math.exp(gain * (rate - self.pace.acceptance)), _USUAL.length)
        recent = self.history[(self.since + 1) : done + 1]
        if done not in self.ends or len(recent) < 5 or not np.isfinite(recent).all():
            return
        if (np.ptp(recent, axis=0) > 1e-12).all():
            with np.errstate(invalid="ignore", divide="ignore"):
                root = fisher_root(recent[:, 0], recent[:, 1])
            if np.isfinite(root).all():  # in a straight tail, the slopes vary by rounding alone
                self.root, self.step, self.since = root, 0.7 * self.size**-0.25, done
