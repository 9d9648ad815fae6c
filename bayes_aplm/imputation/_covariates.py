"""The law of one covariate given the others. It gives each value that it can take a probability."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design.table._columns import Values, is_factor

_MOST_LEVELS = 5
"""A number with so few values is treated as a factor."""
_BINS = 64
"""A number is imputed by at most so many of its observed values, evenly spaced in normal scores."""
_GROUPS = 4
"""Of rows, each with a variance of its own."""
_LEAST_SQUARES = 0.02
"""The prior's sum of squares. It keeps a variance above 0 where few rows are fitted exactly."""
_RIDGE = 0.25
"""The prior precision of a regression's coefficients, which keeps them finite."""


class Covariate(ABC):
    """A column, as the regressions among the covariates see it.

    Its *options* are the values that may be imputed. `donors` names a row that holds each.
    """

    donors: Ints
    features: Floats
    """(n, f): what stands for the column in each row, as a predictor of other columns."""
    of_options: Floats
    """(options, f): the same for each option."""
    option: Ints
    """The option that each row has, or is nearest to."""

    def set(self, rows: Ints, options: Ints) -> None:
        """Give some rows these options."""
        self.option[rows], self.features[rows] = options, self.of_options[options]

    @abstractmethod
    def draw(self, rows: Ints, predictors: Floats, groups: Ints, rng: np.random.Generator) -> None:
        """Draw the regression's parameters from their posterior, given the values of some rows.

        Each of the `groups` of rows has a variance of its own.
        """

    @abstractmethod
    def log_probabilities(self, predictors: Floats, groups: Ints) -> Floats:
        """The log-probability of each option, shape (rows, options)."""


def covariate(values: Values, unknown: Bools | bool = False) -> Covariate:
    """The law that suits a column. Its `unknown` rows must then be `set`."""
    codes, distinct = pd.factorize(
        pd.Series(values).mask(np.resize(unknown, len(values))), sort=True
    )
    return Levels(codes) if is_factor(values) or len(distinct) <= _MOST_LEVELS else Scores(codes)


class Scores(Covariate):
    """A number whose normal scores follow a linear regression, whatever its own shape.

    Each value stands for an interval of a latent score, so ties and skewness are kept.
    """

    def __init__(self, ranks: Ints) -> None:
        counts = np.bincount(ranks[ranks >= 0])
        shares = np.r_[0, np.cumsum(counts)] / counts.sum()
        cuts, scores = special.ndtri(shares), special.ndtri((shares[1:] + shares[:-1]) / 2)
        bins = np.arange(len(counts))
        if len(counts) > _BINS:
            bins = np.floor((scores - scores[0]) / np.ptp(scores) * (_BINS - 1e-6))
        _, first, which = np.unique(bins, return_index=True, return_inverse=True)
        ends = np.r_[first, len(counts)]
        middle = np.searchsorted(shares, (shares[ends[1:]] + shares[ends[:-1]]) / 2) - 1
        self.donors = _first_rows(ranks)[middle]
        self.features, self.of_options = scores[ranks, None], scores[middle, None]
        self.option, self._edges = which[ranks], cuts[ends]
        self._limits = np.column_stack([cuts[:-1], cuts[1:]])[ranks]
        self._coefficients, self._spreads = np.empty(0), np.ones(1)

    def set(self, rows: Ints, options: Ints) -> None:
        super().set(rows, options)
        self._limits[rows] = self._edges[options[:, None] + np.arange(2)]

    def draw(self, rows: Ints, predictors: Floats, groups: Ints, rng: np.random.Generator) -> None:
        latent, spreads = self.features[rows, 0], np.ones(len(rows))
        if len(self._coefficients):
            spreads = self._spreads[groups]
            latent = _truncated(predictors @ self._coefficients, spreads, self._limits[rows], rng)
        white = predictors / spreads[:, None]
        self._coefficients = _drawn(white.T @ white, latent / spreads @ white, rng)[1]
        squares = (latent - predictors @ self._coefficients) ** 2
        borrowed = 2  # degrees of freedom that each group takes from all the rows
        sums = np.bincount(groups, squares, _GROUPS) + borrowed * squares.mean() + _LEAST_SQUARES
        self._spreads = np.sqrt(sums / rng.chisquare(np.bincount(groups, None, _GROUPS) + borrowed))

    def log_probabilities(self, predictors: Floats, groups: Ints) -> Floats:
        centred = self._edges - (predictors @ self._coefficients)[:, None]
        below = special.ndtr(centred / self._spreads[groups, None])
        return np.log(np.maximum(np.diff(below), 1e-300))


class Levels(Covariate):
    """A factor, by a logistic regression of each level against the later ones."""

    def __init__(self, codes: Ints) -> None:
        self.donors, self.option = _first_rows(codes), codes.copy()
        self.of_options = np.eye(len(self.donors))[:, 1:]
        self.of_options -= self.of_options[codes[codes >= 0]].mean(axis=0)
        self.features = self.of_options[codes]
        self._peaks = self._coefficients = np.empty((0, 0))

    def draw(self, rows: Ints, predictors: Floats, groups: Ints, rng: np.random.Generator) -> None:
        codes, steps = self.option[rows], 2
        if not self._peaks.size:
            self._peaks, steps = np.zeros((len(self.donors) - 1, predictors.shape[1])), 10
            self._coefficients = self._peaks.copy()
        for k, peak in enumerate(self._peaks):
            x, y = predictors[codes >= k], codes[codes >= k] == k
            for _ in range(steps):  # Newton's method, from the last sweep's peak
                chance = special.expit(eta := x @ peak)
                weights = chance * (1 - chance)
                after, drawn = _drawn((x.T * weights) @ x, (weights * eta + y - chance) @ x, rng)
                peak += (after - peak) / max(np.abs(x @ after - eta).max() / 4, 1)
            self._coefficients[k] = peak + drawn - after

    def log_probabilities(self, predictors: Floats, groups: Ints) -> Floats:
        eta = predictors @ self._coefficients.T
        stops, passes = special.log_expit(eta), np.cumsum(special.log_expit(-eta), axis=1)
        return np.pad(stops, ((0, 0), (0, 1))) + np.pad(passes, ((0, 0), (1, 0)))


def _first_rows(codes: Ints) -> Ints:
    """The first row that has each code. A missing value has the code −1."""
    distinct, first = np.unique(codes, return_index=True)
    return first[distinct >= 0]


def _drawn(information: Floats, score: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The peak of a normal posterior, and a draw from it."""
    root = np.linalg.cholesky(information + _RIDGE * np.eye(len(score)))
    peak = linalg.cho_solve((root, True), score, check_finite=False)
    noise = rng.standard_normal(len(score))
    return peak, peak + linalg.solve_triangular(root.T, noise, check_finite=False)


def _truncated(mean: Floats, spread: Floats, limits: Floats, rng: np.random.Generator) -> Floats:
    """Normal draws within `limits` (n, 2). The upper tail is mirrored, where Φ would round to 1."""
    ends = (limits - mean[:, None]) / spread[:, None]
    sign = np.where(ends[:, 0] > 0, -1, 1)
    first, second = special.ndtr(ends * sign[:, None]).T
    found = mean + spread * sign * special.ndtri(first + rng.random(len(mean)) * (second - first))
    return np.clip(np.where(np.isfinite(found), found, mean), *limits.T)
