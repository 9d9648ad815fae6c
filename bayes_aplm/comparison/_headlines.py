"""Which effects a first report shows. Each is one that `effects` gives on request."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.comparison._comparison import Comparison
from bayes_aplm.design._columns import in_user_units
from bayes_aplm.design._predictors import Predictors

_MOST_VISITS = 25


def headline_effects(comparison: Comparison) -> pd.DataFrame:
    """The default effects by `variable, contrast`, with two changes.

    The average slope of a smooth, a 0/1 column or a transformed number is hard to read, so a
    change between two values replaces it. A group that interacts with time is also compared at the
    end of follow-up.
    """
    fit, design = comparison.fit, comparison.fit._design
    predictors = Predictors(design)
    names = list(predictors.readers)
    if fit._settings.wide:
        either = [*fit.selected_terms, *comparison.posterior.selected_terms]
        names = fit._predictors_of(either, None)
    smoothed = {name for smooth in design.smooths for name in predictors.reads[smooth.variable]}
    numbers = [name for name in names if predictors.levels(name) is None]
    binary = {name for name in numbers if len(np.unique(predictors.values(name))) == 2}
    coded = {name for name in numbers if not all(v.is_column for v in predictors.readers[name])}
    spanned = [name for name in numbers if name in smoothed | binary | coded]

    def ask(variables: list[str], at: dict[str, Any]) -> list[pd.DataFrame]:
        parts = [comparison.effects([name for name in variables if name not in spanned], at=at)]
        for name in (name for name in variables if name in spanned):
            low, high = _span(predictors, name)
            change = comparison.effects(name, at=at, between=(low, high))
            parts.append(change.assign(contrast=f"from {_text(low)} to {_text(high)}"))
        return [part.drop(columns=list(at)) for part in parts]

    parts = ask(names, {})
    if (time := design.time) in names:
        terms = fit._expansion.terms
        reads = ({n for v in term.variables for n in predictors.reads[v]} for term in terms)
        partners = set().union(*(read for read in reads if time in read)) - {time}
        groups = [n for n in names if n in partners and (n in binary or n not in numbers)]
        end = _span(predictors, time)[1]
        for late in ask(groups, {time: [end]}):
            labels = [f"{contrast} at {time} {_text(end)}" for contrast in late["contrast"]]
            parts.append(late.assign(contrast=labels))
    table = pd.concat([part for part in parts if len(part)] or parts)
    order = np.argsort([names.index(name) for name in table["variable"]], kind="stable")
    return table.iloc[order].set_index(["variable", "contrast"])


def _span(predictors: Predictors, name: str) -> tuple[Any, Any]:
    """The first and last visit. With many values, the 10th and 90th percentiles, rounded."""
    if (levels := predictors.ordered_levels(name)) is not None:
        return levels[0], levels[-1]
    values, unit = np.asarray(predictors.values(name)), predictors.encoder.units[name]
    ends, inner = np.quantile(values, [[0, 1], [0.1, 0.9]], method="nearest")
    if len(np.unique(values)) > _MOST_VISITS and inner[0] < inner[1]:
        ends = np.clip(inner.round(1 - int(np.floor(np.log10(np.ptp(inner))))), *ends)
    low, high = in_user_units(ends, unit)
    return low, high


def _text(value: Any) -> str:
    return f"{value:z.7g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")
