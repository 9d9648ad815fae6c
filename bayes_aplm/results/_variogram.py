"""Half the squared difference between two residuals of a cluster, averaged by their time lag."""

import numpy as np
import pandas as pd

from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._structure import Structure
from bayes_aplm.design.table._clusters import Clusters
from bayes_aplm.errors import DataError
from bayes_aplm.working._model import WorkingModel

_MOST_PAIRS = 2_000_000


class Variogram:
    """The pairs of rows within clusters, in at most `bins` groups of about equal size by lag.

    Pairs are taken one row apart, then two, and so on, until there are two million.
    """

    def __init__(self, clusters: Clusters, bins: int) -> None:
        member, found, total = clusters.membership, [], 0
        for offset in range(1, int(clusters.sizes.max())):
            earlier = np.flatnonzero(member[offset:] == member[:-offset])
            found.append(np.stack([earlier, earlier + offset]))
            if (total := total + len(earlier)) > _MOST_PAIRS:
                break
        if not found:
            raise DataError("A variogram needs clusters with at least two rows.")
        self.clusters = clusters
        self.first, self.second = np.concatenate(found, axis=1)
        lags = clusters.time[self.second] - clusters.time[self.first]
        keys = np.round(lags / (lags.max() or 1), 9)
        if len(np.unique(keys)) > bins:
            keys = np.searchsorted(np.quantile(keys, np.linspace(0, 1, bins + 1)[1:-1]), keys)
        self.bin = np.unique(keys, return_inverse=True)[1]
        self.pairs = np.bincount(self.bin)
        self.lag = self._average(lags)

    def _average(self, values: Floats) -> Floats:
        return np.bincount(self.bin, values) / self.pairs

    def observed(self, residuals: Floats) -> Floats:
        return self._average((residuals[self.first] - residuals[self.second]) ** 2 / 2)

    def expected(self, structure: Structure, theta: Floats) -> Floats:
        """(Vⱼⱼ + Vₖₖ)/2 − Vⱼₖ for the same pairs, averaged over the rows of θ (S, k)."""
        total = np.zeros(len(self.pairs))
        for row in theta:
            variances = structure.variances(row, self.clusters)
            shared = structure.entries(row, self.clusters, self.first, self.second)
            total += self._average((variances[self.first] + variances[self.second]) / 2 - shared)
        return total / len(theta)


def variogram_table(
    model: WorkingModel, theta: Floats, coefficients: Floats, bins: int
) -> pd.DataFrame:
    """`Result.variogram`, for θ of shape (S, k)."""
    pairs, unit = Variogram(model.design.rows.clusters, bins), model.design.family.scale**2
    fitted = pairs.expected(model.structure, theta) * unit
    observed = pairs.observed(model.pearson(coefficients)) * unit
    return pd.DataFrame(
        {"lag": pairs.lag, "pairs": pairs.pairs, "observed": observed, "fitted": fitted}
    )
