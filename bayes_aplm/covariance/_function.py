"""A user's matrix function: its parameters' coordinates, its values and its derivative."""

import math
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayes_aplm.core._outside import blaming, needs_code
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.errors import APLMError

_STEP = 1e-5
"""Of a central difference, in the coordinates."""
_WILD = 40
"""A coordinate at which the function is spared, since it might overflow."""
_CONTRACT = (
    "It is called as matrix(times, xp, **parameters), with a subject's times as a NumPy array, and "
    "must return a square matrix. Apply only xp's functions to the parameters."
)


class Bounded(NamedTuple):
    """A parameter. Its coordinate is any number, and is 0 at the start."""

    lower: float
    start: float
    upper: float

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.upper - self.lower)

    @property
    def centre(self) -> float:
        """The mean of the coordinate's normal prior. Between two bounds that makes it uniform."""
        if not self.is_finite:
            return 0.0
        return -float(special.ndtri((self.start - self.lower) / (self.upper - self.lower)))

    def value(self, u: Tensor, xp: Any = np) -> Tensor:
        """The parameter at a coordinate."""
        if self.is_finite:
            share = (special if xp is np else xp).erfc((self.centre - u) / math.sqrt(2)) / 2
            return self.lower + (self.upper - self.lower) * share
        if math.isfinite(self.lower):
            return self.lower + (self.start - self.lower) * xp.exp(u)
        if math.isfinite(self.upper):
            return self.upper + (self.start - self.upper) * xp.exp(-u)
        return self.start + max(abs(self.start), 1) * u

    def describe_prior(self) -> str:
        if self.is_finite:
            return f"uniform from {self.lower:g} to {self.upper:g}"
        if math.isinf(self.lower) and math.isinf(self.upper):
            return f"normal about {self.start:g}, with spread {max(abs(self.start), 1):g}"
        return f"log-normal beyond its bound, with median {self.start:g} and log spread 1"


class Function:
    """The matrix as a function of u, the parameters' coordinates.

    A loaded covariance has no `matrix`. It answers from what is `known`, by the bytes of the
    coordinates and the times.
    """

    def __init__(
        self,
        name: str,
        matrix: Callable[..., Any] | None,
        bounds: dict[str, Bounded],
        known: dict[bytes, Floats],
    ) -> None:
        self.name, self._matrix, self._bounds, self._known = name, matrix, bounds, known
        self.size = 1.0
        """A typical diagonal entry. θ's variance is that of the matrix divided by it."""
        self._stacks: dict[int, bool] = {}
        """What `_can_stack` has found for each size."""

    def one(self, u: Tensor, times: Floats, xp: Any = np) -> Tensor:
        """The matrix (m, m) of one subject."""
        return self.many(u, times[None], xp)[0]

    def many(self, u: Tensor, times: Floats, xp: Any = np) -> Tensor:
        """The matrices (P, m, m) of subjects with equally many `times` (P, m)."""
        return self._many(u, self._values(u, xp), times, xp)

    def blocks(self, theta: Floats, times: Floats, edges: Ints) -> Floats:
        """The patterns' covariances, flat. θ is the variance and then u."""
        if not np.abs(theta[1:]).max(initial=0) < _WILD:
            return np.full(int(np.diff(edges) @ np.diff(edges)), np.nan)
        values = self._values(theta[1:], np)
        found = [self._many(theta[1:], values, own, np).ravel() for own in _by_size(times, edges)]
        return theta[0] / self.size * np.concatenate(found)

    def pull(self, theta: Floats, times: Floats, edges: Ints, slopes: Floats) -> Floats:
        """The derivative in θ, from that in the `blocks`."""
        if len(theta) == 1:
            return np.array([slopes @ self.blocks(theta, times, edges) / theta[0]])
        out = np.empty(len(theta))
        for k, step in enumerate(_STEP * np.eye(len(theta))[1:], 1):
            below, above = (
                slopes @ self.blocks(at, times, edges) for at in (theta - step, theta + step)
            )
            out[0], out[k] = (above + below) / (2 * theta[0]), (above - below) / (2 * _STEP)
        return out

    def is_pairwise(self, times: Floats) -> bool:
        """Whether an entry follows from its two times alone, as forecasting needs."""
        for u in self._probes():
            whole, last = self.one(u, times), len(times) - 1
            for at in ([0, last], [last // 2, last], [last]):
                at = sorted(set(at))
                if not np.allclose(self.one(u, times[at]), whole[np.ix_(at, at)], equal_nan=True):
                    return False
        return True

    def _values(self, u: Tensor, xp: Any) -> dict[str, Tensor]:
        return {name: own.value(u[k], xp) for k, (name, own) in enumerate(self._bounds.items())}

    def _many(self, u: Tensor, values: dict[str, Tensor], times: Floats, xp: Any) -> Tensor:
        if self._matrix is None:
            keys = [u.tobytes() + own.tobytes() for own in times] if xp is np else [b""]
            if not all(key in self._known for key in keys):
                raise needs_code(self.name)
            return np.array([self._known[key] for key in keys])
        if len(times) > 1 and self._can_stack(times):
            return self._stacked(values, times, xp)
        return xp.stack(self._each(values, times, xp))

    def _each(self, values: dict[str, Tensor], times: Floats, xp: Any) -> list[Tensor]:
        assert self._matrix is not None
        size = times.shape[1]
        with blaming(f"The matrix of {self.name}", _CONTRACT):
            found = [self._matrix(own, xp, **values) for own in times.copy()]
            found = [np.asarray(own, float) if xp is np else xp.as_tensor(own) for own in found]
        if xp is np and (wrong := {own.shape for own in found} - {(size, size)}):
            raise APLMError(
                f"The matrix of {self.name} has the shape {wrong.pop()} for {size} times. "
                f"{_CONTRACT}"
            )
        return found

    def _stacked(self, values: dict[str, Tensor], times: Floats, xp: Any) -> Tensor:
        """One call for all the subjects, who lie along a last axis that broadcasts."""
        assert self._matrix is not None
        return self._matrix(times.T.copy(), xp, **values).transpose(2, 0, 1)

    def _can_stack(self, times: Floats) -> bool:
        """Whether `_stacked` gives what separate calls do. Most functions allow it, and it is
        many times as fast. It is tried once for each size."""
        size = times.shape[1]
        if size not in self._stacks:
            subjects = 4 if size == 5 else 5  # a square stack would hide a wrong axis
            steps = np.arange(subjects - 1)[:, None]
            some = np.vstack([times[:1] * (1 + steps / 3) + steps / 7, times[-1:]])
            try:
                self._stacks[size] = all(
                    _same(self._stacked(values, some, np), np.array(self._each(values, some, np)))
                    for values in (self._values(u, np) for u in self._probes())
                )
            except Exception:  # whatever broadcasting raises
                self._stacks[size] = False
        return self._stacks[size]

    def _probes(self) -> Iterator[Floats]:
        """The start, and a point at which no parameter has a special value."""
        yield np.zeros(len(self._bounds))
        yield np.sin(1.0 + np.arange(len(self._bounds))) / 3


def _same(first: Floats, second: Floats) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-12, 0, equal_nan=True)


def _by_size(times: Floats, edges: Ints) -> Iterator[Floats]:
    """The patterns' times (P, m), for each size in turn."""
    first = 0
    for size, run in groupby(np.diff(edges).tolist()):
        last = first + size * len(list(run))
        yield times[first:last].reshape(-1, size)
        first = last
