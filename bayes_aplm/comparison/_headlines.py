"""Which effects a first report shows. Each is one that `effects` gives on request."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.comparison._comparison import Comparison
from bayes_aplm.core._notes import collecting
from bayes_aplm.results._effects import WITHIN, value_text
from bayes_aplm.results._evidence import Evidence

_LEAST_FREEDOM = 4


class Headlines:
    """Effects of one measure, averaged in one way.

    The average slope of a smooth, a 0/1 column or a transformed number is hard to read, so a
    change between two values replaces it. A change ends where enough subjects were seen.
    """

    def __init__(self, comparison: Comparison, fit: Evidence, measure: str, average: str) -> None:
        self.comparison, self.fit = comparison, fit
        self.options: dict[str, Any] = {"measure": measure, "average": average}
        either = [*comparison.fit.selected_terms, *comparison.posterior.selected_terms]
        self.kinds = fit.variables.kinds(either if fit.wide else None)

    def table(self, without: str | None = None) -> pd.DataFrame:
        """By `variable, contrast`. A group that interacts with the time is also compared late."""
        kinds = self.kinds[self.kinds.index != without]
        names = list(kinds.index)
        parts = self._of_several(names, {})
        for time, own in kinds[kinds["binary"] | ~kinds["number"]].groupby("time"):
            groups = list(own.index)
            end = self.last_supported(self.fit.variables.span(time), groups, partial(held_at, time))
            for late in self._of_several(groups, {time: [end]}):
                labels = [f"{own} at {time} {value_text(end)}" for own in late["contrast"]]
                parts.append(late.assign(contrast=labels).drop(columns=time))
        table = pd.concat([part for part in parts if len(part)] or parts)
        order = np.argsort([names.index(name) for name in table["variable"]], kind="stable")
        return table.iloc[order].set_index(["variable", "contrast"])

    def between(self, name: str, at: dict[str, Any]) -> tuple[Any, Any]:
        """The ends of a variable's change."""
        low, *later = self.fit.variables.span(name)
        return low, self.last_supported(later, [name], lambda v: {"at": at, "between": (low, v)})

    def is_spanned(self, name: str) -> bool:
        return bool(self.kinds.loc[name, ["binary", "bent"]].any())

    def effects(self, name: str, between: Any, **options: Any) -> pd.DataFrame:
        """`Comparison.effects`, with a change labelled by its ends."""
        table = self.comparison.effects(name, between=between, **options, **self.options)
        if between is None:
            return table
        within = WITHIN * table["contrast"].iloc[0].endswith(WITHIN)
        low, high = (value_text(value) for value in between)
        return table.assign(contrast=f"from {low} to {high}{within}")

    def last_supported(
        self, values: list[Any], names: list[str], asked: Callable[[Any], dict[str, Any]]
    ) -> Any:
        """The last value at which most effects have a p-value and a few degrees of freedom."""
        best, most = values[-1], -1
        for value in reversed(values):
            with collecting():
                table = self.comparison.fit.effects(names, **asked(value))
            supported = table["p_value"].notna() & (table.get("df", np.inf) >= _LEAST_FREEDOM)
            if supported.sum() > most:
                best, most = value, supported.sum()
            if supported.all():
                break
        return best

    def _of_several(self, names: list[str], at: dict[str, Any]) -> list[pd.DataFrame]:
        spanned = list(filter(self.is_spanned, names))
        plain = [name for name in names if name not in spanned]
        parts = [self.comparison.effects(plain, at=at, **self.options)]
        return parts + [self.effects(name, self.between(name, at), at=at) for name in spanned]


def held_at(name: str, value: Any) -> dict[str, Any]:
    """As options of `effects`."""
    return {"at": {name: [value]}}
