"""Which effects a first report shows. Each is one that `effects` gives on request."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.comparison._comparison import Comparison
from bayes_aplm.results._evidence import Evidence


def headline_effects(comparison: Comparison, fit: Evidence) -> pd.DataFrame:
    """The default effects by `variable, contrast`, with two changes.

    The average slope of a smooth, a 0/1 column or a transformed number is hard to read, so a
    change between two values replaces it. A group that interacts with time is also compared at the
    end of follow-up.
    """
    either = [*comparison.fit.selected_terms, *comparison.posterior.selected_terms]
    kinds = fit.predictors(either if fit.wide else None)
    names, spanned = list(kinds.index), set(kinds.index[kinds["binary"] | kinds["bent"]])

    def ask(variables: list[str], at: dict[str, Any]) -> list[pd.DataFrame]:
        parts = [comparison.effects([name for name in variables if name not in spanned], at=at)]
        for name in (name for name in variables if name in spanned):
            low, high = fit.span(name)
            change = comparison.effects(name, at=at, between=(low, high))
            parts.append(change.assign(contrast=f"from {_text(low)} to {_text(high)}"))
        return [part.drop(columns=list(at)) for part in parts]

    parts = ask(names, {})
    if (time := fit.time) is not None and time in names:
        groups = list(kinds.index[kinds["with_time"] & (kinds["binary"] | ~kinds["number"])])
        end = fit.span(time)[1]
        for late in ask(groups, {time: [end]}):
            labels = [f"{contrast} at {time} {_text(end)}" for contrast in late["contrast"]]
            parts.append(late.assign(contrast=labels))
    table = pd.concat([part for part in parts if len(part)] or parts)
    order = np.argsort([names.index(name) for name in table["variable"]], kind="stable")
    return table.iloc[order].set_index(["variable", "contrast"])


def _text(value: Any) -> str:
    return f"{value:z.7g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")
