"""The measures in which a first report gives effects, and their names."""

from typing import NamedTuple

import pandas as pd

from bayes_aplm.results._evidence import Evidence


class Measure(NamedTuple):
    """A `measure` of `effects`, as the report words it."""

    name: str
    heading: str
    singular: str
    key: str

    @property
    def null(self) -> int:
        """The value that means no effect."""
        return 0 if self.name == "difference" else 1

    def key_of(self, effects: pd.DataFrame) -> str:
        """The sentence that says how to read these effects."""
        slopes = any(effect.pair is None and not effect.is_ratio for effect in effects["effect"])
        return f"{self.key} A slope is the change per unit." if slopes else self.key


def shown_measures(fit: Evidence, focused: bool) -> list[Measure]:
    """The measures that suit the response, the main one first."""
    family, response = fit.family, fit.response
    over = f"averaged over the {fit.averaged_over}."
    key = f"Each is a difference of adjusted means, {over}"
    plain = Measure("difference", f"Effects on {response}", "difference", key)
    if fit.logged:
        key = f"Each is a ratio of adjusted geometric means, {over}"
        ratios = Measure("ratio", "Ratios of geometric means", "ratio of geometric means", key)
        return [ratios] if focused else [plain, ratios]
    if family.additive:
        return [plain]
    singular, plural = family.ratio
    words = f"{plural} for {response}", singular
    if not family.is_share:
        return [Measure("ratio", *words, f"Each is a ratio of adjusted means, {over}")]
    odds = (
        "Each is the odds ratio of those adjusted risks. It lies nearer 1 than the exponential of "
        "a coefficient, which holds the other terms fixed. Each p-value is of its own scale, so "
        "the tables' differ a little."
    )
    risks = plain._replace(heading=f"Risk differences for {response}", singular="risk difference")
    return [risks, Measure("odds_ratio", *words, odds)]
