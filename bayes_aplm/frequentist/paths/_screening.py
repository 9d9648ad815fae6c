"""A path over very many blocks, by coordinate descent on those that screening lets through."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._thresholds import MOST_EXPECTED
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design._blocks import Blocks
from bayes_aplm.frequentist.paths._descent import descend
from bayes_aplm.frequentist.paths._groups import charges, geometric_grid, orthonormalise
from bayes_aplm.frequentist.paths._lines import PiecewiseLinear
from bayes_aplm.working._model import WorkingModel

_NEAR = 0.9
"""A block whose gradient is this share of its threshold joins the working set."""
_BEYOND_BEST = 20
"""The path ends at twice the columns of the best model so far, plus this many."""


def extended_charge(rows: int, candidates: int) -> float:
    """What one column costs: log n + 2·log(p/10), an extended BIC (Chen and Chen 2008)."""
    return math.log(rows) + 2 * math.log(max(candidates / MOST_EXPECTED, 1))


class SubjectBudget(NamedTuple):
    """A model may spend at most half of the subjects on columns that are constant in each."""

    spent: Ints | int = 0
    """By block."""
    most: float = math.inf


def subject_budget(model: WorkingModel, blocks: Blocks) -> SubjectBudget:
    clusters = model.grouping.clusters
    constant = ~blocks.holding(~clusters.constant(model.matrix[:, :-1]))
    return SubjectBudget(blocks.sizes * constant, len(clusters) / 2)


class Candidates:
    """The whitened blocks that are `open`, each orthonormal, with the `fixed` ones projected out.

    It takes over `columns`, which is (L⁻¹DT)' of shape (width, n). Other blocks are barred.
    """

    def __init__(
        self,
        columns: Floats,
        blocks: Blocks,
        fixed: Bools,
        open: Bools,
        budget: SubjectBudget | None = None,
    ) -> None:
        self.budget = budget or SubjectBudget()
        self.columns, self.blocks, self.fixed = columns, blocks, fixed & (blocks.sizes > 0)
        self.edges, self.rows = np.r_[0, np.cumsum(blocks.sizes)], columns.shape[1]
        self.basis = np.linalg.qr(columns[self.blocks.columns_of(fixed)].T)[0].T
        before = np.einsum("ij,ij->i", columns, columns)
        for first in range(0, len(columns), 64):
            part = columns[first : first + 64]
            part -= (part @ self.basis.T) @ self.basis
        lost = np.einsum("ij,ij->i", columns, columns) <= 1e-12 * before
        orthonormalise(columns, self.edges)
        self.open = open & (blocks.sizes > 0) & ~fixed & ~blocks.holding(lost)
        self.single = extended_charge(self.rows, int(self.open.sum()))
        self.most = max((self.rows - len(self.basis)) // 2, 1)

    @cached_property
    def charges(self) -> Floats:
        sizes, which = np.unique(self.blocks.sizes, return_inverse=True)
        return charges(sizes, self.single)[which]

    def projected(self, response: Floats) -> Floats:
        """The response less its fit on the fixed blocks."""
        return response - (self.basis @ response) @ self.basis

    def norms(self, values: Floats) -> Floats:
        """The length of each block of a vector (width,)."""
        squares = np.add.reduceat(np.append(values, 0) ** 2, self.edges[:-1])
        return np.sqrt(squares) * (self.blocks.sizes > 0)

    def search(
        self,
        response: Floats,
        factors: Floats,
        derivative: PiecewiseLinear,
        grid: Floats | None = None,
        multipliers: Floats | float = 1.0,
    ) -> tuple[Floats, Bools, Floats, Bools]:
        """Each λ, its model with the margins, that model's score, and convergence; λ increasing.

        The score is (n − k − 1)·log(RSS/RSS₀) for the refit of k columns, plus their charges,
        each times its squared `factor`. So no estimate of the error's scale is needed.
        """
        response, costs = self.projected(response), self.charges * factors**2
        found: list[tuple[float, Bools, float, bool]] = []
        scores, least, size_of_best = dict[bytes, float](), math.inf, 0
        weights = multipliers * np.sqrt(np.maximum(costs, 1e-300) / self.single)
        for lam, active, converged in self._path(response, weights, derivative, grid):
            chosen = self.blocks.closed(active) & self.open
            at = self.blocks.columns_of(chosen)
            if found and not self.has_room(chosen):
                break
            if (key := at.tobytes()) not in scores:
                scores[key] = self.misfit(response, at) + costs @ chosen
            found.append((lam, chosen | self.fixed, scores[key], converged))
            if scores[key] < least:
                least, size_of_best = scores[key], len(at)
            if grid is None and len(at) > 2 * size_of_best + _BEYOND_BEST:
                break
        lams, models, values, settled = (np.array(part) for part in zip(*found[::-1], strict=True))
        return lams, models, values, settled

    def has_room(self, chosen: Bools) -> bool:
        """Whether these open blocks leave enough of the rows, and of the subjects."""
        spent = (chosen * self.budget.spent).sum()
        return bool(self.blocks.sizes @ chosen <= self.most and spent <= self.budget.most)

    def misfit(self, response: Floats, at: Ints) -> float:
        """(n − k − 1)·log(RSS/RSS₀) for the columns `at`, which with the fixed ones make k."""
        spare = self.rows - len(self.basis) - len(at) - 1
        return max(spare, 1) * math.log(self._unexplained(response, at))

    def _unexplained(self, response: Floats, at: Ints) -> float:
        """RSS/RSS₀; infinite if the columns are collinear, so that no such model wins."""
        some = self.columns[at]
        values, vectors = np.linalg.eigh(some @ some.T)
        if len(at) and (values[0] < 1e-9 or len(at) + len(self.basis) + 1 >= self.rows):
            return math.inf
        explained = (((some @ response) @ vectors) ** 2 / values).sum()
        return max(float(1 - explained / (response @ response)), 1e-14)

    def _path(
        self, response: Floats, weights: Floats, derivative: PiecewiseLinear, grid: Floats | None
    ) -> Iterator[tuple[float, Bools, bool]]:
        """For falling λ, the blocks that are not 0. Each starts from the one before.

        After each descent the blocks outside the working set are checked against their thresholds,
        so screening never changes the answer. A gradient moves no further than the residual does,
        which often spares computing it.
        """
        b, residual, seen = np.zeros(len(self.columns)), response.copy(), response
        units, sizes = self.open / weights, self.blocks.sizes
        gradient = self.norms(self.columns @ residual) * units
        active = np.zeros(len(sizes), np.bool_)
        if grid is None:
            top = max(derivative.lam_for(max(gradient.max(), 1)), 1)
            grid = geometric_grid(1.05 * top, derivative)
        for lam in grid[::-1]:
            corners, entry = derivative.at(lam), derivative.entry(lam)
            working = active | (gradient > _NEAR * entry)
            while True:
                at, edges = self.blocks.columns_of(working), np.r_[0, np.cumsum(sizes[working])]
                own, penalty = b[at], (lam * weights[working], corners)
                converged = descend(self.columns[at], residual, own, edges, *penalty)
                b[at], drift = own, np.linalg.norm(residual - seen)
                if (gradient + drift * units > entry)[~working].any() and drift > 0:
                    gradient, seen = self.norms(self.columns @ residual) * units, residual.copy()
                if not (gradient > entry)[~working].any():
                    break
                working |= gradient > _NEAR * entry
            active = self.norms(b) > 0
            yield float(lam), active, converged


def whitened_blocks(model: WorkingModel, coded: Floats, theta: Floats) -> Floats:
    """(L⁻¹·coded)', shape (width + 1, n)."""
    out = np.empty(coded.shape[::-1])
    for first in range(0, len(out), 128):  # a strip stays in the processor's cache
        strip = np.ascontiguousarray(coded[:, first : first + 128])
        out[first : first + 128] = model.whiten(theta, strip).T
    return out
