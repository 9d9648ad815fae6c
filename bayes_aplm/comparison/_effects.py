"""The effects of a fit and of a posterior, side by side."""

from typing import Any, NamedTuple

import pandas as pd

from bayes_aplm.comparison._measures import overlap
from bayes_aplm.core._notes import Noted
from bayes_aplm.results._effects import ESTIMATES
from bayes_aplm.results._evidence import Evidence
from bayes_aplm.results._report import interval_text


def paired_effects(fit: Evidence, posterior: Evidence, variables: Any, **asked: Any) -> Noted:
    """Each `effect` as a record, with `fit_…`, `posterior_…` and the `overlap` of the intervals."""
    sides, notes = zip(
        *(side.effects(variables, **asked) for side in (fit, posterior)), strict=True
    )
    pairs = zip(*(side["effect"] for side in sides), strict=True)
    effects = [theirs if ours.within else ours for ours, theirs in pairs]  # within only if both are
    parts = [
        pd.DataFrame({"effect": pd.Series(effects, dtype=object)}),
        sides[0].filter(items=[*ESTIMATES, "p_value", "missing_information"]).add_prefix("fit_"),
        sides[1][ESTIMATES].add_prefix("posterior_"),
    ]
    shared = overlap(*(side[["lower", "upper"]].to_numpy() for side in sides))
    return Noted(pd.concat(parts, axis=1).assign(overlap=shared), [*notes[0], *notes[1]])


def shown_effects(found: pd.DataFrame, labels: list[tuple[str, str]]) -> pd.DataFrame:
    """`paired_effects` as a report shows them, under a `variable, contrast` for each row."""
    index = pd.MultiIndex.from_frame(pd.DataFrame(labels, columns=["variable", "contrast"]))
    sides = {side: interval_text(found, f"{side}_") for side in ("fit", "posterior")}
    further = found.filter(items=["fit_p_value", "fit_missing_information"]).items()
    return pd.DataFrame(
        sides | {name.removeprefix("fit_"): own.to_numpy() for name, own in further}, index
    )


class ReportedEffects(NamedTuple):
    """The effects that a report prints, plots and exports."""

    table: pd.DataFrame
    """As `paired_effects` gives them."""
    measure: str
    leading: int = 0
    """How many rows at the top are those of a focus."""

    def shown(self) -> pd.DataFrame:
        """The table in words."""
        return shown_effects(self.table, [(e.variable, e.in_full) for e in self.table["effect"]])
