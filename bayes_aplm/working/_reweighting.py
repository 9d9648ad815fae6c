"""Solving a working model: REML, inside a loop of reweighting if the family has a link.

That loop is Fisher scoring for the estimating equations D'V⁻¹(z − Dc) = 0 (Liang and Zeger 1986).
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design.table._clusters import Reweighted
from bayes_aplm.errors import ConvergenceWarning, DataError
from bayes_aplm.working._gls import Regression, require_estimable
from bayes_aplm.working._half_events import half_events_matter, intercept_shift
from bayes_aplm.working._model import Linearisation, WorkingModel
from bayes_aplm.working._separation import SeparationError, at_the_edge, separation_note

_LARGEST_STEP = 2.0
"""On the link's scale."""
_SHARES = 0.05, 20.0
"""The least and the most of a scoring step that is taken."""
_MOST_STEPS, _MOST_ROUNDS = 200, 40
_CONVERGED, _NEAR, _SETTLED = 1e-7, 1e-4, 1e-3
"""In standard errors: the last step, the last on the way to another θ, and a new θ's effect."""
_WEAKER = 0.5, 0.25, 0.1, 0.01
_POWERS = {"correlation": 1, "component": 1, "deviation": 0.5, "loading": 0.5, "rate": -1}
"""Of the share by which each kind of parameter is multiplied, to weaken a correlation."""
_VAGUE, _UNKNOWN = 1e2, 1e6
"""Variances of a row's η."""


class DivergenceError(DataError):
    """The estimating equations have no solution that scoring can find."""


class Solved(NamedTuple):
    """A working model that is linearised at its solution, with its regression and θ."""

    model: WorkingModel
    regression: Regression
    theta: Floats
    notes: list[Note]


class _Root(NamedTuple):
    coefficients: Floats
    linearisation: Linearisation
    information: Floats


def solve_model(
    model: WorkingModel,
    support: Ints | None = None,
    theta: Floats | None = None,
    start: Floats | None = None,
) -> Solved:
    """Solve the model on all columns or on a `support`, with θ by REML unless it is given.

    Scoring begins at the fit under independence, unless there is a `start` (width,).
    """
    if not model.design.family.reweighted:
        regression = model.regression(support)
        if theta is not None:
            return Solved(model, regression, theta, [])
        fitted = regression.estimate_covariance()
        return Solved(model, regression, fitted.theta, fitted.notes)
    equations, notes = _Equations(model, support), list[Note]()
    if theta is None:
        root, theta, notes = _alternate(equations, equations.solve(None, None, _NEAR))
        root = equations.solve(root.coefficients, theta)
    elif start is None:
        root = equations.solve(equations.solve(None, None, _NEAR).coefficients, theta)
    else:
        root = equations.solve(start if support is None else start[support], theta)
    near = root.linearisation
    if half_events_matter(model, len(root.coefficients)):
        shift = intercept_shift(model, equations.columns @ root.coefficients)
        near = near._replace(response=near.response + shift)
    model = replace(model, linearisation=near)
    if separated := equations.separation(root, _VAGUE):
        notes.append(separated)
    return Solved(model, model.regression(support), theta, notes)


def under_independence(model: WorkingModel, support: Ints | None) -> tuple[WorkingModel, Floats]:
    """Linearised at the fit that ignores the clusters, with that fit's coefficients (width,)."""
    equations, coefficients = _Equations(model, support), np.zeros(model.expansion.width)
    root = equations.solve(None, None)
    if separated := equations.separation(root, _VAGUE):
        raise SeparationError(separated.text)
    coefficients[slice(None) if support is None else support] = root.coefficients
    return replace(model, linearisation=root.linearisation), coefficients


def _alternate(equations: "_Equations", root: _Root) -> tuple[_Root, Floats, list[Note]]:
    """REML on the working response and scoring, in turn."""
    start = root.coefficients
    for _ in range(_MOST_ROUNDS):
        near = replace(equations.model, linearisation=root.linearisation)
        fitted = near.regression(equations.support).estimate_covariance()
        try:
            before, root = root, equations.solve(root.coefficients, fitted.theta, _NEAR)
        except DivergenceError as error:
            return _weakened(equations, start, fitted.theta, error)
        change = root.coefficients - before.coefficients
        if change @ root.information @ change < _SETTLED**2:
            return root, fitted.theta, fitted.notes
    finding = (
        f"The working covariance did not settle in {_MOST_ROUNDS} rounds. The last is used: robust "
        "errors still hold, but its parameters are unreliable."
    )
    remedy = "Use a simpler covariance."
    return (
        root,
        fitted.theta,
        [*fitted.notes, Note("unsettled_covariance", finding, remedy, ConvergenceWarning)],
    )


def _weakened(
    equations: "_Equations", start: Floats, theta: Floats, error: DivergenceError
) -> tuple[_Root, Floats, list[Note]]:
    """With few large clusters and strong correlation, the equations may have no root. They have
    one as the correlation goes to 0, and any working covariance gives valid robust errors."""
    structure = equations.model.structure
    powers = np.array([_POWERS.get(kind, 0) for kind in structure.kinds]) * structure.free
    for share in _WEAKER if powers.any() else ():
        with suppress(DivergenceError):
            finding = (
                "The estimating equations have no solution at the estimated working correlation, "
                f"so it was cut to {share:.0%} of that. Robust errors still hold. Model-based ones "
                "and the covariance parameters are too small."
            )
            weaker = theta * share**powers
            return (
                equations.solve(start, weaker),
                weaker,
                [Note("weakened_correlation", finding, category=ConvergenceWarning)],
            )
    raise error


class _Equations:
    """The estimating equations of some columns. θ = None means independent rows."""

    def __init__(self, model: WorkingModel, support: Ints | None) -> None:
        self.model, self.support, self.family = model, support, model.design.family
        self.columns = model.matrix[:, :-1] if support is None else model.matrix[:, support]
        names = model.expansion.named_columns
        own = names if support is None else [names[k] for k in support]
        require_estimable(self.columns, model.grouping.clusters, own)

    def solve(
        self, start: Floats | None, theta: Floats | None, last_step: float = _CONVERGED
    ) -> _Root:
        """Steps are capped. Scoring can creep or oscillate, which a secant step length mends."""
        c = np.zeros(self.columns.shape[1]) if start is None else start
        last, share, root = np.zeros(len(c)), 1.0, None
        for count in range(1, _MOST_STEPS + 1):
            try:
                root, step = self._step(c, theta)
            except np.linalg.LinAlgError:
                break
            longest, size = self._longest(c, step), step @ root.information @ step
            if size < last_step**2 and longest < 1e-4:
                return root
            if not math.isfinite(longest) or (not count % 10 and self.separation(root, _UNKNOWN)):
                break
            if (fall := last @ root.information @ (last - step)) > 0:
                share = float(np.clip(share * (last @ root.information @ last) / fall, *_SHARES))
            else:
                share = 1.0
            share = min(share, _LARGEST_STEP / longest)
            c, last = c + share * step, step
        if root is not None and (separated := self.separation(root, _VAGUE)):
            raise SeparationError(separated.text)
        simpler = "" if theta is None else "a simpler covariance such as 'independence', "
        firth = "" if self.family.reduces_bias else "bias_reduction=True, "
        raise DivergenceError(
            f"The estimating equations did not converge. Try {simpler}{firth}fewer terms or fewer "
            "knots in each smooth, as in s(x, knots=1)."
        )

    def separation(self, root: _Root, least: float) -> Note | None:
        """A warning of rows whose mean is at the edge of its range, with η all but unknown."""
        if self.family.reduces_bias or not self.family.discrete:
            return None
        means = self.family.mean(self.columns @ root.coefficients + self.model.offset)
        if not (edge := at_the_edge(self.model, means)).any():
            return None
        values, vectors = np.linalg.eigh(root.information)
        variances = (self.columns @ vectors) ** 2 @ (1 / np.maximum(values, 1e-14 * values[-1]))
        lost = edge & (variances > least)
        return separation_note(self.model, lost) if lost.any() else None

    def _longest(self, c: Floats, step: Floats) -> float:
        """The largest change in a row's η. With Firth's adjustment, a row that stays beyond the
        link's limits does not count: its η may have hundreds to go."""
        change = self.columns @ step
        if not self.family.reduces_bias:
            return float(np.abs(change).max())
        low, high = self.family.limits
        ends = self.columns @ c + self.model.offset + np.array([[0], [1]]) * change
        beyond = (ends < low).all(axis=0) | (ends > high).all(axis=0)
        return float(np.abs(change[~beyond]).max(initial=1e-300))

    def _step(self, c: Floats, theta: Floats | None) -> tuple[_Root, Floats]:
        eta = self.columns @ c
        response, root, slope = self.model.linearised(eta)
        white = self._whiten(theta, np.column_stack([self.columns, response - eta]), root)
        gram = white.T @ white
        information, score = gram[:-1, :-1], gram[:-1, -1]
        steeper = information
        if self.family.reduces_bias:
            shift, more = self._firth(eta, root, gram, theta)
            score = score + white[:, :-1].T @ self._whiten(theta, shift[:, None], root)[:, 0]
            response, steeper = response + shift, information + more
        found = _Root(c, Linearisation(response, root, slope), information)
        return found, np.linalg.solve(steeper, score).astype(np.float64)

    def _firth(
        self, eta: Floats, root: Floats, gram: Floats, theta: Floats | None
    ) -> tuple[Floats, Floats]:
        """What is added to z, ½·Var(η̂)·μ''/μ' (Kosmidis and Firth 2009), and to the step's matrix.

        For independent binary rows it adds Σ h(½ − μ)x to the score. A discrete response's Var(η̂)
        takes the scale to be 1, as Firth's does. Without the second part, the steps oscillate.
        """
        structure, clusters = self.model.structure, self.model.grouping.clusters
        scale = 1.0 if theta is None else structure.typical_variance(theta, clusters)
        variances = ((self.columns @ np.linalg.inv(gram[:-1, :-1])) * self.columns).sum(1) / scale
        leverages = np.clip(variances * root**2, 0, 1)
        more = self.columns.T @ (self.columns * (leverages * root**2 / scale)[:, None])
        if not self.family.discrete:
            variances *= scale * gram[-1, -1] / len(eta) if theta is None else scale
        return variances * self.family.bend(eta + self.model.offset) / 2, more

    def _whiten(self, theta: Floats | None, matrix: Floats, root: Floats) -> Floats:
        clusters = Reweighted.of(self.model.grouping.clusters, root)
        if theta is None:
            return clusters.weighted(matrix)
        return self.model.structure.whiten(theta, matrix, clusters)[0]
