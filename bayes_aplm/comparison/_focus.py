"""The opening of a report with `focus=`: one variable's tests, and its effect over time."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.comparison._comparison import paired_effects
from bayes_aplm.comparison._headlines import Headlines, held_at
from bayes_aplm.core._notes import collecting
from bayes_aplm.frequentist._evidence import FitEvidence
from bayes_aplm.results._effects import WITHIN, value_text
from bayes_aplm.results._report import and_list, interval_text, p_text

_MOST_ROWS, _FEW_TIMES = 12, 5


class Focus:
    """The effects of one variable, in one measure."""

    def __init__(self, headlines: Headlines, name: str) -> None:
        self._headlines, self._fit, self.name = headlines, headlines.fit, name
        self.time: str | None = headlines.kinds["time"].dropna().get(name)
        """The time with which it interacts."""
        spanned = headlines.is_spanned(name)
        self._between = headlines.between(name, {}) if spanned else None
        self._groups = self._fit.variables.groups(name)
        self.times = self._times() if self.time else []
        self.effects = self._effects()

    def _times(self) -> list[Any]:
        """Each visit that has enough subjects, or some of them if they are many."""
        assert self.time is not None
        found, time = self._fit.variables.span(self.time), self.time

        def asked(value: Any) -> dict[str, Any]:
            return held_at(time, value) | {"between": self._between}

        last = self._headlines.last_supported(found[1:], [self.name], asked)
        found = found[: found.index(last) + 1]
        found = found[
            found.index(self._headlines.last_supported(found[-2::-1], [self.name], asked)) :
        ]
        most = max(_MOST_ROWS // max(len(self._groups) - 1, 1), 2)
        if len(found) > most or not self._fit.variables.has_visits(time):
            places = np.linspace(0, len(found) - 1, min(most, _FEW_TIMES)).round().astype(int)
            return [found[k] for k in np.unique(places)]
        return found

    def _effects(self) -> pd.DataFrame:
        """The columns of `Comparison.effects`, with `when` as the table and as a `suffix` say it,
        and the `subjects` seen then."""
        ask, name, time = self._headlines.effects, self.name, self.time
        overall = ask(name, self._between).assign(when="", suffix="")
        overall["subjects"] = self._subjects(None)
        if time is None:
            if not self._fit.variables.follows_time(name) or self._between or self._groups:
                return overall
            whole = ask(name, self._headlines.between(name, {})).assign(when="", suffix="")
            return pd.concat([overall, whole], ignore_index=True)
        each = ask(name, self._between, at={time: self.times})
        each["when"] = list(map(value_text, each.pop(time)))
        each = each.assign(
            suffix=f" at {time} " + each["when"], subjects=self._subjects(self.times)
        )
        ends = self.times[0], self.times[-1]
        span = " to ".join(map(value_text, ends))
        change = ask(name, self._between, change={time: ends}).assign(
            contrast=overall["contrast"],
            when=f"change, {span}",
            suffix=f", change from {time} {span}",
        )
        order = {contrast: k for k, contrast in enumerate(overall["contrast"])}
        rows = pd.concat([each, change, overall.assign(when="all visits")], ignore_index=True)
        return rows.sort_values("contrast", key=lambda own: own.map(order), kind="stable")

    def table(self) -> pd.DataFrame:
        """As the report shows it."""
        found = self.effects.set_index(["contrast", "when"] if self.time else "contrast")
        table = paired_effects(found).rename_axis(index={"when": self.time})
        table.insert(0, "subjects", found["subjects"].fillna(""))
        return table

    def by_variable(self) -> pd.DataFrame:
        """Indexed like the other effects."""
        found = self.effects.assign(contrast=self.effects["contrast"] + self.effects["suffix"])
        return found.drop(columns=["when", "suffix", "subjects"]).set_index(
            ["variable", "contrast"]
        )

    def answer(self, what: str) -> list[str]:
        """The last visit's effects in a sentence, unless they are many. `what` is the measure."""
        found, when = self.effects, ""
        if self.time is not None:
            when = f" at {self.time} {value_text(self.times[-1])}"
            found = found[found["when"] == value_text(self.times[-1])]
        if len(found) > 3:
            return []
        parts = [
            f"{interval} {self._in_words(contrast)}" + ("" if np.isnan(p) else f" ({p_text(p)})")
            for contrast, interval, p in zip(
                found["contrast"], interval_text(found, "fit_"), found["fit_p_value"], strict=True
            )
        ]
        return [f"The {what}{when} is {and_list(parts)}."]

    def key(self) -> list[str]:
        lines, fit = [], self._fit
        if len(self.effects) > 2:
            lines.append("The rows' p-values are not adjusted for their number.")
        if fit.family.name == "binomial":
            lines.append(f"The tests above are on the {fit.family.link.scale} scale.")
        if self.time is not None and not fit.variables.has_visits(self.time):
            lines.append("subjects counts those seen nearer to that time than to the others.")
        elif self.time is not None and self.times[-1] != fit.variables.span(self.time)[-1]:
            lines.append("Later visits have too few subjects.")
        elif self.time is None and fit.time and not fit.variables.follows_time(self.name):
            lines.append(f"No term lets the effect change with {fit.time}.")
        if self.effects["contrast"].str.endswith(WITHIN).any():
            lines.append("It compares each subject with themselves.")
        return lines

    def _in_words(self, contrast: str) -> str:
        if contrast.startswith("from "):
            return f"as {self.name} goes {contrast}"
        words, changed = re.subn(
            "^(slope|per unit)", lambda _: f"per unit of {self.name}", contrast
        )
        return words if changed else f"for {contrast}"

    def _subjects(self, times: list[Any] | None) -> list[str]:
        """For each row of effects: those of its two groups, or else all."""
        counts = self._fit.variables.subjects_seen(self.name, self.time, times)
        if len(counts) == 1:
            return [f"{count:,}" for count in counts[0]]
        return [
            f"{a:,} and {b:,}" for own in counts[1:] for a, b in zip(own, counts[0], strict=True)
        ]


def describe_tests(fit: FitEvidence, focus: Focus) -> list[str]:
    """One test of all its terms, and that of its interaction with the time."""
    terms, name = fit.variables.term_labels(focus.name), focus.name
    what = f"all its terms together, {and_list(terms)}" if terms[1:] else f"the term {terms[0]}"
    questions: dict[str, str | None] = {f"Does {name} matter at all? A test of {what}": None}
    for term in terms:
        if set(fit.variables.read_by([term])) == {name, focus.time}:
            questions[f"Does its effect change with {focus.time}? A test of {term}"] = term
    lines = []
    for question, tested in questions.items():
        for result in (fit.result, fit.trusting):
            with collecting():
                row = result.joint_test(name) if tested is None else result.tests().loc[tested]
            if not np.isnan(row["p_value"]):
                break
        doubt = (
            ""
            if result is fit.result
            else (
                f" Too few {fit.unit_noun} inform a robust test, so this one trusts the covariance."
            )
        )
        if np.isnan(row["p_value"]):
            lines.append(f"{question} cannot be made with so few {fit.unit_noun}.")
        else:
            lines.append(f"{question} gives {_statistic(row)}, {p_text(row['p_value'])}.{doubt}")
    return lines


def _statistic(row: pd.Series) -> str:
    if np.isinf(row["df_denominator"]):
        return f"χ² = {row['statistic'] * row['df']:.2f} on {row['df']:.0f} df"
    return f"F = {row['statistic']:.2f} on {row['df']:.0f} and {row['df_denominator']:.1f} df"
