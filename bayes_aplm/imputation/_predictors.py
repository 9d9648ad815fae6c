"""What predicts a covariate: the others, their subject means, and its own other visits."""

from collections.abc import Mapping

import numpy as np

from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design.table._clusters import Clusters, Partition
from bayes_aplm.imputation._covariates import Covariate


class OfRows:
    """The predictors of a covariate that changes within subjects."""

    def __init__(
        self, name: str, covariates: Mapping[str, Covariate], clusters: Clusters, timed: bool
    ) -> None:
        self._own, self._clusters = covariates[name], clusters
        others = _others(name, covariates)
        means = clusters.sums(others) / clusters.sizes[:, None]
        self._outer = np.hstack([others, means[:, ~clusters.constant(others)][clusters.membership]])
        gram = self._outer.T @ self._outer + np.eye(self._outer.shape[1])
        self._fitted = self._outer @ np.linalg.solve(gram, self._outer.T @ self._own.features)
        self._before = clusters.follows & timed
        self._after = np.append(self._before[1:], False)
        self._sizes = clusters.sizes[clusters.membership, None]
        self._neighbours: Ints = self._before.astype(np.int64) + self._after.astype(np.int64)
        self.rows = np.arange(len(others))
        self.groups: Ints = self._neighbours + (self._sizes[:, 0] > 1).astype(np.int64)
        """Rows that have more of the subject's others to go by have less variance."""

    def __call__(self, at: Ints) -> Floats:
        """The predictors of some rows. The subject's other visits, and the two beside a row, enter
        by their residuals from the other covariates."""
        residuals, sizes = self._own.features - self._fitted, self._sizes[at]
        rest = self._clusters.sums(residuals)[self._clusters.membership[at]] - residuals[at]
        beside = residuals[at - 1] * self._before[at, None]
        beside += residuals[(at + 1) % len(residuals)] * self._after[at, None]
        own = rest / np.maximum(sizes - 1, 1), rest / sizes
        near = beside / np.maximum(self._neighbours[at, None], 1), beside / 2
        return np.hstack([self._outer[at], *own, *near])


class OfGroups:
    """The predictors of a covariate with one value for each subject, or each outer unit."""

    def __init__(self, name: str, covariates: Mapping[str, Covariate], groups: Partition) -> None:
        self._means = groups.sums(_others(name, covariates)) / groups.sizes[:, None]
        self.rows, self.groups = groups.starts[:-1], np.zeros(len(groups), dtype=np.int64)

    def __call__(self, at: Ints) -> Floats:
        """The predictors of some groups."""
        return self._means[at]


def _others(name: str, covariates: Mapping[str, Covariate]) -> Floats:
    """A column of ones, and the features of the other covariates."""
    ones = np.ones((len(covariates[name].features), 1))
    return np.hstack([ones, *(own.features for other, own in covariates.items() if other != name)])
