"""The law of a covariate's missing values, given the other covariates and its own other visits."""

from abc import ABC, abstractmethod

import numpy as np

from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design.table._clusters import Clusters, Partition
from bayes_aplm.imputation._covariates import Covariate
from bayes_aplm.imputation._holes import Slot

_LEAST_CHANCE = 1e-6


class Conditional(ABC):
    """A covariate's law, and what predicts it."""

    @abstractmethod
    def draw(self, others: Floats, used: Bools, rng: np.random.Generator) -> None:
        """Draw the parameters, given the `used` rows. `others` (n, ·) are the predictors."""

    @abstractmethod
    def log_probabilities(self, slot: Slot) -> Floats:
        """Shape (the slot's values, options)."""


class OfGroups(Conditional):
    """A covariate with one value for each subject, or each outer unit."""

    def __init__(self, own: Covariate, groups: Partition) -> None:
        self._own, self._groups = own, groups

    def draw(self, others: Floats, used: Bools, rng: np.random.Generator) -> None:
        self._means = self._groups.averages(others)
        firsts = self._groups.starts[:-1]
        at = np.flatnonzero(used[firsts])
        self._own.draw(firsts[at], self._means[at], 0 * at, rng)

    def log_probabilities(self, slot: Slot) -> Floats:
        at = self._groups.membership[slot.at]
        return self._own.log_probabilities(self._means[at], 0 * at)


class OfRows(Conditional):
    """A covariate that changes freely within subjects."""

    def __init__(self, own: Covariate, clusters: Clusters, timed: bool) -> None:
        self._own, self._clusters = own, clusters
        self._before = clusters.follows & timed
        self._after = np.append(self._before[1:], False)
        self._sizes = clusters.sizes[clusters.membership, None]
        self._neighbours: Ints = self._before.astype(np.int64) + self._after.astype(np.int64)
        # Rows that have more of the subject's others to go by have less variance.
        self._kinds: Ints = self._neighbours + (self._sizes[:, 0] > 1).astype(np.int64)

    def draw(self, others: Floats, used: Bools, rng: np.random.Generator) -> None:
        gram, at = others.T @ others + np.eye(others.shape[1]), np.flatnonzero(used)
        self._others = others
        self._fitted = others @ np.linalg.solve(gram, others.T @ self._own.features)
        self._own.draw(at, self._predictors(at), self._kinds[at], rng)

    def log_probabilities(self, slot: Slot) -> Floats:
        return self._own.log_probabilities(self._predictors(slot.at), self._kinds[slot.at])

    def _predictors(self, at: Ints) -> Floats:
        """The subject's other visits, and the two beside a row, enter by their residuals from the
        other covariates."""
        residuals, sizes = self._own.features - self._fitted, self._sizes[at]
        rest = self._clusters.sums(residuals)[self._clusters.membership[at]] - residuals[at]
        beside = residuals[at - 1] * self._before[at, None]
        beside += residuals[(at + 1) % len(residuals)] * self._after[at, None]
        own = rest / np.maximum(sizes - 1, 1), rest / sizes
        near = beside / np.maximum(self._neighbours[at, None], 1), beside / 2
        return np.hstack([self._others[at], *own, *near])


class OfSpells(Conditional):
    """A covariate that seldom changes within subjects, as a Markov chain.

    A first visit has the value k with the probability π(k) that the other covariates give it. After
    the value j, that probability is proportional to M[j, k]·π(k).
    """

    def __init__(self, own: Covariate, clusters: Clusters) -> None:
        self._own, self._follows, count = own, clusters.follows, len(own.donors)
        self._followed = np.append(self._follows[1:], False)
        # The prior is worth one stay at each value, and half a change in all.
        self._prior = np.where(np.eye(count), 1, 0.5 / (count * (count - 1)))
        self._moves = np.eye(count) + 0.01 / count

    def draw(self, others: Floats, used: Bools, rng: np.random.Generator) -> None:
        at, option = np.flatnonzero(used), self._own.option
        self._own.draw(at, others[at], 0 * at, rng)
        self._chances = np.exp(self._own.log_probabilities(others, 0 * option)) + _LEAST_CHANCE
        at = np.flatnonzero(used & np.roll(used, 1) & self._follows)
        counts, exposure = self._prior.copy(), np.full(self._prior.shape, _LEAST_CHANCE)
        np.add.at(counts, (option[at - 1], option[at]), 1)
        # Given an exponential variable for each step, the entries of M have gamma laws.
        totals = (self._moves[option[at - 1]] * self._chances[at]).sum(axis=1, keepdims=True)
        waits = rng.exponential(size=totals.shape) / totals
        np.add.at(exposure, option[at - 1], waits * self._chances[at])
        moves = rng.gamma(counts) / exposure
        self._moves = np.maximum(moves / moves.sum(axis=1, keepdims=True), 1e-100)

    def log_probabilities(self, slot: Slot) -> Floats:
        """A subject who was never seen with a value keeps one throughout."""
        if slot.whole:
            chances = self._chances[slot.rows]
            stays = np.diag(self._moves) / (chances @ self._moves.T)
            steps = chances * np.where(self._follows[slot.rows, None], stays, 1)
            return slot.groups.sums(np.log(steps))
        at, after, option = slot.at, (slot.at + 1) % len(self._follows), self._own.option
        into = np.where(self._follows[at, None], self._moves[option[at - 1]], 1)
        onward = self._moves.T[option[after]] / (self._chances[after] @ self._moves.T)
        return np.log(into * self._chances[at] * np.where(self._followed[at, None], onward, 1))
