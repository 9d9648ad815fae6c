"""The opening of a report with `focus=`: one variable's effect, over time and in subgroups."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.comparison._effects import shown_effects
from bayes_aplm.core._thresholds import WEAK_TEST
from bayes_aplm.frequentist._evidence import FitEvidence
from bayes_aplm.report._headlines import Headlines, held_at, in_order
from bayes_aplm.results._contrasts import WITHIN_REMEDY, Effect, brief_text
from bayes_aplm.results._report import and_list, interval_text, p_text

_CLEAR = 0.01
"""A test with a lower p-value has missed nothing."""
_MOST_ROWS, _FEW_TIMES, _MOST_FACTORS = 12, 5, 3


class Focus:
    """The effects of one variable, in one measure. `p` has the p-values of the fit's terms."""

    def __init__(self, headlines: Headlines, name: str, p: pd.Series) -> None:
        self._headlines, self._fit, self.name = headlines, headlines.fit, name
        variables = self._fit.variables
        self.time: str | None = headlines.kinds["time"].dropna().get(name)
        """The time with which it interacts."""
        self._between = headlines.between(name, {}) if headlines.is_spanned(name) else None
        self.times = self._times(self.time) if self.time else []
        self._factors = [own for own in variables.partners(name) if not variables.follows_time(own)]
        shown = [own for own in self._factors if len(variables.groups(own)) <= _MOST_ROWS]
        least = {own: p.reindex(variables.interactions(name, own)).fillna(1).min() for own in shown}
        best = sorted(shown, key=least.__getitem__)[:_MOST_FACTORS]
        self.subgroups = [own for own in shown if own in best]
        """The predictors with which it interacts, and at whose levels or ends it is shown."""
        self.effects = self._effects()

    def _times(self, time: str) -> list[Any]:
        """Each visit that has enough subjects, or some of them if they are many."""
        variables, supported = self._fit.variables, self._headlines.last_supported

        def asked(value: Any) -> dict[str, Any]:
            return held_at(time, value) | {"between": self._between}

        found = variables.span(time)
        found = found[: found.index(supported(found[1:], [self.name], asked)) + 1]
        found = found[found.index(supported(found[-2::-1], [self.name], asked)) :]
        most = max(_MOST_ROWS // max(len(variables.groups(self.name)) - 1, 1), 2)
        if len(found) > most or not variables.has_visits(time):
            places = np.linspace(0, len(found) - 1, min(most, _FEW_TIMES)).round().astype(int)
            return [found[k] for k in np.unique(places)]
        return found

    def _effects(self) -> pd.DataFrame:
        """`paired_effects`, with the numbers of subjects that were `seen` for each."""
        name, time, variables = self.name, self.time, self._fit.variables

        def ask(**options: Any) -> pd.DataFrame:
            return self._headlines.effects(name, **{"between": self._between} | options)

        def at_each(other: str, values: list[Any]) -> pd.DataFrame:
            return ask(at={other: values}).assign(seen=self._seen(other, values))

        parts = [ask().assign(seen=self._seen(None, None))]
        pairs = [effect.pair for effect in parts[0]["effect"]]
        if time is not None:
            change = ask(change={time: (self.times[0], self.times[-1])}).assign(seen="")
            parts = [at_each(time, self.times), change, *parts]
        for other in self.subgroups:
            if groups := variables.groups(other):
                parts.append(at_each(other, groups))
                continue
            low, *_, high = variables.span(other)
            ends = (0, 1) if self._is_per_unit(other) else (low, high)
            parts.append(ask(at={other: [low, high]}).assign(seen=""))
            parts.append(ask(change={other: ends}).assign(seen=""))
        if variables.follows_time(name) and pairs == [None]:
            parts.append(ask(between=self._headlines.between(name, {})).assign(seen=""))
            pairs.append(parts[-1]["effect"][0].pair)
        return in_order(parts, lambda effect: pairs.index(effect.pair))

    def _is_per_unit(self, other: str) -> bool:
        """Whether the effect changes by the same amount with each unit of a number."""
        is_plain = not (self._fit.variables.is_bent(other) or self._fit.units[other])
        return is_plain and self._fit.family.additive and self._headlines.measure == "difference"

    def largest_change(self, what: str) -> list[str]:
        """A sentence on the largest change along a curve, unless that is between its ends."""
        if self.time is not None or self._between is None:
            return []
        name, span = self.name, self._fit.variables.span(self.name)
        span = span[: span.index(self._between[1]) + 1]
        changes = (self._fit.effects(name, between=(span[0], end)).table for end in span[1:])
        heights = [0, *(table["estimate"].item() for table in changes)]
        first, last = sorted([int(np.nanargmin(heights)), int(np.nanargmax(heights))])
        if last - first in (0, len(span) - 1):
            return []
        level = 1 - (1 - self._headlines.level) / math.comb(len(span), 2)  # Bonferroni's
        between, measure = (span[first], span[last]), self._headlines.measure
        found = self._fit.effects(name, level=level, between=between, measure=measure).table
        return [
            f"The largest change along the curve is a {what} of {interval_text(found)[0]}, "
            f"{_in_words(found['effect'][0])}. That interval allows for choosing among "
            f"{len(span)} values."
        ]

    def limits(self, along: str) -> tuple[Any, Any] | None:
        """The ends of a plot along a predictor, if the table leaves out some times."""
        if along != self.time:
            return None
        ends, span = (self.times[0], self.times[-1]), self._fit.variables.span(along)
        return (
            None if ends == (span[0], span[-1]) and self._fit.variables.has_visits(along) else ends
        )

    def table(self) -> pd.DataFrame:
        """The effects as the report shows them."""
        labels = [(effect.brief, self._place(effect)) for effect in self.effects["effect"]]
        table = shown_effects(self.effects, labels).rename_axis(["contrast", self.time])
        table.insert(0, self._fit.subjects, self.effects["seen"].to_numpy(), allow_duplicates=True)
        return table if self.time or self.subgroups else table.droplevel(1)

    def answer(self, what: str) -> list[str]:
        """A sentence on the last visit's effects, or else on the overall ones, unless they are
        many. `what` is the measure."""
        held: tuple[Any, ...] = ()
        when = " overall" if self.subgroups else ""
        if self.time is not None:
            held, when = (
                ((self.time, self.times[-1]),),
                f" at {self.time} {brief_text(self.times[-1])}",
            )
        found = self.effects[[e.held == held and not e.change for e in self.effects["effect"]]]
        if len(found) > 3:
            return []
        rows = zip(found["effect"], interval_text(found, "fit_"), found["fit_p_value"], strict=True)
        parts = [
            f"{interval} {_in_words(effect)}" + ("" if np.isnan(p) else f" ({p_text(p)})")
            for effect, interval, p in rows
        ]
        sentence = f"The {what}{when} is {and_list(parts)}."
        if self._fit.family.is_share:
            sentence += f" The risk is {self._fit.mean_label}."
        return [sentence]

    def key(self) -> list[str]:
        """Sentences that say how to read the table."""
        lines, fit, variables = [], self._fit, self._fit.variables
        if len(self.effects) > 2:
            lines.append("The rows' p-values are not adjusted for their number.")
        if fit.family.is_share:
            lines.append(f"The tests above are on the {fit.family.link_function.scale} scale.")
        if self.time is not None and not variables.has_visits(self.time):
            lines.append(
                f"{fit.subjects} counts those seen nearer to that time than to the others."
            )
        elif self.time is not None and self.times[-1] != variables.span(self.time)[-1]:
            lines.append(f"Later visits have too few {fit.subjects}.")
        elif self.time is None and fit.time and not variables.follows_time(self.name):
            lines.append(f"No term lets the effect change with {fit.time}.")
        if hidden := [other for other in self._factors if other not in self.subgroups]:
            lines.append(
                f"It interacts with {and_list(hidden)} too, whose levels are too many or differ "
                "less clearly: ask for them with effects(at=...)."
            )
        if self.effects["effect"][0].within:
            lines.append(f"It compares each {fit.subject} with themselves.")
        elif variables.has_subject_mean(self.name):
            lines.append(f"It is not the estimate within {fit.subjects}. {WITHIN_REMEDY}")
        return lines

    def _place(self, effect: Effect) -> str:
        """Where in time, or in which subgroup, a row of the table is."""
        if effect.change is not None:
            name, first, last = effect.change
            span = f"{brief_text(first)} to {brief_text(last)}"
            if name == self.time:
                return f"change, {span}"
            return (
                f"change per unit of {name}"
                if self._is_per_unit(name)
                else f"change, {name} {span}"
            )
        if not effect.held:
            return "all visits" if self.time else "overall"
        ((name, value),) = effect.held
        return brief_text(value) if name == self.time else f"{name} {brief_text(value)}"

    def _seen(self, other: str | None, values: list[Any] | None) -> list[str]:
        """For each row of effects, the numbers of subjects in its two groups, or else in all."""
        counts = self._fit.variables.subjects_seen(self.name, other, values)
        if len(counts) == 1:
            return [f"{count:,}" for count in counts[0]]
        return [
            f"{a:,} and {b:,}" for own in counts[1:] for a, b in zip(own, counts[0], strict=True)
        ]


def _in_words(effect: Effect) -> str:
    if effect.pair is not None:
        return (
            f"as {effect.variable} goes {effect.brief}" if effect.is_span else f"for {effect.brief}"
        )
    step = "unit" if effect.step == 1 else f"{effect.step:,.10g}"
    return f"per {step} of {effect.variable}" + (
        f", within {effect.within}" if effect.within else ""
    )


def describe_tests(fit: FitEvidence, focus: Focus) -> list[str]:
    """One test of all its terms, and those of its interactions with the time and the subgroups."""
    terms, name = fit.variables.term_labels(focus.name), focus.name
    what = f"all its terms together, {and_list(terms)}" if terms[1:] else f"the term {terms[0]}"
    questions: dict[str, str | None] = {f"Does {name} matter at all? A test of {what}": None}
    verbs = {focus.time: "change with"} if focus.time else {}
    for other, verb in (verbs | dict.fromkeys(focus.subgroups, "differ by")).items():
        for term in fit.variables.interactions(name, other):
            questions[f"Does its effect {verb} {other}? A test of {term}"] = term
    lines = []
    for question, tested in questions.items():
        for result in [fit] if fit.schedule.sampling else [fit, fit.trusting]:
            row = result.joint_test(name) if tested is None else result.tests.table.loc[tested]
            if not np.isnan(row["p_value"]):
                break
        else:
            lines.append(f"{question} cannot be made with so few {fit.unit_noun}.")
            continue
        line = f"{question} gives {_statistic(row)}, {p_text(row['p_value'])}."
        is_weak = row["df"] > 1 and row["df_denominator"] < WEAK_TEST * row["df"]
        if result is not fit:
            line += (
                f" Too few {fit.unit_noun} inform a robust test, so this one trusts the covariance."
            )
        elif is_weak and row["p_value"] > _CLEAR:
            line += (
                f" With so many columns for {fit.n_units:,} {fit.unit_noun} this test is weak, and "
                "may miss an effect that a single row shows clearly."
            )
        lines.append(line)
    return lines


def _statistic(row: pd.Series) -> str:
    if np.isinf(row["df_denominator"]):
        return f"χ² = {row['statistic'] * row['df']:.2f} on {row['df']:.0f} df"
    return f"F = {row['statistic']:.2f} on {row['df']:.0f} and {row['df_denominator']:.1f} df"
