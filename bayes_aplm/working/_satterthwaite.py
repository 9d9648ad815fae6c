"""What it costs that θ is estimated: its own errors, and Satterthwaite's degrees of freedom."""

from functools import cached_property

import numpy as np
from scipy import special

from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._marginal import marginal_deviance
from bayes_aplm.covariance._structure import Structure
from bayes_aplm.working._gls import Point, Regression
from bayes_aplm.working._rubin import between

_STEP = 1e-4
_AT_BOUNDARY = 1e-6
_FLAT = 1e-5
"""An information about u below this is rounding error."""


class Curvature:
    """REML's observed information at θ̂, by central differences of its exact gradient.

    The coordinates u measure each parameter in units of its distance from its boundary. One that
    is on it counts as known, as in lmerTest.
    """

    def __init__(self, regression: Regression, theta: Floats) -> None:
        self._regression, self._theta = regression, theta
        structure, residual = regression.structure, regression.residual_variance
        room = _distance_to_bound(structure, theta)
        size = np.where(structure.kinds == "deviation", room**2, room)
        size = size / np.where(
            structure.is_variance | (structure.kinds == "deviation"), residual, 1
        )
        inside = structure.free & ((size > _AT_BOUNDARY) | (structure.kinds == "rate"))
        self._directions = np.diag(room)[inside]

    @cached_property
    def _differences(self) -> tuple[Floats, Floats]:
        """∂(D'V⁻¹D)/∂u, shape (k, width, width), and the deviance's Hessian."""
        regression, structure, count = (
            self._regression,
            self._regression.structure,
            len(self._directions),
        )
        grams = np.zeros((count, regression.width, regression.width))
        hessian = np.zeros((count, count))
        for k, direction in enumerate(self._directions):
            for step in (-_STEP, _STEP):
                theta = self._theta + step * direction
                gram, _, tape = structure.gram(theta, *regression.reduced)
                adjoint = marginal_deviance(gram, np.ones(regression.width), 0.0)[1]
                slope = structure.gradient(theta, *regression.reduced, tape, adjoint)
                grams[k] += gram[:-1, :-1] / (2 * step)
                hessian[k] += self._directions @ slope / (2 * step)
        return grams, (hessian + hessian.T) / 2

    @cached_property
    def _root(self) -> Floats:
        """R with Cov(û) = RR'."""
        values, vectors = np.linalg.eigh(self._differences[1] / 2)
        return vectors[:, values > _FLAT] / np.sqrt(values[values > _FLAT])

    def covariance(self) -> Floats:
        """Of θ̂. It is NaN for a parameter that is fixed, on its boundary or not identified."""
        root = self._directions.T @ self._root
        values, vectors = np.linalg.eigh(self._differences[1] / 2)
        unknown = (vectors[:, values <= _FLAT] ** 2).sum(axis=1) > 0.01
        found = self._directions[~unknown].any(axis=0)
        return np.where(np.outer(found, found), root @ root.T, np.nan)

    def variance_of(self, loadings: Floats) -> float:
        """The delta method's variance of a'(D'V⁻¹D)a."""
        return float((((self._differences[0] @ loadings) @ loadings @ self._root) ** 2).sum())


class Satterthwaite:
    """The degrees of freedom of model-based errors (Giesbrecht and Burns 1985).

    `scales` are the columns' standard deviations in the data.
    """

    def __init__(self, regression: Regression, point: Point, scales: Floats) -> None:
        self._curvature, self._point = Curvature(regression, point.full.theta), point
        self._scales = scales

    def freedom(self, contrast: Floats) -> float:
        """2v²/Var(v̂), for the variance v of one contrast."""
        loadings = self._point.bread @ contrast
        spread = self._curvature.variance_of(loadings)
        variance = loadings @ self._point.full.information @ loadings
        return float(2 * variance**2 / spread) if spread > 0 else np.inf

    def f_law(self, contrasts: Floats) -> tuple[float, float]:
        """(m, ν) such that m times the Wald statistic over d is about F(d, ν).

        The contrasts are split into uncorrelated ones, and F's mean is matched to that of their
        squared t (Fai and Cornelius 1996). The split is made in the data's units, as lmerTest's is.
        """
        rows = np.linalg.qr((contrasts * self._scales).T)[0].T / self._scales
        parts = np.linalg.eigh(rows @ self._point.bread @ rows.T)[1].T @ rows
        own = np.array(list(map(self.freedom, parts)))
        if len(own) == 1 or np.isinf(own).all():
            return 1.0, float(own[0])
        if own.min() <= 2:
            return 1.0, 2.0
        excess = (2 / (own - 2)).sum()
        return 1.0, float(2 + 2 * len(own) / excess)


def wald_limits(structure: Structure, thetas: Floats, covariance: Floats, tail: float) -> Floats:
    """(se, lower, upper) of each reported parameter. As in nlme, the interval is symmetric on the
    logit scale between two bounds, and on the log scale beyond one.

    `thetas` has a row for each imputed table, and `covariance` is that of the first.
    """
    theta, reported = thetas[0], np.column_stack(list(structure.report(thetas).values()))
    known, room = np.isfinite(np.diag(covariance)), _distance_to_bound(structure, theta)
    steps = _STEP * np.diag(room)[known]
    above, below = (
        np.column_stack(list(structure.report(np.atleast_2d(at)).values()))
        for at in (theta + steps, theta - steps)
    )
    slopes = (above - below) / (2 * _STEP * room[known, None])
    se = np.sqrt(np.einsum("ik,ij,jk->k", slopes, covariance[np.ix_(known, known)], slopes))
    se = np.sqrt(se**2 + np.diag(between(reported)))
    centre = reported.mean(axis=0)
    out, z = np.full((len(theta), 3), np.nan), special.ndtri(tail) * np.array([-1, 1])
    for k in np.flatnonzero(known):
        out[k] = se[k], *_limits(centre[k], z * se[k], *structure.parameters[k].limits)
    return out


def _limits(value: float, steps: Floats, lower: float, upper: float) -> Floats:
    """value + steps, with the steps taken on a scale that has no bounds."""
    if np.isfinite(span := upper - lower):
        share = np.clip((value - lower) / span, 1e-12, 1 - 1e-12)
        logits = special.logit(share) + steps / (span * share * (1 - share))
        return lower + span * special.expit(logits)
    if np.isfinite(bound := lower if np.isfinite(lower) else upper):
        return bound + (value - bound) * np.exp(np.clip(steps / (value - bound), -700, 700))
    return value + steps


def _distance_to_bound(structure: Structure, theta: Floats) -> Floats:
    """Each parameter's distance from the nearest end of its range, or else its typical size."""
    lower = np.array([parameter.lower for parameter in structure.parameters])
    bounded = np.isin(structure.kinds, ("correlation", "cosine"))
    loadings = structure.kinds == "loading"
    sizes = [np.minimum(1 - theta, theta - lower), np.linalg.norm(theta[loadings]), 1.0]
    return np.select([bounded, loadings, structure.kinds == "free"], sizes, np.abs(theta))
