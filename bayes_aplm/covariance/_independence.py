"""Independent errors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_aplm.core._native import kernel
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._moments import Moments, combine
from bayes_aplm.covariance._structure import Parameter, Reduced
from bayes_aplm.design.table._clusters import Clusters
from bayes_aplm.storage._tags import stored


@kernel
def _gram(
    theta: Floats, table: Floats, values: Floats, indices: Ints
) -> tuple[Floats, float, Floats]:
    variance, rows = theta[0], indices[0]
    weights, tape = np.empty(1), np.empty((2, 1))
    weights[0] = 1 / variance
    tape[0, 0], tape[1, 0] = -1 / (variance * variance), rows / variance
    return combine(weights, table), rows * math.log(variance), tape


class _Independence(Moments):
    gram, is_white = staticmethod(_gram), True

    def declare(self) -> list[Parameter]:
        return [Parameter("variance", "variance")]

    def _reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        return Reduced((matrix.T @ matrix).reshape(1, -1), np.zeros(1), np.array([len(matrix)]))

    def _whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        sd = math.sqrt(theta[0])
        return matrix / sd, np.full(len(matrix), sd)

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        return theta[:, :1] * np.zeros(len(a))

    def noise(self, theta: Tensor) -> Tensor:
        return theta[:, :1]


@stored("covariance.independence")
@dataclass(frozen=True, repr=False)
class Independence(Covariance):
    """Cov(εⱼ, εₖ) = variance·δⱼₖ: the paper's working independence."""

    variance: float | None = None
    _structure = _Independence
    _meaning = "a {subject}'s errors are independent"
    _orderless = True
