"""What a posterior's draws select: blocks, whole models, and terms at a false discovery rate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._coding import interval_level
from bayes_aplm.bayesian._hierarchy import Hierarchy
from bayes_aplm.core._arguments import LEVEL
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._blocks import Blocks


@dataclass(frozen=True, eq=False)
class Support:
    """How strongly the draws support each block, and the rule by which that selects it."""

    hierarchy: Hierarchy
    blocks: Blocks
    scales: Floats
    linear_draws: Floats
    levels: Floats | None
    """For whole terms without exact zeros: the level up to which each block's region excludes 0."""

    @cached_property
    def exact_zeros(self) -> bool:
        """Whether a term can be exactly 0. Of a user's prior, only the draws can tell."""
        linear = self.scales[:, 1 : 1 + self.hierarchy.linear]
        return self.hierarchy.switches is not None or bool((linear == 0).any())

    @property
    def threshold(self) -> float:
        return 0.5 if self.exact_zeros else LEVEL

    @property
    def rule(self) -> str:
        """What it means that a block is selected, as a clause."""
        if self.exact_zeros:
            return "the inclusion probability exceeds 0.5"
        if self.blocks.whole:
            return f"the {LEVEL:.0%} credible region of the term, or of one above it, excludes 0"
        return f"the {LEVEL:.0%} interval excludes 0"

    @cached_property
    def included(self) -> Bools:
        """Under exact zeros, whether each draw has each block or one above it.

        A user's prior switches no smooth off, so those are judged by their credible regions.
        """
        on = self.hierarchy.switched_on(self.scales)
        if self.levels is not None:
            on &= self.blocks.of("linear") | ~self.blocks.open | (self.levels > LEVEL)
        return self.blocks.closed(on)

    @cached_property
    def by_block(self) -> Floats:
        """For each block, the threshold up to which it is selected."""
        blocks = self.blocks
        if self.exact_zeros:
            return self.included.mean(axis=0)
        if self.levels is not None:
            return blocks.closed(np.where(blocks.open, self.levels, 1))
        support = 1.0 * (blocks.sizes > 0)
        for k in np.flatnonzero(blocks.of("linear")):
            support[k] = interval_level(self.linear_draws[:, blocks[k].columns[0]])
        return np.where(blocks.open | (blocks.sizes == 0), support, 1)


def probable_models(included: Bools, terms: pd.Index, most: int) -> pd.DataFrame:
    """The `most` commonest rows of `included` (draws, terms), as `terms` and `probability`.

    Of two equally common models, the smaller comes first.
    """
    models, counts = np.unique(included, axis=0, return_counts=True)
    best = np.lexsort((models.sum(axis=1), -counts))[:most]
    found = [tuple(terms[model]) for model in models[best]]
    return pd.DataFrame({"terms": found, "probability": counts[best] / len(included)})


def within_false_share(inclusion: Floats, prior: Floats, fdr: float) -> Bools:
    """The most probable terms, as many as keep the mean of 1 − inclusion within `fdr` (Newton et
    al. 2004).

    Terms that tie are taken together or not at all, so an interaction never lacks its margins.
    The list ends at a term that the data have not raised above its `prior`: enough certain terms
    would otherwise pay for any noise.
    """
    order = np.argsort(-inclusion, kind="stable")
    ranked = inclusion[order]
    share = np.cumsum(1 - ranked) / np.arange(1, len(ranked) + 1)
    allowed = np.logical_and.accumulate((share <= fdr + 1e-12) & (ranked > prior[order]))
    return inclusion > ranked[~allowed].max(initial=-1)
