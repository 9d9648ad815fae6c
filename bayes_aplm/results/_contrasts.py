"""What a row of effects compares, as a record from which its labels are made."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.errors import APLMError

WITHIN_REMEDY = (
    "fixed_effects gives that under any covariance. A subject_mean does so only with "
    'covariance="exchangeable", and no weights.'
)


@dataclass(frozen=True)
class Effect:
    """One contrast of one predictor."""

    variable: str
    pair: tuple[Any, Any] | None = None
    """The levels or values from which and to which it goes; None for a slope."""
    is_span: bool = False
    """Whether those are two values of a number."""
    is_ratio: bool = False
    held: tuple[tuple[str, Any], ...] = ()
    """Other predictors, each with the value at which it is held."""
    change: tuple[str, Any, Any] | None = None
    """A predictor and two of its values: the effect at the second less that at the first."""
    within: str = ""
    """What the clusters are called, if it compares each with itself."""
    step: float = 1.0
    """The number of units to which a slope refers."""
    step_name: str = ""

    @property
    def contrast(self) -> str:
        """The contrast's label in the tables of `effects`."""
        if self.pair is None:
            what = self._slope
        else:
            first, second = (f"{v:.12g}" if isinstance(v, float) else str(v) for v in self.pair)
            what = f"{second} {'/' if self.is_ratio else '-'} {first}"
        if self.change is not None:
            name, low, high = self.change
            what += f", change from {name} {value_text(low)} to {value_text(high)}"
        return what + self._within

    @property
    def brief(self) -> str:
        """The label in a report, without where it is held. A span is named by its rounded ends."""
        if self.pair is None:
            return self._slope + self._within
        if self.is_span:
            return f"from {brief_text(self.pair[0])} to {brief_text(self.pair[1])}{self._within}"
        return Effect(self.variable, self.pair, is_ratio=self.is_ratio, within=self.within).contrast

    @property
    def in_full(self) -> str:
        """`brief`, with where it is held and over what it changes."""
        text = self.brief + "".join(f" at {name} {brief_text(value)}" for name, value in self.held)
        if self.change is not None:
            name, low, high = self.change
            text += f", change from {name} {brief_text(low)} to {brief_text(high)}"
        return text

    @property
    def _slope(self) -> str:
        if self.step != 1:
            return f"per {self.step:,.10g}" + (f" ({self.step_name})" if self.step_name else "")
        return "per unit" if self.is_ratio else "slope"

    @property
    def _within(self) -> str:
        return f", within {self.within}" if self.within else ""


def value_text(value: Any) -> str:
    """A predictor's value in a label."""
    if isinstance(value, float):
        return f"{value:z.10g}"
    return str(value).removesuffix(" 00:00:00")


def brief_text(value: Any) -> str:
    """`value_text`, with a number rounded to three decimals, or below 1 to four digits."""
    if isinstance(value, float):
        value = round(value, 3) if abs(value) >= 1 else float(f"{value:.4g}")
    return value_text(value)


def labelled(labels: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """A table for users: columns that say what each row is, and then its numbers."""
    names = pd.Index([*labels, *values])
    if len(taken := names[names.duplicated()]):
        raise APLMError(
            f"The table has a column {listing(taken)} of its own. Rename the predictor."
        )
    return labels.join(values)


def effect_labels(effects: Sequence[Effect]) -> pd.DataFrame:
    """`variable, contrast`, and a column for each predictor that is held."""
    named = pd.DataFrame(
        [(e.variable, e.contrast) for e in effects], None, ["variable", "contrast"]
    )
    return labelled(named, pd.DataFrame([dict(e.held) for e in effects], named.index))


def effect_table(found: pd.DataFrame) -> pd.DataFrame:
    """A table whose column `effect` holds records, with their labels in its place."""
    return labelled(effect_labels(list(found["effect"])), found.drop(columns="effect"))
