"""A penalty's derivative as broken lines, which is the form that the compiled solvers take.

A line is its corners (2, c): the points (|β|/λ, p′/λ) from |β| = 0. It is flat after the last.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize

from bayes_aplm.core._outside import blaming, needs_code
from bayes_aplm.core._types import Floats
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist.paths._descent import threshold
from bayes_aplm.penalties import Penalty, _BrokenLine
from bayes_aplm.storage._tags import stored

_SIZES = np.geomspace(1e-6, 1e8, 561)
"""The values of |β|/λ at which a derivative is tabulated."""
_TOLERANCE, _FINEST = 1e-5, 1e-7
"""A stretch is halved until its middle lies this near the line, or it is this short."""
_CONTRACT = (
    "It gets an array of |β| and one λ, and must return p′ for each β. Use np.where for a branch."
)


@stored("penalty.saved")
@dataclass(frozen=True, eq=False, repr=False)
class SavedPenalty(Penalty):
    """What a file keeps of a user's penalty."""

    name: str

    def derivative(self, beta: Any, lam: float) -> Floats:
        raise needs_code(self)

    def __repr__(self) -> str:
        return self.name


class PiecewiseLinear:
    """One line that serves every λ, as it does whenever p′ doubles with β and λ together."""

    def __init__(self, corners: Floats) -> None:
        self._corners = np.ascontiguousarray(corners, dtype=np.float64)

    def at(self, lam: float) -> Floats:
        """The line for one λ."""
        return self._corners

    def at_each(self, lams: Floats) -> Floats:
        """The lines (·, 2, c) for several λ, or a single one that serves them all."""
        return self._corners[None]

    def entry(self, lam: float) -> float:
        """The size below which an estimate with a standard error of 1 becomes 0."""
        return lam * self._entry

    def lam_for(self, entry: float) -> float:
        """The λ that has this `entry`."""
        return entry / self._entry

    @cached_property
    def _entry(self) -> float:
        return _entry_of(self._corners)


class _Tabulated(PiecewiseLinear):
    """A line for each λ, for a penalty whose shape changes with it."""

    def __init__(self, penalty: Penalty) -> None:
        self._penalty = penalty

    def at(self, lam: float) -> Floats:
        return self.at_each(np.array([lam]))[0]

    def at_each(self, lams: Floats) -> Floats:
        out = np.zeros((len(lams), 2, len(_SIZES)))
        out[:, 0, 1:] = _SIZES[1:]
        out[lams > 0, 1] = _slopes(self._penalty, _SIZES, lams[lams > 0])
        return out

    def entry(self, lam: float) -> float:
        return lam * _entry_of(self.at(lam))

    def lam_for(self, entry: float) -> float:
        low, high = math.log(entry) - 20, math.log(entry) + 20
        if not self.entry(math.exp(low)) < entry < self.entry(math.exp(high)):
            raise APLMError(
                f"Under {self._penalty}, no λ sets just the estimates below {entry:.3g} standard "
                "errors to 0, so there is no path to search. Give the values of λ as lam."
            )
        log_lam = optimize.brentq(lambda u: self.entry(math.exp(u)) - entry, low, high, xtol=1e-3)
        return math.exp(log_lam)


def piecewise_linear(penalty: Penalty | None) -> PiecewiseLinear:
    """A penalty's lines. One whose derivative the solvers could not use is refused."""
    if penalty is None:
        return PiecewiseLinear(np.zeros((2, 1)))
    if isinstance(penalty, _BrokenLine) and type(penalty).derivative is _BrokenLine.derivative:
        return PiecewiseLinear(np.transpose(penalty._corners()))
    lams = np.array([1.0, 1e-4, 0.037, 23.0])
    slopes = _slopes(penalty, _SIZES, lams)
    if not slopes[0, 0] > 1e-4 * slopes[0, _SIZES <= 1].max():
        raise APLMError(
            f"The derivative of {penalty} vanishes as β goes to 0, so it never sets a coefficient "
            "to 0, and cannot select. Add a part that is above 0 there, as the lasso's λ is."
        )
    near_zero = [_slopes(penalty, 1e-3 / lam[None], lam[None]).item() * lam for lam in lams[2:]]
    if not near_zero[0] < near_zero[1]:
        raise APLMError(f"The derivative of {penalty} must grow with lam, and it does not.")
    if not np.allclose(slopes, slopes[0], rtol=1e-9, atol=1e-12):
        return _Tabulated(penalty)
    return PiecewiseLinear(_traced(penalty, slopes[0]))


def _slopes(penalty: Penalty, sizes: Floats, lams: Floats) -> Floats:
    """p′/λ for each λ and each size |β|/λ."""
    out = np.empty((len(lams), len(sizes)))
    with blaming(f"The derivative of {penalty}", _CONTRACT), np.errstate(all="ignore"):
        for k, lam in enumerate(lams.tolist()):
            out[k] = penalty.derivative(sizes * lam, lam)
    if (wrong := ~((out >= 0) & (out < math.inf))).any():
        k, j = np.argwhere(wrong)[0]
        raise APLMError(
            f"The derivative of {penalty} is {out[k, j]:g} at beta={sizes[j] * lams[k]:.3g} and "
            f"lam={lams[k]:.3g}. It must be a finite number of at least 0 for every β above 0."
        )
    return out / lams[:, None]


def _traced(penalty: Penalty, slopes: Floats) -> Floats:
    """The line at λ = 1, with more corners where it bends and none where it is straight."""
    sizes, one = _SIZES, np.ones(1)
    while len(sizes) < 10 * len(_SIZES):
        middles, chords = (sizes[1:] + sizes[:-1]) / 2, (slopes[1:] + slopes[:-1]) / 2
        found = _slopes(penalty, middles, one)[0]
        bent = np.abs(found - chords) > _TOLERANCE * np.maximum(chords, 1)
        if not len(at := np.flatnonzero(bent & (np.diff(sizes) > _FINEST * middles))):
            break
        sizes, slopes = np.insert(sizes, at + 1, middles[at]), np.insert(slopes, at + 1, found[at])
    bends = np.diff(slopes) / np.diff(sizes)
    turns = np.r_[True, ~np.isclose(bends[1:], bends[:-1], rtol=1e-6, atol=1e-9), True]
    return np.array([np.r_[0, sizes[turns][1:]], slopes[turns]])


def _entry_of(corners: Floats) -> float:
    most = max(100, 2 * corners[1, 0])
    return float(optimize.bisect(lambda z: (threshold(z, corners) > 0) - 0.5, 0, most, xtol=1e-6))
