"""The folds of every cross-validation."""

from collections.abc import Iterator

import numpy as np

from bayes_aplm.core._arguments import count, seed_or_none
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Bools, Ints
from bayes_aplm.errors import APLMError


def assign_folds(units: int, folds: int, seed: int | None) -> Ints:
    """A balanced random assignment of so many units to folds."""
    return np.random.default_rng(seed_or_none(seed)).permutation(units) % folds


def require_folds(folds: int, units: int) -> int:
    """The argument `folds`."""
    if count("folds", folds, 2) > units:
        raise APLMError(f"folds={folds} exceeds the {units} clusters. Lower it.")
    return folds


def held_out(fold_of: Ints) -> Iterator[Bools]:
    """For each fold in turn, which entries it holds."""
    return (fold_of == fold for fold in tracked(np.unique(fold_of), "Cross-validation"))
