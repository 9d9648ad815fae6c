"""The arguments of `fit` that decide the estimate."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._blocks import Block
from bayes_aplm.frequentist.paths._lines import PiecewiseLinear, SavedPenalty, piecewise_linear
from bayes_aplm.penalties import Penalty
from bayes_aplm.storage._tags import TAGS, stored, unsaved

CRITERIA = {"bic": "BIC", "aic": "AIC", "ebic": "extended BIC", "cv": "cross-validated loss"}


@stored("criterion")
@dataclass(frozen=True)
class Criterion:
    """How λ is chosen."""

    kind: str = "bic"
    """One of `CRITERIA`, or "own" for a user's function."""
    name: str = CRITERIA["bic"]
    folds: int = 5
    seed: int = 0
    function: Callable[[pd.DataFrame], Any] | None = unsaved(lambda: None)


@stored("settings")
@dataclass(frozen=True, eq=False)
class Settings:
    """The penalty, its tuning, and which model is fitted."""

    penalty: Penalty | None
    grid: Floats | None
    tuning: str
    zero_below: float | None
    reestimate: bool
    trust: bool = True
    model: Bools | None = None
    """For a refit, the columns that it keeps."""
    wide: bool = False
    """Whether the candidates are so many that the full model is never fitted."""
    weights: dict[str, float] = field(default_factory=dict)
    """What multiplies λ, by column, or by term when terms are selected."""
    criterion: Criterion = field(default_factory=Criterion)
    debiased: bool = True
    """Whether the errors of the coefficients allow for the selection."""

    @property
    def selects(self) -> bool:
        """False for the full model."""
        return self.penalty is not None and (self.grid is None or bool(self.grid.any()))

    @cached_property
    def derivative(self) -> PiecewiseLinear:
        return piecewise_linear(self.penalty)

    def multipliers(self, blocks: Iterable[Block]) -> Floats:
        """What multiplies the λ of each block of whole terms."""
        return np.array([self.weights.get(block.term, 1.0) for block in blocks])

    def without_code(self) -> Self:
        """The settings as a file can hold them."""
        if self.penalty is None or type(self.penalty) in TAGS:
            return self
        return replace(self, penalty=SavedPenalty(repr(self.penalty)))
