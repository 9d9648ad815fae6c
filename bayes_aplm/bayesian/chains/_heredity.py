"""How the scales of terms follow from independent ones, when a term needs its margins.

Each switch has a scale of its *own*, which is drawn from the prior without regard to the others.
The scale that it *inherits* is that one, cut to a multiple of each margin's. So it is 0 unless all
its margins are on, and yet it is continuous in theirs, as NUTS needs.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._native import inner_loop, kernel
from bayes_aplm.core._types import Floats, Ints, Tensor

MOST_MULTIPLE = 16.0
"""A term's scale is at most this many times a margin's. A lower limit would hinder interactions
whose main effects are 0, and a higher one would give NUTS a wall."""


class Heredity(NamedTuple):
    """What each of the distinct scales needs, and what needs it."""

    needs: Ints
    """(·, 2). Each row is a margin, as two switches of which either will do."""
    need_starts: Ints
    """Scale g has the rows need_starts[g]:need_starts[g + 1]."""
    heirs: Ints
    """For each scale in turn: itself, and then those that need it."""
    heir_starts: Ints
    log_odds: Floats
    """The prior log odds that each switch is on."""

    @classmethod
    def of(cls, needs: Mapping[int, list[list[int]]], log_odds: Floats) -> "Heredity":
        """From each switch's margins, each of which is a list of one or two switches."""
        lists = [needs.get(g, []) for g in range(len(log_odds))]
        heirs = [[g] for g in range(len(log_odds))]
        for g, margins in enumerate(lists):
            for switch in (switch for margin in margins for switch in margin):
                heirs[switch].append(g)
        rows = [(margin[0], margin[-1]) for margins in lists for margin in margins]
        return cls(
            np.array(rows, dtype=np.int64).reshape(-1, 2),
            np.cumsum([0, *map(len, lists)]),
            np.concatenate(heirs),
            np.cumsum([0, *map(len, heirs)]),
            log_odds,
        )

    def graph(self, own: Tensor) -> Tensor:
        """The inherited scales, in PyTensor."""
        import pytensor.tensor as pt

        counts, scales = np.diff(self.need_starts), own
        for j in range(counts.max()):
            at = np.flatnonzero(counts > j)
            first, second = self.needs[self.need_starts[at] + j].T
            limit = MOST_MULTIPLE * pt.maximum(own[first], own[second])
            scales = pt.set_subtensor(scales[at], pt.minimum(scales[at], limit))
        return scales


@inner_loop
def inherited(own: Floats, needs: Ints, need_starts: Ints, g: int) -> float:
    """The scale that switch g inherits."""
    scale = own[g]
    for row in range(need_starts[g], need_starts[g + 1]):
        scale = min(scale, MOST_MULTIPLE * max(own[needs[row, 0]], own[needs[row, 1]]))
    return scale


@kernel
def inherit(own: Floats, heredity: Heredity, scales: Floats) -> None:
    """Fill `scales` with the inherited ones."""
    for g in range(len(own)):
        scales[g] = inherited(own, heredity.needs, heredity.need_starts, g)
