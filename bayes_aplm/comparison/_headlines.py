"""Which effects a first report shows. Each is one that `effects` gives on request."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.comparison._comparison import Comparison
from bayes_aplm.core._notes import collecting
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.results._effects import WITHIN
from bayes_aplm.results._evidence import Evidence

_LEAST_FREEDOM = 4


def headline_effects(comparison: Comparison, fit: Evidence, measure: str) -> pd.DataFrame:
    """The default effects by `variable, contrast`, with two changes.

    The average slope of a smooth, a 0/1 column or a transformed number is hard to read, so a
    change between two values replaces it. A group that interacts with time is also compared at the
    end of follow-up. A change ends, and groups are compared, where enough subjects were seen.
    """
    either = [*comparison.fit.selected_terms, *comparison.posterior.selected_terms]
    kinds = fit.predictors(either if fit.wide else None)
    names, spanned = list(kinds.index), set(kinds.index[kinds["binary"] | kinds["bent"]])

    def ask(variables: list[str], at: dict[str, Any]) -> list[pd.DataFrame]:
        effects = partial(comparison.effects, at=at, measure=measure)
        parts = [effects([name for name in variables if name not in spanned])]
        for name in (name for name in variables if name in spanned):
            low, *later = fit.span(name)
            high = _last_supported(later, partial(_change, comparison.fit, name, at, low))
            change = effects(name, between=(low, high))
            within = WITHIN * change["contrast"].iloc[0].endswith(WITHIN)
            parts.append(change.assign(contrast=f"from {_text(low)} to {_text(high)}{within}"))
        return [part.drop(columns=list(at)) for part in parts]

    parts = ask(names, {})
    if (time := fit.time) is not None and time in names:
        groups = list(kinds.index[kinds["with_time"] & (kinds["binary"] | ~kinds["number"])])
        end = _last_supported(
            fit.span(time), lambda t: comparison.fit.effects(groups, at={time: [t]})
        )
        for late in ask(groups, {time: [end]}):
            labels = [f"{contrast} at {time} {_text(end)}" for contrast in late["contrast"]]
            parts.append(late.assign(contrast=labels))
    table = pd.concat([part for part in parts if len(part)] or parts)
    order = np.argsort([names.index(name) for name in table["variable"]], kind="stable")
    return table.iloc[order].set_index(["variable", "contrast"])


def _change(fit: Fit, name: str, at: dict[str, Any], low: Any, high: Any) -> pd.DataFrame:
    return fit.effects(name, at=at, between=(low, high))


def _last_supported(values: list[Any], effects_at: Callable[[Any], pd.DataFrame]) -> Any:
    """The last value at which most of the effects have a p-value and a few degrees of freedom."""
    best, most = values[-1], -1
    for value in reversed(values):
        with collecting():
            table = effects_at(value)
        supported = table["p_value"].notna() & (table.get("df", np.inf) >= _LEAST_FREEDOM)
        if supported.sum() > most:
            best, most = value, supported.sum()
        if supported.all():
            break
    return best


def _text(value: Any) -> str:
    return f"{value:z.7g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")
