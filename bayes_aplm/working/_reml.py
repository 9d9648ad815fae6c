"""Restricted maximum likelihood for the free covariance parameters."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._memory import Memory, digest
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._marginal import marginal_deviance
from bayes_aplm.covariance._structure import Reduced, Structure, boundary_note
from bayes_aplm.errors import ConvergenceWarning, DataError

# A variance is residual·(eᵘ − _SHIFT): like a logarithm for ordinary values, yet it can reach 0.
_SHIFT = 0.01
_BOUNDS = {
    "variance": (math.log(_SHIFT + 1e-10), 12.0),
    "component": (math.log(_SHIFT), 12.0),
    "correlation": (-18.0, 18.0),
    "rate": (-14.0, 14.0),
    "deviation": (-1e6, 1e6),
    "cosine": (-1e3, 1e3),
    "ratio": (-12.0, 12.0),
    "loading": (-1e6, 1e6),
    "free": (-30.0, 30.0),
}
_RATE_STARTS = (-1.0, 1.5)
_STAGE = 1.5
_SAME_BASIN = 0.3
_NEAR_BOUND = 1e-4
_SINGULAR = 1e10
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Reml:
    """θ̂, and remarks on convergence."""

    theta: Floats
    notes: list[Note]


class _Objective:
    """The deviance per row as a function of the unconstrained free parameters."""

    def __init__(
        self, structure: Structure, reduced: Reduced, columns: Floats, rows: int, residual: float
    ) -> None:
        self.structure, self.reduced, self.columns = structure, reduced, columns
        self.rows, self.residual = rows, residual
        self.kinds, self.places = structure.kinds[structure.free], np.flatnonzero(structure.free)
        self.lower = np.array([p.lower for p in structure.parameters])[structure.free]
        self.is_correlation = self.kinds == "correlation"
        self.is_deviation, self.is_cosine = self.kinds == "deviation", self.kinds == "cosine"
        is_rate, is_ratio = self.kinds == "rate", self.kinds == "ratio"
        is_loading, is_free = self.kinds == "loading", self.kinds == "free"
        self.is_linear = self.is_deviation | is_loading | is_free
        units = [1 / structure.schedule.typical_lag, 1.0, math.sqrt(residual)]
        self.unit = np.select([is_rate, is_ratio | is_free, self.is_linear], units, residual)
        self.shift = np.where(is_rate | is_ratio, 0, _SHIFT)

    def constrain(self, u: Floats) -> tuple[Floats, Floats]:
        """θ, and dθ/du for its free entries."""
        theta, slopes = self.structure.fixed.copy(), np.empty(len(u))
        for j, (k, value) in enumerate(zip(self.places, u.tolist(), strict=True)):
            if self.is_correlation[j]:
                share, span = 1 / (1 + math.exp(-value)), 1 - self.lower[j]
                theta[k], slopes[j] = self.lower[j] + span * share, span * share * (1 - share)
            elif self.is_cosine[j]:
                theta[k], slopes[j] = math.sin(value), math.cos(value)
            elif self.is_linear[j]:
                theta[k], slopes[j] = self.unit[j] * value, self.unit[j]
            else:
                grown = math.exp(value)
                size = 0 if grown - self.shift[j] < 1e-15 else grown - self.shift[j]
                theta[k], slopes[j] = self.unit[j] * size, self.unit[j] * grown
        return theta, slopes

    def __call__(self, u: Floats) -> tuple[float, Floats]:
        theta, slope = self.constrain(u)
        gram, log_det, tape = self.structure.gram(theta, *self.reduced)
        deviance, adjoint, _ = marginal_deviance(gram, self.columns, 0.0)
        if not math.isfinite(deviance + log_det):
            return _SINGULAR, np.zeros(len(u))
        gradient = self.structure.gradient(theta, *self.reduced, tape, adjoint)
        return (deviance + log_det) / self.rows, gradient[self.structure.free] * slope / self.rows

    def starts(self) -> list[Floats]:
        """Equal shares of the residual variance, mild correlation, and a slow and a fast decay."""
        parts = 1 + np.isin(self.structure.kinds, ("component", "deviation")).sum()
        correlation = special.logit((0.3 - self.lower) / (1 - self.lower))
        start = np.where(self.is_correlation, correlation, math.log(1 / parts + _SHIFT))
        start[self.is_deviation] = math.sqrt(1 / parts)
        start[np.isin(self.kinds, ("cosine", "ratio", "free"))] = 0
        centres = np.array([p.centre for p in self.structure.parameters])[self.places]
        start = np.where(self.kinds == "loading", centres, start)
        if "rate" not in self.kinds:
            return [start]
        return [np.where(self.kinds == "rate", rate, start) for rate in _RATE_STARTS]


class _Point(NamedTuple):
    u: Floats
    value: float
    slope: Floats


class _SettledError(Exception):
    """Further evaluations would find nothing new."""


def _descend(objective: _Objective, start: Floats, bounds: Floats, known: list[_Point]) -> _Point:
    """L-BFGS-B, stopped before its line search spends dozens of evaluations on rounding error, or
    once it is on the slope of a `known` minimum."""
    visited = [_Point(start, math.inf, start)]

    def evaluate(u: Floats) -> tuple[float, Floats]:
        value, slope = objective(u)
        visited.append(_Point(u.copy(), value, slope))
        if value < _SINGULAR and abs(value - visited[-2].value) < _ROUNDING:
            raise _SettledError
        if any(value > own.value and np.abs(u - own.u).max() < _SAME_BASIN for own in known):
            raise _SettledError
        return value, slope

    options = {"ftol": 1e-15, "gtol": 1e-8, "maxiter": 2_000, "maxcor": 20}
    try:
        run = optimize.minimize(
            evaluate, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    except _SettledError:
        return visited[-1]
    return _Point(run.x, run.fun, run.jac)


def _descend_by_stages(
    objective: _Objective, start: Floats, bounds: Floats, known: list[_Point]
) -> _Point:
    """`_descend`, with each free parameter held near where a stage begins.

    Its scale is unknown, and one long step could end on a plateau, such as that of no correlation.
    """
    reach = np.where(objective.kinds == "free", _STAGE, np.inf)
    while True:
        near = np.clip(start[:, None] + np.outer(reach, [-1, 1]), bounds[:, :1], bounds[:, 1:])
        found = _descend(objective, start, near, known)
        if not (np.abs(found.u - start) > 0.99 * reach).any():
            return found
        start = found.u


def reml(
    structure: Structure,
    reduced: Reduced,
    columns: Floats,
    rows: int,
    residual: float,
    memory: Memory,
) -> Reml:
    """Minimise log|V| + log|D'V⁻¹D| + r'V⁻¹r over θ.

    `columns` is 1 for each column of D in the mean and 0 for the others. `residual`, the
    least-squares residual variance, sets the scale of the search.

    The choices of covariance and knots, both engines and the checks all ask for the full model's
    θ̂, so the model's `memory` keeps the answers.
    """
    about = structure.arithmetic, structure.scale, rows, residual
    found = memory.recall(
        digest(about, structure.fixed, columns, *reduced),
        lambda: _minimise(_Objective(structure, reduced, columns, rows, residual)),
    )
    return Reml(found.theta.copy(), list(found.notes))


def _minimise(objective: _Objective) -> Reml:
    structure, rows = objective.structure, objective.rows
    if not structure.free.any():
        best, value, notes = np.zeros(0), objective(np.zeros(0))[0], []
    else:
        bounds = np.array([_BOUNDS[kind] for kind in objective.kinds])
        if np.nan_to_num(structure.fixed)[structure.kinds == "cosine"].any():
            bounds[objective.is_deviation, 0] = 0  # a change of sign would turn that correlation
        found: list[_Point] = []
        for start in objective.starts():
            found.append(_descend_by_stages(objective, start, bounds, found))
        best, value, slope = min(found, key=lambda point: point.value)
        notes = _boundary_notes(objective, best)
        # The curvature grows with the rows, so this is about a hundredth of a standard error.
        if np.abs(np.clip(best - slope, *bounds.T) - best).max() > 1e-2 / math.sqrt(rows):
            finding = "REML did not converge, so the covariance parameters are unreliable."
            remedy = "Use a simpler covariance, or fix some of its parameters."
            notes.append(Note("reml_unconverged", finding, remedy, ConvergenceWarning))
    if value >= _SINGULAR:
        raise DataError(
            "The covariance matrix is numerically singular on these data. Change its fixed "
            "parameters, merge rows at almost equal times, or use covariance='rsm'."
        )
    return Reml(objective.constrain(best)[0], notes)


def _boundary_notes(objective: _Objective, u: Floats) -> list[Note]:
    structure, kinds, share = objective.structure, objective.kinds, special.expit(u)
    names = np.array([parameter.name for parameter in structure.parameters])[structure.free]
    theta = objective.constrain(u)[0]
    notes = structure.boundary_notes(theta)
    vanished = (structure.is_variance & (theta < 1e-8 * objective.residual))[structure.free]
    if (lopsided := (kinds == "ratio") & (np.abs(u) > math.log(1e3))).any():
        finding = (
            f"REML puts {listing(names[lopsided])} beyond a factor of 1,000, so some level has "
            "almost no variance of its own."
        )
        remedy = "Merge levels of variance_by, or leave it out."
        notes.append(Note("lopsided_variances", finding, remedy, ConvergenceWarning))
    if vanished.any():
        notes.append(boundary_note(names[vanished].tolist()))
    if (extreme := objective.is_correlation & (np.minimum(share, 1 - share) < _NEAR_BOUND)).any():
        finding = (
            f"REML puts {listing(names[extreme])} at the boundary of the valid range, where the "
            "covariance is nearly singular and standard errors may be too small."
        )
        remedy = "Fix its value, or use another covariance."
        notes.append(Note("singular_correlation", finding, remedy, ConvergenceWarning))
    return notes
