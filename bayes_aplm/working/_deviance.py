"""The deviance in place of Wald's statistic, where a term nearly separates the events.

There the estimate's own weights are close to 0, so Wald's statistic falls as the evidence grows
(Hauck and Donner 1977). The deviance does not. It is taken as if the rows were independent, and
keeps the design effect of the Wald statistic that it replaces (Rao and Scott 1984).
"""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._thresholds import DEVIANCE_RANGE, DEVIANCE_RATIO
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design._blocks import Block, Blocks
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reweighting import Solved

_LEAST_MOVE = 1.0
"""Unless some row's η moves this far, the weights change too little to matter."""
_MOST_STEPS = 50


class Understated(NamedTuple):
    """A hypothesis against which Wald's statistic understates the evidence."""

    ratio: float
    """The deviance over Wald's statistic."""
    weights: Floats
    """For each row, the weight with which a squared change in η gives its part of the deviance."""


class Deviance:
    """The deviance of some means from those of an estimate.

    The estimate's means stand in for the data, so that it is least there, whatever the working
    covariance, and with Firth's adjustment too. Wald's statistic has the weights of the `model`'s
    linearisation, and understates the evidence if the deviance is over `ratio` times as large.
    """

    def __init__(
        self,
        model: WorkingModel,
        columns: Ints,
        coefficients: Floats,
        ratio: float = DEVIANCE_RATIO,
    ) -> None:
        self._least_ratio = ratio
        self._model, self._family, self._coefficients = model, model.design.family, coefficients
        self._x = model.matrix[:, columns]
        self._eta = self._x @ coefficients
        assert model.linearisation is not None
        self._means, self._weights = self._mean(self._eta), model.linearisation.root**2
        self._inverse = linalg.pinvh(self._x.T @ (self._x * self._weights[:, None]))

    def understated(self, contrasts: Floats, null: float = 0.0) -> Understated | None:
        """The deviance's test that contrasts (d, columns) equal `null`; None if Wald's serves."""
        estimate, loadings = contrasts @ self._coefficients - null, self._inverse @ contrasts.T
        solved = np.linalg.lstsq(contrasts @ loadings, estimate)[0]
        wald = float(estimate @ solved)
        least, most = special.chdtri(len(contrasts), 2 * special.ndtr(-np.array(DEVIANCE_RANGE)))
        if wald > most or np.abs(move := self._x @ (loadings @ solved)).max() < _LEAST_MOVE:
            return None
        least = max(least, self._least_ratio * wald)
        if self._by_row(self._eta - move).sum() < least:  # Wald's own fit gives an upper bound
            return None
        eta = self._restricted(self._x @ linalg.null_space(contrasts), self._eta - move)
        if (parts := self._by_row(eta)).sum() < least:
            return None
        secants = parts / np.maximum((eta - self._eta) ** 2, 1e-6)
        return Understated(float(parts.sum() / wald), np.maximum(secants, self._weights))

    def over_wald(self, kept: Bools) -> float:
        """The deviance of the model of the `kept` columns, over its Wald statistic."""
        eta = _projected(x := self._x[:, kept], self._weights, self._eta)
        wald = self._weights @ (self._eta - eta) ** 2
        return float(self._by_row(self._restricted(x, eta)).sum() / wald) if wald > 1e-6 else 1.0

    def _restricted(self, x: Floats, start: Floats) -> Floats:
        """The η of the form `start` + x·c with the least deviance, by scoring with halved steps.

        If the shortest such η is better than `start`, scoring begins there.
        """
        starts = start, start - _projected(x, np.ones(len(x)), start)
        deviance, eta = min(((self._by_row(e).sum(), e) for e in starts), key=itemgetter(0))
        for _ in range(_MOST_STEPS):
            _, root, slope = self._model.linearised(eta)
            step = _projected(x, root**2, (self._means - self._mean(eta)) / slope)
            while (after := self._by_row(eta + step).sum()) > deviance + 1e-9:
                step /= 2
            eta, gain, deviance = eta + step, deviance - after, after
            if gain < 1e-4:
                break
        return eta

    def _mean(self, eta: Floats) -> Floats:
        return self._family.mean(np.clip(eta + self._model.offset, *self._family.limits))

    def _by_row(self, eta: Floats) -> Floats:
        return self._model.trials * self._family.deviance(self._means, self._mean(eta))


def _projected(x: Floats, weights: Floats, values: Floats) -> Floats:
    """The fitted values of weighted least squares."""
    weighted = x.T * weights
    return x @ np.linalg.lstsq(weighted @ x, weighted @ values)[0]


def for_selection(
    solved: Solved, blocks: Blocks, ratio: float = DEVIANCE_RATIO
) -> tuple[Solved, list[Note]]:
    """The regression on which to select: `solved` itself, unless some block nearly separates.

    Such a block's deviance is over `ratio` times its Wald statistic. Rows then gain weight, so that
    dropping it costs its deviance. The estimate and the Pearson residuals stay as they are.
    """
    model, regression, theta, *_ = solved
    if model.linearisation is None or not model.design.family.discrete:
        return solved, []
    coefficients, columns = regression.solve(theta).coefficients, regression.columns
    found = list(
        _understated_blocks(Deviance(model, columns, coefficients, ratio), columns, blocks)
    )
    notes = [_note([block.term for block, _ in found])] if found else []
    if not (raised := [own.weights for block, own in found if block.open]):
        return solved, notes
    (response, root, _), x = model.linearisation, model.matrix[:, columns]
    eta, heavier = x @ coefficients, np.sqrt(np.max(raised, axis=0))
    near = model.linearisation._replace(
        response=eta + (response - eta) * root / heavier, root=heavier
    )
    moved = replace(model, linearisation=near).regression(regression.support).solve(theta)
    near = near._replace(response=near.response - x @ moved.coefficients + eta)
    model = replace(model, linearisation=near)
    return solved._replace(model=model, regression=model.regression(regression.support)), notes


def _understated_blocks(
    deviance: Deviance, columns: Ints, blocks: Blocks
) -> Iterator[tuple[Block, Understated]]:
    """Each block is dropped with the blocks above it, and then with its open margins too."""
    above = [set(block.columns) for block in blocks]
    for k, margin in blocks.pairs:
        above[margin].update(blocks[k].columns)
    rows = np.eye(len(columns))
    for block, own in zip(blocks, above, strict=True):
        if not (block.term and np.isin(block.columns, columns).any()):
            continue
        margins = own.union(*(above[m] for m in block.margins if blocks[m].open))
        for dropped in [own] if margins == own else [own, margins]:
            if understated := deviance.understated(rows[np.isin(columns, list(dropped))]):
                yield block, understated


def _note(terms: list[str]) -> Note:
    finding = (
        f"Through {listing(dict.fromkeys(terms))}, the model gives some rows almost no events, or "
        "almost only events. Wald's statistic then understates the evidence, so the tests, the "
        "intervals and the selection use the deviance."
    )
    return Note("deviance_used", finding, category=None, terms=tuple(terms))
