"""A covariance that the user writes as a function of a subject's times."""

import math
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Tensor
from bayes_aplm.covariance import _bridge
from bayes_aplm.covariance._base import Covariance, setting
from bayes_aplm.covariance._dense import Dense
from bayes_aplm.covariance._function import Bounded, Function
from bayes_aplm.covariance._structure import Parameter, Structure, order_notes
from bayes_aplm.design.table._clusters import Clusters, Schedule
from bayes_aplm.errors import APLMError, ConvergenceWarning, DataError
from bayes_aplm.storage._tags import stored

_TAKEN = "variance", "unit_variance", "times", "xp", "beta", "curve", "mu", "y", "standardised"
_UNSAVED = {"setting": True, "unsaved": True}
_NEAR_BOUND = 1e-4
"""As a share of the start's distance from that bound."""


class _Custom(Dense, blocks=_bridge.blocks, pull=_bridge.pull):
    """θ is the variance, and then each parameter's coordinate."""

    stationary = False

    def __init__(self, own: "Custom", schedule: Schedule, scale: float) -> None:
        self.bounds = {name: Bounded(*limits) for name, limits in own.parameters.items()}
        known = {
            u.tobytes() + times.tobytes(): matrix
            for u, patterns, matrices in own._known
            for times, matrix in zip(patterns, matrices, strict=True)
        }
        function = Function(repr(own), own.matrix, self.bounds, known)
        function.size = own._size or _typical_size(function, len(self.bounds), schedule)
        self.setting = hash((own._handle, function.size))
        self.function = _bridge.BY_HANDLE.setdefault(self.setting, function)
        fixed = {name: value * function.size for name, value in own._fixed().items()}
        super().__init__(fixed, schedule, scale)

    def declare(self) -> list[Parameter]:
        return [Parameter("variance", "variance")] + [
            Parameter(name, "free", centre=own.centre, reported=(own.lower, own.upper))
            for name, own in self.bounds.items()
        ]

    def features(self, clusters: Clusters) -> Floats:
        return clusters.time[:, None]

    def check(self, clusters: Clusters) -> list[Note]:
        """Every subject's matrix must be a covariance at the start."""
        for rows in clusters.by_size:
            with np.errstate(all="ignore"):
                found = self.function.many(np.zeros(len(self.bounds)), clusters.time[rows])
            for fault, wrong in _faults(found):
                if wrong.any():
                    own = rows[np.argmax(wrong)]
                    label = listing(clusters.labels[clusters.membership[own[:1]]])
                    raise DataError(
                        f"At its parameters' starting values, the matrix of {self.function.name} "
                        f"is {fault} for the cluster {label}, whose times are "
                        f"{listing(clusters.time[own].round(6), 8)}. Correct the "
                        "function or the starts. Tied times need some noise on the diagonal."
                    )
        return order_notes(self.schedule)

    def check_forecast(self, clusters: Clusters) -> None:
        times = clusters.time[clusters.by_size[-1][0]]
        if not self.function.is_pairwise(times):
            raise APLMError(
                f"A forecast needs a covariance that depends on two rows' times alone, and that of "
                f"{self.function.name} depends on their places. Write it in terms of times."
            )

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        """The entry beside the diagonal, for a subject with just those two rows."""
        pairs, which = np.unique(np.sort([a, b], axis=0).T, axis=0, return_inverse=True)
        return np.array([self._scaled(own, pairs)[which, 0, 1] for own in theta])

    def noises(self, theta: Tensor, points: Floats) -> Tensor:
        times, which = np.unique(points[:, :1], axis=0, return_inverse=True)
        alone = np.array([self._scaled(own, times)[which, 0, 0] for own in theta])
        return alone - self.signal(theta, points[:, 0], points[:, 0])

    def dense(self, theta: Tensor, points: Floats, xp: Any = np, sizes: Any = None) -> Tensor:
        """V, for one θ."""
        (count, largest), parts = points.shape[:2], []
        sizes = np.full(count, largest) if sizes is None else sizes.astype(np.int64)
        for size in np.unique(sizes):
            own = self._scaled(theta[0], points[sizes == size, :size, 0], xp)
            at = np.minimum(np.arange(largest), size - 1)
            parts.append(own[:, at][:, :, at])
        order = np.argsort(np.argsort(sizes, kind="stable"))
        return xp.concatenate(parts)[order][None]

    def _scaled(self, theta: Tensor, times: Floats, xp: Any = np) -> Tensor:
        return theta[0] / self.function.size * self.function.many(theta[1:], times, xp)

    def report(self, theta: Tensor, xp: Any = np) -> dict[str, Tensor]:
        named = enumerate(self.bounds.items(), 1)
        values = {name: own.value(theta[:, k], xp) for k, (name, own) in named}
        return {"variance": theta[:, 0] * self.units[0] / self.function.size} | values

    def boundary_notes(self, theta: Floats) -> list[Note]:
        names = [
            name
            for (name, own), u in zip(self.bounds.items(), theta[1:], strict=True)
            for end in (own.lower, own.upper)
            if abs(own.value(u) - end) < _NEAR_BOUND * abs(own.start - end) < math.inf
        ]
        if not names:
            return []
        finding = f"REML puts {listing(names)} at a bound that the covariance was given."
        remedy = "If values beyond it are valid, widen the bound."
        return [Note("at_given_bound", finding, remedy, ConvergenceWarning, tuple(names))]

    def describe_priors(self, scale: float) -> list[str]:
        return [f"{name}: {own.describe_prior()}." for name, own in self.bounds.items()]


def _typical_size(function: Function, parameters: int, schedule: Schedule) -> float:
    """The mean diagonal entry at the first and the last time. It is 1 for a correlation matrix."""
    with np.errstate(all="ignore"):
        ends = [function.one(np.zeros(parameters), np.array([time])) for time in schedule.limits]
    return size if 0 < (size := float(np.mean(ends))) < math.inf else 1.0


def _faults(matrices: Floats) -> Any:
    """Each way in which matrices (P, m, m) may fail to be covariances, and which of them do."""
    yield "not finite", ~np.isfinite(matrices).all(axis=(1, 2))
    yield "not symmetric", ~np.isclose(matrices, matrices.swapaxes(1, 2)).all(axis=(1, 2))
    values = np.linalg.eigvalsh(matrices)
    yield "not positive definite", values[:, 0] <= 1e-13 * np.abs(values[:, -1])


@stored("covariance.custom")
@dataclass(frozen=True, repr=False)
class Custom(Covariance):
    """A subject's covariance is a free variance times `matrix(times, xp, **parameters)`.

    `times` is a NumPy array, and `xp` is NumPy or `pytensor.tensor`. Each parameter is given as
    `name: (lower, start, upper)`. Its prior is uniform between two finite bounds, log-normal about
    the start beyond a single one, and else normal about the start.
    """

    matrix: Callable[..., Any] | None = field(default=None, compare=False, metadata=_UNSAVED)
    parameters: Mapping[str, tuple[float, float, float]] = field(
        default_factory=dict, hash=False, metadata={"setting": True}
    )
    variance: float | None = None
    _name: str = setting("")
    _size: float = field(default=0.0, compare=False, metadata={"setting": True})
    _known: tuple[tuple[Floats, Floats, Floats], ...] = field(
        default=(), compare=False, metadata={"setting": True}
    )
    """In a file, in place of the function: some coordinates, times, and their matrices."""
    _handle: int = field(
        default_factory=lambda: secrets.randbits(62), init=False, compare=False, metadata=_UNSAVED
    )
    _structure = _Custom
    _is_code = True
    _meaning = "a {subject}'s errors have the covariance that you wrote"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (callable(self.matrix) or self._name):
            raise APLMError(f"Custom needs a function matrix(times, xp, ...), not {self.matrix!r}.")
        if not isinstance(self.parameters, Mapping):
            raise APLMError('parameters must be a dictionary, such as {"decay": (0, 1, 10)}.')
        name = self._name or getattr(self.matrix, "__name__", type(self.matrix).__name__)
        object.__setattr__(self, "_name", name)
        object.__setattr__(
            self, "parameters", {k: _bounds(k, v) for k, v in self.parameters.items()}
        )

    def _plain(self, schedule: Schedule, scale: float) -> Structure:
        return _Custom(self, schedule, scale)

    def _with_numbers(self, schedule: Schedule, clusters: Clusters | None, thetas: Floats) -> Self:
        """The covariance with its matrices at these θ, for a file that will lack the function."""
        function, known = _Custom(self, schedule, 1.0).function, []
        for u in np.unique(thetas[:, 1 : 1 + len(self.parameters)], axis=0):
            for times in _distinct_times(clusters) if clusters is not None else ():
                known.append((u, times, function.many(u, times)))
        return replace(self, _known=tuple(known), _size=function.size)

    @property
    def _lacks_code(self) -> bool:
        return self.matrix is None

    def __repr__(self) -> str:
        variance = [] if self.variance is None else [f"variance={self.variance:.6g}"]
        return f"Custom({', '.join([self._name, *self.parameters, *variance])})"


def _distinct_times(clusters: Clusters) -> list[Floats]:
    return [np.unique(clusters.time[rows], axis=0) for rows in clusters.by_size]


def _bounds(name: Any, given: Any) -> tuple[float, float, float]:
    if not (isinstance(name, str) and name.isidentifier()) or name in _TAKEN:
        raise APLMError(
            f"{name!r} cannot name a parameter of Custom. Use a Python name other than "
            f"{listing(_TAKEN, len(_TAKEN))}. The variance is there already."
        )
    try:
        lower, start, upper = map(float, given)
    except (TypeError, ValueError):
        lower = start = upper = math.nan
    if not lower < start < upper:
        raise APLMError(
            f"The parameter {name!r} must be (lower, start, upper), with the start strictly "
            f"between the bounds, not {given!r}. A bound may be infinite."
        )
    return lower, start, upper
