"""Means, effects and tests for wide data, by double selection (Belloni et al. 2014).

A question's model holds the terms that it asks about, those selected for the response, and those
selected when each column asked about is the response. So a confounder is left out only if it is
weakly tied to both.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from bayes_aplm.core._native import one_blas_thread
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._blocks import Blocks
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist._path import Path, Settings
from bayes_aplm.frequentist._scores import scores_at
from bayes_aplm.frequentist._screening import Candidates
from bayes_aplm.frequentist._unpenalised import Snapshot, Unpenalised
from bayes_aplm.frequentist._wide import WideData, wide_data

_MOST_TERMS = 50


class DoubleSelection:
    """`selected` is the model chosen for the response. Its covariance serves every question."""

    def __init__(self, selected: Unpenalised, blocks: Blocks, settings: Settings) -> None:
        self.selected, self.blocks, self.corners = selected, blocks, settings.corners
        self.expansion, self.theta = selected.expansion, selected.normal.theta[0]
        self.chosen = blocks.holding(selected.normal.mean)
        self._partners: dict[int, Bools] = {}

    @property
    def likelihood(self) -> dict[str, float]:
        return self.selected.likelihood

    @one_blas_thread()
    def infer(self, contrasts: Floats, level: float, simultaneous: bool) -> pd.DataFrame:
        """Rows that read the same terms share a model. Joint intervals are Šidák's."""
        if not len(contrasts):
            return self.selected.infer(contrasts, level, False)
        size = np.abs(contrasts).max(axis=1, keepdims=True)
        asked = self.blocks.holding(np.abs(contrasts) > 1e-10 * size)
        which: dict[bytes, list[int]] = {}
        for row, terms in enumerate(asked):
            which.setdefault(terms.tobytes(), []).append(row)
        level = level ** (1 / len(contrasts)) if simultaneous else level
        tables = [
            self._model(asked[rows[0]]).infer(contrasts[rows], level, False).set_axis(rows)
            for rows in tracked(which.values(), "Double selection")
        ]
        return pd.concat(tables).sort_index()

    @cached_property
    def tests(self) -> dict[str, Floats]:
        """Of each term that is selected or kept."""
        found, labels = dict[str, Floats](), np.array([block.term for block in self.blocks])
        terms = [term for term in dict.fromkeys(labels[self.chosen]) if term]
        with one_blas_thread():
            for term in tracked(terms, "Double selection"):
                own = labels == term
                tests = self._model(own).tests
                names = (self.blocks[k].label for k in np.flatnonzero(own))
                found |= {name: tests[name] for name in names if name in tests}
        return found

    def snapshot(self) -> Snapshot:
        return Snapshot(self.expansion.bases, self.selected.normal, self.tests, self.likelihood)

    @cached_property
    def _data(self) -> WideData:
        return wide_data(self.expansion, self.selected.regression.structure, self.blocks)

    @cached_property
    def _white(self) -> Floats:
        return self._data.whitened(self.theta)[:-1]

    def _model(self, asked: Bools) -> Unpenalised:
        if (asked & ~self.chosen).sum() > _MOST_TERMS:
            raise APLMError(
                f"This depends on more than {_MOST_TERMS} terms that were not selected, which is "
                "too many for double selection. Leave out data=, or ask fit.refit()."
            )
        used = self.chosen | asked
        for k in np.flatnonzero(asked):
            used |= self._partners_of(int(k))
        columns = np.repeat(self.blocks.closed(used), self.blocks.sizes)
        structure, se = self.selected.regression.structure, self.selected.se
        return Unpenalised(self.expansion, structure, se, columns, self.theta, wide=True)

    def _partners_of(self, k: int) -> Bools:
        """The blocks selected for some column of block k, among those that do not contain it."""
        blocks, own = self.blocks, np.arange(len(self.blocks)) == k
        if k not in self._partners and blocks[k].term:
            barred = own.copy()
            barred[[above for above, margin in blocks.pairs if margin == k]] = True
            fixed, found = (blocks.closed(own) | ~blocks.open) & ~barred, own.copy()
            candidates = Candidates(self._white.copy(), blocks, fixed, ~barred)
            for column in self._white[blocks[k].columns]:
                rest = candidates.projected(column)
                rest *= np.sqrt(len(rest) / (rest @ rest))
                # A column's own correlation within clusters is not the response's.
                scores = scores_at(candidates, fixed, rest, self._data.clusters, self.theta)
                factors = np.maximum(scores.calibration.ratio, 1)
                _, models, values, _ = candidates.search(rest, factors, self.corners)
                found |= models[Path.least(values)]
            self._partners[k] = found
        return self._partners.get(k, own)
