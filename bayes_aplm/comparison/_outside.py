"""A table of estimates from another package, read as a result's table of coefficients."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import special

from bayes_aplm.core._arguments import listing
from bayes_aplm.errors import DataError
from bayes_aplm.results._effects import ESTIMATES

_INTERCEPTS = {"Intercept", "(Intercept)", "intercept", "const"}


def is_table(given: Any) -> bool:
    return isinstance(given, pd.DataFrame | pd.Series)


def read_table(given: Any, terms: Collection[str] | None, level: float) -> pd.DataFrame:
    """`estimate, se, lower, upper, selected` and any `score`, by term.

    If `terms` are given, no other may appear.
    By default a term is selected when its estimate is not 0, and a standard error gives a normal
    interval. An intercept is left out unless it is among the `terms`.
    """
    table = given.to_frame("estimate") if isinstance(given, pd.Series) else given
    if key := next((name for name in ("term", "variable") if name in table.columns), None):
        table = table.set_index(key)
    if "estimate" not in table.columns or table.columns.has_duplicates:
        raise DataError(
            f"The table needs one column 'estimate', and has {listing(table.columns) or 'none'}."
        )
    table = table[~table.index.isin(_INTERCEPTS - set(terms or ()))]
    _require_terms(table.index, terms)
    for name in table.columns.intersection([*ESTIMATES, "score"]):
        if len(table) and not (types.is_numeric_dtype(table[name]) or table[name].isna().all()):
            raise DataError(
                f"The table's {name!r} must hold numbers, not {listing(table[name], 2)}."
            )
    if ("lower" in table) != ("upper" in table):
        raise DataError("The table needs both 'lower' and 'upper', or neither.")
    out = table.reindex(columns=ESTIMATES).astype(np.float64).rename_axis("term")
    if "lower" not in table:
        reach = special.ndtri((1 + level) / 2) * out["se"]
        out["lower"], out["upper"] = out["estimate"] - reach, out["estimate"] + reach
    flags = table.get("selected", out["estimate"] != 0)
    faults = {
        "'estimate' is not finite; give a dropped term 0": ~np.isfinite(out["estimate"]),
        "'se' is negative": out["se"] < 0,
        "'lower' is above 'upper'": out["lower"] > out["upper"],
        "'score' is missing": table.filter(items=["score"]).isna().any(axis=1),
        "'selected' is neither True nor False": ~flags.isin([True, False]),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            raise DataError(f"For {listing(out.index[wrong.to_numpy()])}, the table's {fault}.")
    return out.assign(selected=flags.to_numpy(bool)).join(
        table.filter(items=["score"]).astype(float)
    )


def _require_terms(index: pd.Index, terms: Collection[str] | None) -> None:
    if not all(isinstance(name, str) for name in index):
        raise DataError(
            f"The table's index must hold the terms' names, not {listing(index, 3)}. Or give it a "
            "column 'term'."
        )
    if index.has_duplicates:
        raise DataError(
            f"The table has several rows for {listing(index[index.duplicated()].unique())}. Give "
            "each of a factor's coefficients its own name."
        )
    if terms is not None and len(unknown := index.difference(list(terms), sort=False)):
        raise DataError(
            f"The table has the unknown term(s) {listing(unknown)}. Rename them to match "
            f"{listing(terms)}, or leave those rows out."
        )
