"""A normal approximation to θ given the coefficients, for a θ too long to learn from draws.

An unstructured covariance over twelve visits has 78 parameters, and a warm-up has a few hundred
draws. The curvature at the mode gives the Hamiltonian move its metric at once.
"""

import math

import numpy as np
from scipy import optimize

from bayes_aplm.bayesian.gibbs._coordinates import constrain
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._structure import Reduced, Structure

_STEP = 1e-5
_LIMIT = 15.0
"""Of each coordinate, within which θ is a valid matrix in floating point."""
_UNDEFINED = 1e15


def laplace(
    structure: Structure, reduced: Reduced, rows: Floats, coefficients: Floats, start: Floats
) -> tuple[Floats, Floats] | None:
    """The mode of u, and R with RR' the inverse curvature there; None if that is not finite."""
    residual = structure.narrow(*reduced, np.append(-coefficients, 1)[None]), *reduced[1:]
    idle, one = np.zeros(len(rows)), np.ones((1, 1))

    def loss(u: Floats) -> tuple[float, Floats]:
        theta, prior, _ = constrain(u, rows, idle)
        square, log_det, tape = structure.gram(theta, *residual)
        if not (square[0, 0] >= 0 and math.isfinite(log_det + prior)):
            return _UNDEFINED, np.zeros(len(u))
        score = structure.gradient(theta, *residual, tape, one)
        return (square[0, 0] + log_det) / 2 - prior, -constrain(u, rows, score / -2)[2]

    bounds, options = [(-_LIMIT, _LIMIT)] * len(start), {"maxiter": 300, "ftol": 1e-7}
    mode = optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    here = loss(mode)[1]
    curvature = (
        np.array([loss(mode + step)[1] - here for step in _STEP * np.eye(len(mode))]) / _STEP
    )
    if not (np.isfinite(curvature).all() and curvature.any()):
        return None
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return mode, np.ascontiguousarray(vectors / np.sqrt(np.maximum(np.abs(values), 0.5)))
