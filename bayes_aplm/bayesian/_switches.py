"""The prior probability of each model under spike-and-slab.

Each open block has a switch, and one that is split into a trend and a rest has two. The switches
are independent. Under heredity, one takes effect only when its margins are in the model
(Chipman 1996). Without it, a term that is switched on brings its margins.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import optimize, special

from bayes_aplm.bayesian.chains._heredity import Heredity
from bayes_aplm.core._thresholds import MOST_EXPECTED, USUAL_SHARE
from bayes_aplm.core._types import Floats
from bayes_aplm.design._blocks import Block, Blocks
from bayes_aplm.priors import SmoothPrior, SpikeSlab
from bayes_aplm.priors._linear import _expected

_NEARLY_CERTAIN = 0.999


class Switches:
    """The switches of a model, numbered as `Hierarchy` numbers its distinct scales.

    `owned` lists each block's switches, and `size` counts the scales after the unshrunk one.
    """

    def __init__(
        self,
        prior: SpikeSlab,
        smooth: SmoothPrior | None,
        blocks: Blocks,
        owned: list[list[int]],
        size: int,
    ) -> None:
        self._blocks, self._owned, self._size, self._given_smooth = blocks, owned, size, smooth
        self._hereditary = prior.heredity and blocks.whole
        self.needed = [self._needed_by(block) if self._hereditary else [] for block in blocks]
        """For each block, the open blocks of other terms that must be in the model before it."""
        self._needs = self._find_needs()
        self.share = self._find_share(prior.expected_nonzero)
        """The probability that a linear term is switched on."""
        self.smooth = self._smooth_prior(self.share)
        self.probabilities = self._probabilities(self.share)
        """The probability that each switch is on; 0 for a scale that has none."""

    @cached_property
    def heredity(self) -> Heredity:
        """What each switch needs, as the samplers read it."""
        return Heredity.of(self._needs, special.logit(self.probabilities))

    def block_inclusion(self) -> Floats:
        """Each block's probability of being in the model."""
        return self._inclusion([k] for k in range(len(self._blocks)))

    def term_inclusion(self) -> Floats:
        """Each formula term's probability of having some block in the model."""
        by_term: dict[str, list[int]] = {}
        for k, block in enumerate(self._blocks):
            if block.term:
                by_term.setdefault(block.term, []).append(k)
        return self._inclusion(by_term.values())

    def describe(self) -> list[str]:
        """A sentence on the terms' probabilities, if they are not all the same."""
        found = self.term_inclusion()
        found = found[found < 1]
        if not len(found) or np.allclose(found, self.share):
            return []
        if self._needs:
            rule = "A term can be in the model only when its margins are"
        elif self._blocks.whole:
            rule = "A term is in the model when a part of it, or a term above it, is switched on"
        else:
            rule = "A term is in the model when any of its columns is"
        limits = dict.fromkeys(f"{value:.3g}" for value in (found.min(), found.max()))
        return [f"{rule}, so its prior inclusion probability is {' to '.join(limits)}."]

    def _needed_by(self, block: Block) -> list[int]:
        blocks = self._blocks
        others = (m for m in block.margins if blocks[m].term != block.term)
        return [m for m in others if blocks.open[m] and blocks.sizes[m]]

    def _find_needs(self) -> dict[int, list[list[int]]]:
        """For each switch with open margins in other terms: for each of those, the switches of
        which one must be on. No switch is in two of its lists."""
        blocks, owned, below = self._blocks, self._owned, self.needed
        needs: dict[int, list[list[int]]] = {}
        for k, margins in enumerate(below):
            lists = []
            for m in margins:
                if blocks[m].part != "line":
                    lists.append(owned[m])
                elif m + 1 not in margins:  # a curved part, which follows its line, brings it
                    curved = blocks.sizes[m + 1] > 0 and below[m + 1] == below[m]
                    lists.append(owned[m] + owned[m + 1] if curved else owned[m])
            if lists:
                needs |= dict.fromkeys(owned[k], lists)
        return needs

    def _find_share(self, given: float | None) -> float:
        """The share at which the expected number of linear terms is the one that is asked for."""
        linear = np.flatnonzero(self._blocks.open & self._blocks.of("linear"))
        if not len(linear):
            return USUAL_SHARE
        independent = _expected(given, len(linear)) / len(linear)
        if not self._needs:
            return independent
        wanted, most = (MOST_EXPECTED, USUAL_SHARE) if given is None else (given, _NEARLY_CERTAIN)

        def excess(share: float) -> float:
            on = self._probabilities(share)
            return share * sum(self._allowed(self._owned[k][0], on) for k in linear) - wanted

        return most if excess(most) <= 0 else float(optimize.brentq(excess, 1e-12, most))

    def _smooth_prior(self, share: float) -> SmoothPrior:
        if self._given_smooth is not None:
            return self._given_smooth
        if self._hereditary:
            return SmoothPrior(nonlinear=share / 2, linear=share / 2)
        return SmoothPrior()

    def _probabilities(self, share: float) -> Floats:
        line, curve = self._smooth_prior(share)._probabilities()
        by_part, out = {"linear": share, "line": line, "curve": curve}, np.zeros(1 + self._size)
        for block, own in zip(self._blocks, self._owned, strict=True):
            shared = self._hereditary and len(own) == 2
            out[own] = 1 - math.sqrt(1 - share) if shared else by_part[block.part]
        return out

    def _allowed(self, switch: int, on: Floats) -> float:
        """The probability that a switch's margins are all in the model."""
        return math.prod(1 - math.prod(1 - on[own]) for own in self._needs.get(switch, ()))

    def _inclusion(self, groups: Iterable[list[int]]) -> Floats:
        """For each group of blocks of one term, the probability that any is in the model."""
        blocks, on = self._blocks, self.probabilities
        bringing = [[k] for k in range(len(blocks))]
        for k, margin in blocks.pairs:
            if not self._hereditary or blocks[k].term == blocks[margin].term:
                bringing[margin].append(k)
        found = []
        for group in groups:
            reach = sorted({j for k in group for j in bringing[k] if blocks.sizes[j]})
            # Each later switch of a term needs all that the earlier ones do.
            total, all_off = 0.0, 1.0
            for switch in (switch for j in reach for switch in self._owned[j]):
                total += all_off * on[switch] * self._allowed(switch, on)
                all_off *= 1 - on[switch]
            found.append(total if blocks.open[reach].all() else 1.0)
        return np.array(found)
