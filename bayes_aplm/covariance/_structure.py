"""What a covariance structure provides to the engines.

It works on a parameter vector θ whose variances are in units of `scale`², the family's.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._notes import AT_BOUNDARY, Note
from bayes_aplm.core._types import Bools, Floats, Ints, Tensor
from bayes_aplm.design._design import Rows
from bayes_aplm.design.table._clusters import Clusters, Schedule
from bayes_aplm.errors import DataError

Kind = Literal[
    "variance",
    "component",
    "correlation",
    "rate",
    "deviation",
    "cosine",
    "ratio",
    "loading",
    "free",
]
"""A component is a variance that may be exactly 0. A deviation is the root of one, of either sign,
and a cosine is a correlation that may be ±1. A ratio is one of two standard deviations. A loading
is an entry of a Cholesky factor. A free parameter is any number, and starts at 0."""


class Parameter(NamedTuple):
    name: str
    kind: Kind
    lower: float = -1.0
    """The bound of a correlation."""
    concentration: float = 0.0
    """What a correlation adds to both shapes of its beta prior."""
    centre: float = 0.0
    """The mean of a free parameter's standard normal prior; where REML starts a loading."""
    reported: tuple[float, float] | None = None
    """The range of what `report` gives in its place, unless its kind says."""

    @property
    def limits(self) -> tuple[float, float]:
        """The range of what `report` gives in its place."""
        bounded = self.kind in ("correlation", "cosine")
        return self.reported or ((self.lower, 1.0) if bounded else (0.0, np.inf))


class Reduced(NamedTuple):
    """The rows of [X B y], reduced once to what a structure's kernels need for any θ.

    `table` has the rows themselves or their cross-products. `values` and `indices` say what decides
    V for them, such as the gaps in time and where each cluster starts.
    """

    table: Floats
    values: Floats
    indices: Ints


class Arithmetic(NamedTuple):
    """The class that has the kernels, and whether wrappers scale, nest or absorb the rows."""

    plain: type["Structure"]
    scaled: bool = False
    nested: bool = False
    absorbed: bool = False

    @property
    def name(self) -> str:
        """What tells its compiled functions from those of others."""
        return self.plain.__name__ + "".join(map(str, self[1:]))


class Structure(ABC):
    """A covariance V(θ), block diagonal over clusters.

    Two compiled kernels serve REML and the collapsed likelihood alike. For D = [X B y]:

    - `gram(θ, *reduced)` returns D'V⁻¹D, log|V| and a tape;
    - `gradient(θ, *reduced, tape, R)` returns ∂/∂θ of tr(R·D'V⁻¹D·R') + log|V|, for lower
      triangular R. It may overwrite the tape.

    A third serves the Gibbs sampler: `narrow(*reduced, W)` returns the table of DW'.

    A *point* is a row's coordinate, its weight and its level of `variance_by`.
    """

    gram: Callable[..., tuple[Floats, float, Any]]
    gradient: Callable[..., Floats]
    narrow: Callable[..., Floats]
    stationary = True
    """Whether a row's variance is free of its time."""
    origin = "the mean time"
    """Where a subject's intercept lies, for its prior."""
    is_cheap = False
    """Whether the cost of its kernels is free of the number of rows."""
    is_white = False
    """Whether it is a multiple of the identity."""
    scales_noise = False
    """Whether it applies `weights` and `variance_by` itself, to its first parameter, the noise."""

    def __init__(self, fixed: dict[str, float], schedule: Schedule, scale: float) -> None:
        self.schedule, self.scale = schedule, scale
        ratios = [Parameter(f"sd_ratio[{level}]", "ratio") for level in schedule.levels[1:]]
        self.parameters = self.declare() + ratios
        self.kinds = np.array([parameter.kind for parameter in self.parameters])
        self.is_variance = np.isin(self.kinds, ("variance", "component"))
        self.units = np.where(self.is_variance, scale**2, 1.0)
        self.units[0 if self.scales_noise else self.is_variance] *= schedule.weight_unit
        self.fixed = np.array([fixed.get(p.name, np.nan) for p in self.parameters]) / self.units
        self.free = np.isnan(self.fixed)

    @property
    def arithmetic(self) -> Arithmetic:
        return Arithmetic(type(self))

    @property
    def inner(self) -> "Structure":
        """The structure without an outer intercept. Its θ is the start of this one's."""
        return self

    @property
    def correlates(self) -> bool:
        """Whether a free parameter ties a cluster's rows together."""
        return bool(self.free[(self.kinds != "variance") & (self.kinds != "ratio")].any())

    @abstractmethod
    def declare(self) -> list[Parameter]:
        """The entries of θ."""

    def reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        """Whatever of D the kernels need, computed once."""
        return self._reduce(clusters.weighted(matrix), clusters)

    def whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        """L⁻¹·matrix and the diagonal of L, where LL' = V and L is lower triangular.

        Under a link, V is that of the Pearson residuals, so the rows get their weights first.
        """
        return self._whiten(theta, clusters.weighted(matrix), clusters)

    @abstractmethod
    def _reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        """`reduce`, of rows whose covariance is V."""

    @abstractmethod
    def _whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        """`whiten`, of such rows."""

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
        self.refuse_exact_levels(rows)
        return self.check(rows.clusters)

    def check_levels(self, clusters: Clusters) -> None:  # noqa: B027
        """Refuse a `variance_by` that repeats the structure's own parameters."""

    def refuse_exact_levels(self, rows: Rows) -> None:
        for k, level in enumerate(self.schedule.levels):
            if is_exact(rows, np.asarray(rows.clusters.level == k)):
                raise DataError(
                    f"Where {self.schedule.variance_by!r} is {level}, the response does not vary, "
                    "or the predictors reproduce it, so variance_by would give those rows infinite "
                    "weight. If they are the baseline, remove them."
                )

    def boundary_notes(self, theta: Floats) -> list[Note]:
        """Remarks on an estimate whose boundary REML does not know."""
        return []

    def describe_priors(self, scale: float) -> list[str]:
        """Sentences on the priors of its loadings and free parameters."""
        return []

    def subject_effects(self, theta: Floats, clusters: Clusters) -> dict[str, tuple[Floats, float]]:
        """Each effect that a subject has: its covariance with each row, and its variance."""
        return {}

    def overreaches(self, clusters: Clusters) -> bool:
        """Whether these clusters are too few to estimate θ, so that it must not win a ranking."""
        return False

    def check_forecast(self, clusters: Clusters) -> None:  # noqa: B027
        """Refuse a history and the rows to predict from it, if they cannot be one series."""

    def report(self, theta: Tensor, xp: Any = np) -> dict[str, Tensor]:
        """The parameters by name, in the data's units, for θ of shape (S, k)."""
        return {p.name: theta[:, k] * self.units[k] for k, p in enumerate(self.parameters)}

    def points(self, clusters: Clusters) -> Floats:
        """What `signal` and `noises` need to know of each row, shape (n, 3)."""
        points = np.tile([0.0, 1.0, 0.0], (len(clusters.time), 1))
        for k, values in enumerate((self.coordinates(clusters), clusters.weight, clusters.level)):
            if values is not None:
                points[:, k] = values
        return points

    def multipliers(self, theta: Tensor, points: Floats) -> Tensor:
        """ratio²/weight, shape (S, N)."""
        level, levels = points[:, 2].astype(np.int64), max(len(self.schedule.levels), 1)
        ratios = theta[:, np.where(level, len(self.parameters) - levels + level, 0)]
        return (ratios**2 * (level > 0) + 1.0 * (level == 0)) / points[:, 1]

    def shared(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        """`signal` for N pairs of points."""
        return self.signal(theta, a[:, 0], b[:, 0], xp)

    def noises(self, theta: Tensor, points: Floats) -> Tensor:
        """`noise` at N points, shape (S, N)."""
        own = self.multipliers(theta, points) if self.scales_noise else np.ones(len(points))
        return self.noise(theta) * own

    def dense(self, theta: Tensor, points: Floats, xp: Any = np, sizes: Any = None) -> Tensor:
        """V for clusters at `points` (P, m, 3), shape (S, P, m, m).

        With `sizes` (P,), what lies beyond a cluster's size is padding, and may be anything.
        """
        a, b = np.broadcast_arrays(points[..., :, None, :], points[..., None, :, :])
        shape, a, b = a.shape[:-1], a.reshape(-1, 3), b.reshape(-1, 3)
        diagonal = np.broadcast_to(np.eye(shape[-1]), shape).ravel()
        noise = self.noises(theta, a) if self.schedule.unequal else self.noise(theta)
        return (self.shared(theta, a, b, xp) + noise * diagonal).reshape((-1, *shape))

    def colour(self, theta: Floats, white: Floats, clusters: Clusters) -> Floats:
        """L·white, for LL' = V: independent errors (n,) become errors with covariance V."""
        out, points = np.empty(len(white)), self.points(clusters)
        for rows in clusters.by_size:
            cells = 10 * rows.size * rows.shape[1]
            require_memory("Simulating these clusters", cells, "Use smaller clusters.")
            root = np.linalg.cholesky(self.dense(theta[None], points[rows])[0])
            out[rows] = (root @ white[rows][..., None])[..., 0]
        return out

    def entries(self, theta: Floats, clusters: Clusters, first: Ints, second: Ints) -> Floats:
        """The entries of V for pairs of rows that share a cluster, for one θ."""
        points = self.points(clusters)
        noise = self.noises(theta[None], points[first])[0] * (first == second)
        return self.shared(theta[None], points[first], points[second])[0] + noise

    def variances(self, theta: Floats, clusters: Clusters) -> Floats:
        """The diagonal of V, for one θ."""
        rows = np.arange(len(clusters.time))
        return self.entries(theta, clusters, rows, rows)

    def typical_variance(self, theta: Floats, clusters: Clusters) -> float:
        """The geometric mean of that diagonal, for one θ."""
        return float(np.exp(np.log(self.variances(theta, clusters)).mean()))


class Wrapper(Structure):
    """A structure that changes a `wrapped` one, and leaves the visits for that one to judge."""

    wrapped: Structure

    def coordinates(self, clusters: Clusters) -> Floats:
        return self.wrapped.coordinates(clusters)

    def check(self, clusters: Clusters) -> list[Note]:
        return self.wrapped.check(clusters)

    def examine(self, rows: Rows) -> list[Note]:
        return self.wrapped.examine(rows)

    def overreaches(self, clusters: Clusters) -> bool:
        return self.wrapped.overreaches(clusters)

    def check_forecast(self, clusters: Clusters) -> None:
        self.wrapped.check_forecast(clusters)

    def describe_priors(self, scale: float) -> list[str]:
        return self.wrapped.describe_priors(scale)


def require_times(schedule: Schedule, who_measures: str) -> None:
    """Refuse visits that have no times."""
    if not schedule.timed:
        raise DataError(
            f"{who_measures} distance in time. Pass the column of visit times as time=, or use "
            "covariance='ar1', which counts visits."
        )
    if schedule.visits:
        raise DataError(
            f"{who_measures} distance in time, and time= is an ordered factor. Pass the times as "
            "numbers, or use covariance='ar1' or 'unstructured', which count visits."
        )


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
    finding = "No time column was given, so visits follow the order of the rows."
    return [] if schedule.timed else [Note("row_order", finding, category=None)]


def boundary_note(names: list[str]) -> Note:
    """The remark that REML has put these variances at 0."""
    finding = f"REML puts {listing(names)} at the boundary, 0."
    return Note(AT_BOUNDARY, finding, category=None, terms=tuple(names))


def is_exact(rows: Rows, at: Bools) -> bool:
    """Whether the response is constant in these rows, or a linear function of the predictors."""
    y = rows.y[at] - rows.y[at].mean()
    x = np.column_stack([rows.x[at], rows.z[at]])
    x -= x.mean(axis=0)
    x /= np.maximum(np.linalg.norm(x, axis=0), 1e-150)
    weights, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-9)
    rest = y - x @ weights if len(y) > rank + 2 else y
    return len(y) > 2 and bool(rest.std() < 1e-6 * rows.y.std())
