"""Which effects a first report shows. Each is one that `effects` gives on request."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.comparison._effects import paired_effects
from bayes_aplm.core._notes import Note
from bayes_aplm.core._thresholds import LEAST_FREEDOM
from bayes_aplm.results._evidence import Evidence

_SCALED = [f"{s}_{n}" for s in ("fit", "posterior") for n in ("estimate", "lower", "upper")]
_LEGIBLE = 1e-3, 10.0
"""The least and the most width, on the log scale, of a ratio's interval that is given per unit."""


class Headlines:
    """Effects of one measure, averaged in one way.

    The average slope of a smooth, a 0/1 column or a transformed number is hard to read, so a
    change between two values replaces it. A change ends where enough subjects were seen.
    """

    def __init__(self, fit: Evidence, posterior: Evidence, measure: str, level: float) -> None:
        self.fit, self._posterior, self.measure, self.level = fit, posterior, measure, level
        self.notes: list[Note] = []
        """Those of the effects that have been found so far."""
        either = [*fit.result.selected_terms, *posterior.result.selected_terms]
        self.kinds = fit.variables.kinds(either if fit.wide else None)

    def table(self, without: str | None = None) -> pd.DataFrame:
        """Each variable's `paired_effects`, and late ones for groups that interact with time."""
        kinds = self.kinds[self.kinds.index != without]
        names = list(kinds.index)
        parts = self._of_several(names, {})
        for time, own in kinds[kinds["binary"] | ~kinds["number"]].groupby("time"):
            groups = list(own.index)
            end = self.last_supported(self.fit.variables.span(time), groups, partial(held_at, time))
            parts += self._of_several(groups, {time: [end]})
        for name, change in self.fit.variables.differences_in_differences():
            ends = self.fit.variables.groups(name)
            spanned = len(ends) == 2 and self.fit.variables.levels(name) is None
            parts.append(self.effects(name, change=change, between=ends if spanned else None))
            names.append(name)
        return in_order(parts, lambda effect: names.index(effect.variable))

    def between(self, name: str, at: dict[str, Any]) -> tuple[Any, Any]:
        """The ends of a variable's change."""
        low, *later = self.fit.variables.span(name)
        return low, self.last_supported(later, [name], lambda v: {"at": at, "between": (low, v)})

    def is_spanned(self, name: str) -> bool:
        """Whether a change between two values replaces a variable's slope."""
        return bool(self.kinds.loc[name, ["binary", "bent"]].any())

    def effects(self, names: Any, **asked: Any) -> pd.DataFrame:
        """`paired_effects`. A ratio that is illegible per unit is given for a power of ten."""
        table, notes = paired_effects(
            self.fit, self._posterior, names, **asked, measure=self.measure, level=self.level
        )
        self.notes += notes
        for k, effect in enumerate(table["effect"]):
            if effect.pair is not None or not effect.is_ratio:
                continue
            lower, upper = table.loc[k, ["fit_lower", "fit_upper"]]
            if lower > 0 and not _LEGIBLE[0] < math.log(upper / lower) < _LEGIBLE[1]:
                span = self.fit.variables.quartile_range(effect.variable)
                table.at[k, "effect"] = replace(effect, step=10.0 ** math.floor(math.log10(span)))
                table.loc[k, _SCALED] = table.loc[k, _SCALED] ** table["effect"][k].step
        return table

    def last_supported(
        self, values: list[Any], names: list[str], asked: Callable[[Any], dict[str, Any]]
    ) -> Any:
        """The last value at which most effects have a p-value and a few degrees of freedom."""
        best, most = values[-1], -1
        for value in reversed(values):
            table = self.fit.effects(names, **asked(value)).table
            supported = table["p_value"].notna() & (table.get("df", np.inf) >= LEAST_FREEDOM)
            if supported.sum() > most:
                best, most = value, supported.sum()
            if supported.all():
                break
        return best

    def _of_several(self, names: list[str], at: dict[str, Any]) -> list[pd.DataFrame]:
        spanned = list(filter(self.is_spanned, names))
        parts = [self.effects([name for name in names if name not in spanned], at=at)]
        return parts + [self.effects(n, between=self.between(n, at), at=at) for n in spanned]


def in_order(parts: list[pd.DataFrame], place: Callable[[Any], int]) -> pd.DataFrame:
    """Tables of effects as one, sorted by each effect's `place`. Ties keep their order."""
    table = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
    order = np.argsort([place(effect) for effect in table["effect"]], kind="stable")
    return table.iloc[order].reset_index(drop=True)


def held_at(name: str, value: Any) -> dict[str, Any]:
    """The options of `effects` that hold a predictor at one value."""
    return {"at": {name: [value]}}
