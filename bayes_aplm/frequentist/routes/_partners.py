"""The second half of double selection: the terms that predict a candidate's own columns."""

from functools import cached_property

import numpy as np

from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design._blocks import Blocks, recode
from bayes_aplm.frequentist.paths._scores import sandwiches
from bayes_aplm.frequentist.paths._screening import (
    Candidates,
    subject_budget,
    whitened_blocks,
)
from bayes_aplm.working._model import WorkingModel

_TRIED = 3
"""At each step, so many of the blocks that lie closest to the residual are fitted exactly."""
_AT_ONCE = 64
"""The columns whose products with all the others are found together, which is far quicker."""


class Partners:
    """Forward selection by the extended BIC, with each whitened column in turn as the response."""

    def __init__(self, model: WorkingModel, blocks: Blocks, theta: Floats) -> None:
        self.model, self.blocks, self.theta = model, blocks, theta
        self._budget, self._found = subject_budget(model, blocks), dict[int, Ints]()
        self._products: tuple[int, Floats] = -1, np.empty(0)

    def of(self, k: int) -> Bools:
        """Block k, and those selected for any of its columns among those that do not hold it."""
        out = np.arange(len(self.blocks)) == k
        if k not in self._found and self.blocks[k].term:
            self._found[k] = np.flatnonzero(self._select(k))
        out[self._found.get(k, k)] = True
        return out

    def _select(self, k: int) -> Bools:
        blocks, own = self.blocks, np.arange(len(self.blocks)) == k
        barred = own.copy()
        barred[[above for above, margin in blocks.pairs if margin == k]] = True
        candidates, found = self._candidates, own.copy()
        if not blocks.open[k]:  # a kept block is projected out of those candidates
            candidates = self._beside(~blocks.open & ~barred)
        allowed, margins = candidates.open & ~barred, blocks.closed(own) & ~own
        for column in blocks[k].columns if candidates.open[k] else ():
            response, products = candidates.columns[column], None
            if candidates is self._candidates:
                products = self._products_with(column)
            found |= self._forward(candidates, response, products, margins & allowed, allowed)
        return found

    def _forward(
        self,
        candidates: Candidates,
        response: Floats,
        products: Floats | None,
        chosen: Bools,
        allowed: Bools,
    ) -> Bools:
        """The blocks `chosen` at the start, and those that then lower the score, one by one.

        The score is that of `Candidates.search`. `products` are the response's with all columns.
        """
        blocks, charges = self.blocks, candidates.charges
        while True:
            some = candidates.columns[blocks.columns_of(chosen)]
            residual = response - np.linalg.lstsq(some.T, response)[0] @ some
            if residual @ residual <= 1e-12:
                return chosen
            if products is None or chosen.any():
                products = candidates.columns @ residual
            gains = candidates.norms(products) ** 2 * (allowed & ~chosen) / np.maximum(charges, 1)
            best, least = chosen, candidates.misfit(response, blocks.columns_of(chosen))
            for j in np.argpartition(-gains, min(_TRIED, len(gains) - 1))[:_TRIED]:
                model = chosen | (blocks.closed(np.arange(len(blocks)) == j) & allowed)
                if gains[j] == 0 or not candidates.has_room(model):
                    continue
                cost = charges @ (model & ~chosen) * self._inflation(candidates, j, residual)
                if (score := candidates.misfit(response, blocks.columns_of(model)) + cost) < least:
                    best, least = model, score
            if best is chosen:
                return chosen
            chosen = best

    def _inflation(self, candidates: Candidates, j: int, residual: Floats) -> float:
        """The robust variance of block j's score over the model-based one, and at least 1.

        A column's own correlation within clusters is not the response's, for which it was whitened.
        """
        first, last = candidates.edges[j : j + 2]
        edges, starts = np.array([0, last - first]), self.model.grouping.units.starts
        gain, meat, _ = sandwiches(candidates.columns[first:last], edges, residual, starts)[:, 0]
        left = max(residual @ residual - gain, 1e-14)
        return max(float(meat / (last - first) * len(residual) / left), 1.0)

    def _products_with(self, column: int) -> Floats:
        columns, first = self._candidates.columns, column - column % _AT_ONCE
        if self._products[0] != first:
            self._products = first, columns[first : first + _AT_ONCE] @ columns.T
        return self._products[1][column - first]

    @cached_property
    def _candidates(self) -> Candidates:
        return self._beside(~self.blocks.open)

    def _beside(self, fixed: Bools) -> Candidates:
        """All the other blocks, with the `fixed` ones projected out."""
        coded = recode(self.blocks, self.model.matrix).applied(self.model.matrix)
        white = whitened_blocks(self.model, coded, self.theta)[:-1]
        return Candidates(white, self.blocks, fixed, ~fixed, self._budget)
