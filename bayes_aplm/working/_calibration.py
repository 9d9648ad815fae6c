"""The robust errors of the full model against its model-based ones: to calibrate, or to warn."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm.core._progress import tracked
from bayes_aplm.core._thresholds import FALSE_RATIO_ALARMS, LARGE_RATIO
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._blocks import Blocks
from bayes_aplm.response._family import Family
from bayes_aplm.storage._tags import stored
from bayes_aplm.working._gls import Point, Regression, Solution
from bayes_aplm.working._leverage import EXACT, find_unseen
from bayes_aplm.working._sandwich import Corrected, robust_meats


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

    @property
    def factors(self) -> Floats:
        """r = ratio·t_ν(tail)/z(tail), and at least `least`."""
        caution = special.stdtrit(np.minimum(self.freedom, 1e12), self.tail) / special.ndtri(
            self.tail
        )
        return np.maximum(self.ratio * caution, self.least)

    def table(self, blocks: Blocks) -> pd.DataFrame:
        columns = {"ratio": self.ratio, "df": self.freedom, "factor": self.factors}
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
    regression: Regression,
    full: Solution,
    blocks: Blocks,
    to_blocks: Floats,
    trends: Mapping[int, int],
    family: Family,
) -> Calibration:
    """Each block's calibration. `to_blocks` is T⁻¹. An empty curved part follows its line.

    The model-based variance stands in for what the sandwich cannot see.
    """
    point = Point.unpenalised(full)
    corrected = Corrected(regression, point)
    meat = robust_meats(regression, full.theta, [full.coefficients])[0]
    unseen = find_unseen(regression, point, meat, EXACT)
    robust = corrected.covariance() + (0 if unseen is None else unseen.exact)
    found: list[tuple[float, float]] = []
    parts = [block.columns[trends.get(k, 0) :] for k, block in enumerate(blocks)]
    parts += [blocks[k].columns[:size] for k, size in trends.items()]
    for columns in tracked(parts, "Calibrating"):
        if not len(contrasts := to_blocks[columns]):
            found.append(found[-1])
            continue
        model, sandwich = (contrasts @ matrix @ contrasts.T for matrix in (full.inverse, robust))
        ratio = np.sqrt(np.linalg.solve(model, sandwich).trace() / len(contrasts))
        found.append((ratio, corrected.freedom(contrasts)))
    ratios, freedom = np.array(found).T
    least = regression.shortfall(full.theta, family) ** 0.5
    return Calibration(ratios, freedom, full.theta, trends=tuple(trends), least=least)


def is_understated(ratio: Floats, freedom: Floats | float, chance: float) -> Bools:
    """Whether a ratio of robust to model-based errors is large, and rarer than `chance` under a
    right covariance. There, ν times its square is about χ²_ν."""
    return (ratio > LARGE_RATIO) & (special.chdtrc(freedom, freedom * ratio**2) < chance)


def understated_errors(
    regression: Regression, full: Solution, meat: Floats, names: tuple[str, ...], watched: Bools
) -> dict[str, float]:
    """The `watched` linear columns whose robust error is well above the model-based one, with
    that ratio."""
    influence, model = full.inverse[: len(names)], np.diag(full.inverse)[: len(names)]
    quick = ((influence @ meat) * influence).sum(axis=1) / model
    if not len(suspects := np.flatnonzero(watched & (quick > (0.9 * LARGE_RATIO) ** 2))):
        return {}
    corrected, rows = Corrected(regression, Point.unpenalised(full)), np.eye(regression.width)
    ratios, found = np.sqrt(np.diag(corrected.covariance())[: len(names)] / model), {}
    for k in sorted(suspects[ratios[suspects] > LARGE_RATIO], key=lambda k: -ratios[k])[:10]:
        if is_understated(
            ratios[k], corrected.freedom(rows[k]), FALSE_RATIO_ALARMS / watched.sum()
        ):
            found[names[k]] = ratios[k]
    return found
