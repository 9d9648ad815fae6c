"""What a covariance structure provides to the engines.

A `Covariance` is the user's choice. Its `Structure` does the arithmetic, on a parameter vector θ
whose variances are those of the standardised response.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from bayes_aplm.core._arguments import listing, number
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.design._clusters import Clusters, Schedule
from bayes_aplm.design._design import Rows
from bayes_aplm.errors import DataError

Kind = Literal["variance", "component", "correlation", "rate"]
"""A component is a variance that may be exactly 0."""


class Parameter(NamedTuple):
    name: str
    kind: Kind
    lower: float = -1.0
    """The bound of a correlation."""
    concentration: float = 0.0
    """What a correlation adds to both shapes of its beta prior."""


class Reduced(NamedTuple):
    """The data as a structure's kernels take them. Their meaning is the structure's own."""

    table: Floats
    reals: Floats
    ints: Ints


@dataclass(frozen=True)
class Covariance:
    """Base of the covariance structures."""

    _structure: ClassVar[type["Structure"]]

    def __post_init__(self) -> None:
        for name, value in self._fixed().items():
            what = f"{type(self).__name__}'s {name}"
            if name == "rho":
                checked = number(what, value, -1, 1)
            else:
                checked = number(what, value, 0, closed=name not in ("variance", "decay"))
            object.__setattr__(self, name, checked)

    def _fixed(self) -> dict[str, float]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def _bind(self, schedule: Schedule, y_scale: float) -> "Structure":
        return self._structure(self._fixed(), schedule, y_scale)

    def __repr__(self) -> str:
        fixed = ", ".join(f"{name}={value:.6g}" for name, value in self._fixed().items())
        return f"{type(self).__name__}({fixed})"


class Structure(ABC):
    """A covariance V(θ), block diagonal over clusters.

    Two compiled kernels serve REML and the collapsed likelihood alike. For D = [X B y]:

    - `gram(θ, *reduced)` returns D'V⁻¹D, log|V| and a tape;
    - `gradient(θ, *reduced, tape, R)` returns ∂/∂θ of tr(R·D'V⁻¹D·R') + log|V|, for lower
      triangular R. It may overwrite the tape.
    """

    gram: ClassVar[Callable[..., tuple[Floats, float, Any]]]
    gradient: ClassVar[Callable[..., Floats]]
    stationary: ClassVar[bool] = True
    """Whether every row has the same variance."""

    def __init__(self, fixed: dict[str, float], schedule: Schedule, y_scale: float) -> None:
        self.schedule = schedule
        self.parameters = self.declare()
        self.kinds = np.array([parameter.kind for parameter in self.parameters])
        self.is_variance = np.isin(self.kinds, ("variance", "component"))
        self.units = np.where(self.is_variance, y_scale**2, 1.0)
        self.fixed = np.array([fixed.get(p.name, np.nan) for p in self.parameters]) / self.units
        self.free = np.isnan(self.fixed)

    @abstractmethod
    def declare(self) -> list[Parameter]:
        """The entries of θ."""

    @abstractmethod
    def reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        """Whatever of D the kernels need, computed once."""

    @abstractmethod
    def whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        """L⁻¹·matrix and the diagonal of L, where LL' = V and L is lower triangular."""

    @abstractmethod
    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        """Covariances without the noise, shape (S, N), for θ (S, k) and N pairs of coordinates.

        `xp` is NumPy or `pytensor.tensor`.
        """

    def noise(self, theta: Tensor) -> Tensor:
        """The variance that a row shares with no other, shape (S, 1)."""
        return 0 * theta[:, :1]

    def coordinates(self, clusters: Clusters) -> Floats:
        """Where each row lies on the axis along which `signal` measures distance."""
        return clusters.time

    def check(self, clusters: Clusters) -> list[Note]:
        """Refuse visits that the structure cannot describe, and remark on doubtful ones."""
        return []

    def examine(self, rows: Rows) -> list[Note]:
        """`check`, and whatever more applies to the rows from which θ is to be estimated."""
        return self.check(rows.clusters)

    def overreaches(self, clusters: Clusters) -> bool:
        """Whether these clusters are too few to estimate θ, so that it must not win a ranking."""
        return False

    def check_forecast(self, clusters: Clusters) -> list[Note]:
        """Remarks on a history and the rows to predict from it, taken as one series."""
        return []

    def report(self, theta: Tensor, xp: Any = np) -> dict[str, Tensor]:
        """The parameters by name, in the data's units, for θ of shape (S, k)."""
        return {p.name: theta[:, k] * self.units[k] for k, p in enumerate(self.parameters)}

    def dense(self, theta: Tensor, coordinates: Floats, xp: Any = np) -> Tensor:
        """V for rows at `coordinates` (..., m), shape (S, ..., m, m)."""
        a, b = np.broadcast_arrays(coordinates[..., :, None], coordinates[..., None, :])
        diagonal = np.broadcast_to(np.eye(a.shape[-1]), a.shape).ravel()
        flat = self.signal(theta, a.ravel(), b.ravel(), xp) + self.noise(theta) * diagonal
        return flat.reshape((-1, *a.shape))

    def variances(self, theta: Floats, coordinates: Floats) -> Floats:
        """The diagonal of V, shape (S, N)."""
        return self.signal(theta, coordinates, coordinates) + self.noise(theta)


def refuse_ties(clusters: Clusters, what: str) -> None:
    """Refuse two rows of a cluster at one time, which `what` would make identical."""
    tied = clusters.follows & (clusters.gaps(clusters.time) == 0)
    if tied.any():
        raise DataError(
            f"{what} needs distinct times within a cluster, but these have tied times: "
            f"{listing(clusters.labels[np.unique(clusters.membership[tied])])}. Remove the "
            "duplicate rows, or use covariance='rsm' or 'exchangeable', which allow ties."
        )


def order_notes(schedule: Schedule) -> list[Note]:
    """A remark when the order of visits rests on the order of the rows."""
    if schedule.timed:
        return []
    return [Note("No time column was given, so visits follow the order of the rows.")]
