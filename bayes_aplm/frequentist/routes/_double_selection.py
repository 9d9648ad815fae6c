"""Means, effects and tests for wide data, by double selection (Belloni et al. 2014).

A question's model holds the terms that it asks about, those selected for the response, and those
selected when each column asked about is the response. So a confounder is left out only if it is
weakly tied to both.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from bayes_aplm.core._notes import Note, Noted
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design._blocks import Blocks
from bayes_aplm.design._estimands import Estimand
from bayes_aplm.errors import APLMError, DataError
from bayes_aplm.frequentist.inference._tests import confounded_notes
from bayes_aplm.frequentist.inference._unpenalised import Unpenalised, wald_table
from bayes_aplm.frequentist.routes._partners import Partners
from bayes_aplm.results._uncertainty import Normal
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reweighting import DivergenceError
from bayes_aplm.working._separation import SeparationError

_MOST_TERMS = 50
_SLIGHT = 0.2
"""A loading on a standardised column, as a share of the largest."""


class DoubleSelection(Unpenalised):
    """Inference by double selection, under the covariance of the selected model's `normal`."""

    def __init__(self, model: WorkingModel, blocks: Blocks, normal: Normal, se: str) -> None:
        super().__init__(model, se, normal.support, normal.theta[0])
        self.blocks = blocks
        self.theta, self.chosen = normal.theta[0], blocks.holding(normal.mean)
        self.confounded: list[str] = []
        self._by_block: dict[int, Floats] = {}

    @one_blas_thread()
    def coefficients(self, at: Ints) -> Floats:
        """Each term's columns have a model of their own."""
        blocks = self.blocks
        owners = np.repeat(np.arange(len(blocks)), blocks.sizes)[at]
        for k in tracked(sorted(set(owners.tolist()) - set(self._by_block)), "Double selection"):
            self._by_block[k] = self._coefficients_of(k)
        rows = zip(owners.tolist(), at, strict=True)
        found = [self._by_block[k][c - blocks[k].columns.start] for k, c in rows]
        return np.reshape(found, (-1, 4))

    def _coefficients_of(self, k: int) -> Floats:
        """The `wald_table` of block k. A coefficient's meaning depends on the terms above it, so
        those are asked about too, unless they are too many."""
        block, own = self.blocks[k], np.arange(len(self.blocks)) == k
        asked = self._with_interactions(own)
        if (asked & ~self.chosen).sum() > _MOST_TERMS:
            asked = own | (asked & self.chosen)
        at = np.array(block.columns, dtype=np.int64)
        with suppress(SeparationError):
            if (model := self._model(asked)) is not None:
                rows, freedom = self.expansion.coefficients(at).rows, model.normal.freedom.copy()
                freedom[at] = model.freedom(rows)
                table = wald_table(replace(model.normal, freedom=freedom), self.expansion, at)
                return model.by_deviance(table, rows)
        return np.full((len(at), 4), np.nan)

    @one_blas_thread()
    def infer(self, estimand: Estimand, level: float, simultaneous: bool) -> Noted:
        """Rows that read the same terms share a model. Joint intervals are Šidák's."""
        if not len(estimand):
            return super().infer(estimand, level, False)
        sizes = np.abs(estimand.rows)
        sizes = sizes / np.maximum(sizes.max(axis=1, keepdims=True), 1e-300)
        direct = self.blocks.holding(sizes > 1e-10)
        # An average over subjects reads every candidate a little. Its error is of the second order.
        crowded = (direct & ~self.chosen).sum(axis=1) > _MOST_TERMS
        direct[crowded] = self.blocks.holding(sizes[crowded] > _SLIGHT) | self.chosen
        asked = self._with_interactions(direct)
        which: dict[bytes, list[int]] = {}
        for row, terms in enumerate(asked):
            which.setdefault(terms.tobytes(), []).append(row)
        level = level ** (1 / len(estimand)) if simultaneous else level
        tables, notes, lost = [], list[Note](), np.zeros(len(self.blocks), dtype=np.bool_)
        for rows in tracked(which.values(), "Double selection"):
            if (model := self._model(asked[rows[0]])) is None:
                lost |= direct[rows[0]]
            else:
                table, remarks = model.infer(estimand[rows], level, False)
                tables.append(table.set_axis(rows))
                notes += remarks
        notes += confounded_notes([b.label for b in compress(self.blocks, lost)], self.lacks_root)
        found = pd.concat(tables) if tables else super().infer(estimand[:0], level, False).table
        return Noted(found.reindex(range(len(estimand))), notes)

    def _with_interactions(self, direct: Bools) -> Bools:
        """The blocks (..., blocks) and those above them. At a reference level an interaction's
        columns are 0, and yet the answer depends on it."""
        asked = direct.copy()
        for above, margin in self.blocks.pairs:
            if self.blocks[margin].term and self.blocks[above].term != self.blocks[margin].term:
                asked[..., above] |= direct[..., margin]
        return asked

    def test(self, contrasts: Floats, null: float = 0.0) -> Floats:
        with one_blas_thread():
            model = self._model(self.blocks.holding(np.abs(contrasts).sum(axis=0) > 1e-10))
        if model is None:
            return np.r_[len(contrasts), np.full(3, np.nan)]
        return model.test(contrasts, null)

    @cached_property
    def tests(self) -> dict[str, Floats]:
        """The test of each term that is selected or kept."""
        found, labels = dict[str, Floats](), np.array([block.term for block in self.blocks])
        terms = [term for term in dict.fromkeys(labels[self.chosen]) if term]
        with one_blas_thread():
            for term in tracked(terms, "Double selection"):
                own = labels == term
                blocks = [self.blocks[k] for k in np.flatnonzero(own & (self.blocks.sizes > 0))]
                if (model := self._model(own)) is None:
                    self.confounded.extend(block.label for block in blocks)
                    found |= {b.label: np.r_[len(b.columns), np.full(3, np.nan)] for b in blocks}
                else:
                    found |= {
                        b.label: model.tests[b.label] for b in blocks if b.label in model.tests
                    }
        return found

    @cached_property
    def _partners(self) -> Partners:
        return Partners(self.model, self.blocks, self.theta)

    def _model(self, asked: Bools) -> Unpenalised | None:
        """The model for one question; None if it is collinear, or its equations have no root."""
        if (asked & ~self.chosen).sum() > _MOST_TERMS:
            raise APLMError(
                f"This depends on more than {_MOST_TERMS} terms that were not selected, which is "
                "too many for double selection. Leave out data=, or ask fit.refit()."
            )
        used = self.chosen | asked
        for k in np.flatnonzero(asked):
            used |= self._partners.of(int(k))
        columns = self.blocks.columns_of(self.blocks.closed(used))
        for theta in (self.theta, None):  # another model's covariance may leave it no root
            try:
                return Unpenalised(self.model, self.se, columns, theta, freedom=False)
            except DivergenceError:
                self.lacks_root = True
            except SeparationError:
                raise
            except DataError:
                break
        return None
