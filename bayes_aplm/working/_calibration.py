"""The full model's real errors against its model-based ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm.core._progress import tracked
from bayes_aplm.core._thresholds import WRONG_SPREAD
from bayes_aplm.core._types import Floats
from bayes_aplm.design._blocks import Blocks
from bayes_aplm.storage._tags import stored
from bayes_aplm.working._gls import Point, Regression, Solution
from bayes_aplm.working._leverage import EXACT, find_full_leverage
from bayes_aplm.working._rubin import barnard_rubin, between, mean_solution
from bayes_aplm.working._sandwich import Corrected, robust_meats
from bayes_aplm.working._two_way import corrected


@stored("calibration")
@dataclass(frozen=True, eq=False)
class Calibration:
    """One entry for each block, from the full model."""

    ratio: Floats
    """√(tr(Σ_model⁻¹Σ_CR2)/d): the robust error over the model-based one."""
    freedom: Floats
    """The degrees of freedom ν of Σ_CR2."""
    theta: Floats
    """The covariance parameters at which both were found."""
    tail: float = 0.025
    """Where the t and the normal law are compared. Among many candidates it lies further out."""
    trends: tuple[int, ...] = ()
    """The blocks whose trend in time has an entry of its own, after those of all the blocks."""
    least: float = 1.0
    """Above 1 where a discrete response's scale is estimated below 1."""
    by_sandwich: bool = True
    """False if the covariance is trusted, and only imputed values widen the errors."""
    missing: Floats | float = 0.0
    imputations: int = 1
    """The share λ of the variance that lies between so many imputed tables."""
    doubt: Floats | float = 1.0
    """The share of a ratio's excess over 1 that counts. It is below 1 only for events."""

    @property
    def factors(self) -> Floats:
        """r = ratio·t_ν(tail)/z(tail), and at least `least`. Imputed values raise it by
        1/√(1 − λ), and by the same allowance for the degrees of freedom of that."""
        ratio = self.ratio - (1 - self.doubt) * np.maximum(self.ratio - 1, 0)
        found = np.maximum(ratio * self._caution(self.freedom), self.least)
        if self.imputations == 1:
            return found
        freedom = barnard_rubin(np.inf, self.missing, self.imputations)
        return found * self._caution(freedom) / np.sqrt(1 - self.missing)

    def _caution(self, freedom: Floats) -> Floats:
        return special.stdtrit(np.minimum(freedom, 1e12), self.tail) / special.ndtri(self.tail)

    def table(self, blocks: Blocks) -> pd.DataFrame:
        columns: dict[str, Any] = {"ratio": self.ratio, "df": self.freedom, "factor": self.factors}
        if self.imputations > 1:
            columns["missing_information"] = self.missing
        labels = [block.label for block in blocks]
        index = pd.Index([*labels, *(f"{labels[k]} trend" for k in self.trends)], name="term")
        filled = np.append(blocks.sizes > 0, np.ones(len(self.trends), dtype=np.bool_))
        return pd.DataFrame(columns, index, copy=True)[filled]

    def by_column(self, blocks: Blocks, trends: Mapping[int, int]) -> Floats:
        """Each coefficient's factor. `trends` counts the first columns of those blocks."""
        factors = np.repeat(self.factors[: len(blocks)], blocks.sizes)
        for k, own in zip(self.trends, self.factors[len(blocks) :], strict=True):
            factors[blocks[k].columns[: trends[k]]] = own
        return factors


def calibrate(
    tables: Sequence[tuple[Regression, Solution]],
    blocks: Blocks,
    to_blocks: Floats,
    trends: Mapping[int, int],
    trust: bool = False,
) -> Calibration:
    """Each block's calibration, from the full model of one table or of each imputed one.

    `to_blocks` is T⁻¹. An empty curved part follows its line.
    """
    parts = [block.columns[trends.get(k, 0) :] for k, block in enumerate(blocks)]
    parts[0] = parts[0] if blocks[0].term else parts[0][:1]  # it stands for absorbed columns too
    parts += [blocks[k].columns[:size] for k, size in trends.items()]
    for k, columns in enumerate(parts):
        parts[k] = columns or parts[k - 1]
    contrasts, (regression, first) = [to_blocks[columns] for columns in parts], tables[0]
    ones = np.ones(len(parts))
    found = Calibration(
        ones, np.inf * ones, first.theta, trends=tuple(trends), by_sandwich=not trust
    )
    if not trust:
        small = corrected(regression, Point.unpenalised(first))
        freedom = np.array(list(map(small.freedom, tracked(contrasts, "Calibrating"))))
        squares = [_squared_ratios(regression, first, small, contrasts)]
        for own, full in tables[1:]:
            small = corrected(own, Point.unpenalised(full))
            squares.append(_squared_ratios(own, full, small, contrasts))
        least = regression.underdispersion(first.theta) ** 0.5
        found = replace(found, ratio=np.mean(squares, axis=0) ** 0.5, freedom=freedom, least=least)
        if regression.family.is_share:
            found = replace(found, doubt=_doubt(found.ratio, freedom * list(map(len, contrasts))))
    solutions = [full for _, full in tables]
    spread = between(np.array([full.coefficients for full in solutions]))
    increase = _ratios(mean_solution(solutions).inverse, spread, contrasts)
    missing = increase / (increase + np.maximum(found.ratio, found.least) ** 2)
    return replace(found, missing=missing, imputations=len(tables))


def _doubt(ratios: Floats, freedom: Floats) -> Floats:
    """For each block, the probability that its ratio differs from 1 by more than noise.

    The noise in log ratio is normal with the variance 1/2ν. A wrong covariance adds a normal of
    its own, to a share of the blocks whose prior is uniform.
    """
    noise = 1 / (2 * np.minimum(freedom, 1e6))
    spreads = np.sqrt([noise, noise + WRONG_SPREAD**2])
    right, wrong = -((np.log(np.maximum(ratios, 1e-3)) / spreads) ** 2) / 2 - np.log(spreads)
    shares = np.linspace(0.025, 0.975, 20)[:, None]
    either = np.logaddexp(wrong + np.log(shares), right + np.log1p(-shares))
    return special.softmax(either.sum(axis=1)) @ (shares * np.exp(wrong - either))


def _squared_ratios(
    regression: Regression, full: Solution, small: Corrected, contrasts: list[Floats]
) -> Floats:
    """`_ratios` of CR2, in which the model-based variance stands in for what it cannot see."""
    meat = robust_meats(regression, full.theta, [full.coefficients])[0]
    unseen = find_full_leverage(regression, Point.unpenalised(full), meat, EXACT)
    robust = small.covariance() + (0 if unseen is None else unseen.exact)
    found = _ratios(full.inverse, robust, contrasts)
    if small.overlap is None:
        return found
    return found - np.min([_ratios(full.inverse, own, contrasts) for own in small.overlap], axis=0)


def _ratios(model: Floats, other: Floats, contrasts: list[Floats]) -> Floats:
    """tr(Σ_model⁻¹Σ_other)/d for each set of d contrasts."""
    return np.array(
        [np.linalg.solve(c @ model @ c.T, c @ other @ c.T).trace() / len(c) for c in contrasts]
    )
