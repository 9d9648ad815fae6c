"""What a check returns, and what the checks share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_aplm.core._types import Floats
from bayes_aplm.results._report import label_text
from bayes_aplm.storage._tags import stored
from bayes_aplm.working._model import WorkingModel

MOST_REFITS = 3
"""A check of influence fits the model again without each of at most this many units."""


@stored("finding")
@dataclass(frozen=True)
class Finding:
    """A row of `assumptions()`."""

    concern: bool
    text: str
    """It holds no id, label or value of a row."""
    checked: bool = True
    """If the check could not be made, `text` says why."""
    named: str = ""
    """The text with the subjects and the values that it concerns, if there are any."""

    @property
    def in_full(self) -> str:
        return self.named or self.text


class Targets(NamedTuple):
    """The effects that a threat is judged by, as contrasts on the scale of the link."""

    labels: list[str]
    rows: Floats
    scale: str
    """Such as " on the log-odds scale"; empty without a link."""
    has_mean: list[bool]
    """Whether the formula has the subjects' means of each effect's variable."""


def unchecked(reason: str, named: str = "") -> Finding:
    """The finding of a check that cannot be made."""
    return Finding(False, reason, checked=False, named=named)


def score_p(scores: Floats) -> Floats:
    """The two-sided p-value of the hypothesis that the units' scores (units, ...) have mean 0.

    It is cautious with few units, since |z| cannot exceed the root of their number.
    """
    size = np.maximum(np.sqrt((scores**2).sum(axis=0)), 1e-150)
    return 2 * special.ndtr(-np.abs(scores.sum(axis=0)) / size)


def without(model: WorkingModel, unit: int) -> WorkingModel:
    """The model on all its independent units but one."""
    return model.on_units(np.delete(np.arange(len(model.grouping.units)), unit))


def unit_name(model: WorkingModel, unit: int) -> str:
    """What a message calls an independent unit, such as `county 141`."""
    column = model.design.schedule.nested_in or model.design.cluster_label
    return f"{column} {label_text(model.grouping.units.labels[unit])}"


def any_of(p: float, tests: int) -> float:
    """Bonferroni's p-value for the least of several."""
    return min(p * tests, 1.0)


def at_most(errors: float) -> str:
    """The end of a sentence on the largest move that raised no concern."""
    chance = ", which chance can explain" if errors >= 1 else ""
    return f"by over {max(np.ceil(10 * errors), 1) / 10:.1f} standard errors{chance}."
