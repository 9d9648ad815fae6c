"""The report of a comparison, which reads from the top like a short results section."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from bayes_aplm.bayesian._evidence import PosteriorEvidence
from bayes_aplm.comparison._effects import ReportedEffects
from bayes_aplm.comparison._side_by_side import SideBySide
from bayes_aplm.core._notes import AT_BOUNDARY, FAR, Note, Noted
from bayes_aplm.core._thresholds import FEW_TO_SELECT, POOR_FIT_RATIO
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist._evidence import FitEvidence
from bayes_aplm.frequentist._summary import describe_equations
from bayes_aplm.frequentist.assumptions._finding import Finding
from bayes_aplm.report._agreement import (
    agreement_section,
    decomposition_section,
    describe_disagreements,
)
from bayes_aplm.report._focus import Focus, describe_tests
from bayes_aplm.report._headlines import Headlines
from bayes_aplm.report._measures import Measure, shown_measures
from bayes_aplm.report._shrinkage import describe_shrinkage
from bayes_aplm.report._verdicts import verdict_section
from bayes_aplm.results._effects import not_shown
from bayes_aplm.results._profiles import MOST_GROUPS
from bayes_aplm.results._report import Section, and_list


class _Effects(NamedTuple):
    """The effects of the focus and of the other variables, in one measure."""

    measure: Measure
    focus: Focus | None
    others: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Report:
    """The sections on `both` results, whose evidence `fit` and `posterior` are."""

    both: SideBySide
    fit: FitEvidence
    posterior: PosteriorEvidence
    focus: str | None
    notes: tuple[Note, ...]

    def sections(self, figure: Callable[[str], str]) -> list[Section]:
        """`figure` gives the markup of a kind of plot."""
        both, fit = self.both, self.fit
        data = Section("Data and covariance", None, self._data())
        terms = verdict_section(
            both, fit, self.brief(both.formula_terms), self._tests.table["p_value"]
        )
        effects = [self._effect_table(found) for found in self._effects[0]]
        differences = [
            Section("Where the two differ", None, self._differences()),
            decomposition_section(both, fit, figure),
        ]
        opening = [self._focus_table(found) for found in self._effects[0] if found.focus]
        doubts = [
            Section("Assumptions", None, describe_assumptions(self.findings)),
            Section("What to be wary of", None, self._cautions()),
        ]
        if opening:
            opening[0] = opening[0]._replace(figure=figure("means"))
            body = [*opening, *doubts, data, terms, *effects, *differences]
        else:
            means = Section("Means", figure=figure("means"))
            body = [data, terms, *effects, means, *differences, *doubts]
        return [
            *body,
            agreement_section(both, fit, self.brief(both.terms)),
            Section("Imputed values", figure=figure("imputations"), folded=True),
            Section("Methods", None, self._methods(), folded=True),
            Section("Plot of the effects", figure=figure("effects"), folded=True),
            Section("Selection, intervals and curves", figure=figure("overview"), folded=True),
            Section("Residuals", figure=figure("residuals"), folded=True),
        ]

    def brief(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table's rows; for wide data, only those that either side selects."""
        return table[table["fit_selected"] | table["posterior_selected"] | (not self.fit.wide)]

    @cached_property
    def findings(self) -> dict[str, Finding]:
        """The checks of assumptions, by name."""
        return self.fit.findings(self.focus)

    @property
    def profiles(self) -> dict[str, Any]:
        """The options of the plot of means."""
        if self.focus is None:
            return {}
        variables, axes = self.fit.variables, {"along": self.focus}
        few = 0 < len(variables.groups(self.focus)) <= MOST_GROUPS
        if few and not variables.follows_time(self.focus):
            times = filter(variables.follows_time, variables.explanatory)
            axes = {"along": next(times, self.focus), "by": self.focus}
        focus = next((found.focus for found in self._effects[0]), None)
        limits = focus.limits(axes["along"]) if focus else None
        return axes | {"limits": limits}

    @property
    def leading_effects(self) -> ReportedEffects:
        """The effects in the first measure, those of the focus first."""
        found, remarks = self._effects
        if not found:
            raise APLMError(remarks[0].text)
        measure, focus, others = found[0]
        if focus is None:
            return ReportedEffects(others, measure.name)
        parts = [part for part in (focus.effects.drop(columns="seen"), others) if len(part)]
        return ReportedEffects(pd.concat(parts, ignore_index=True), measure.name, len(parts[0]))

    def _data(self) -> list[str]:
        fit = self.fit
        clusters = f"{fit.n_clusters:,} {fit.subjects}"
        lines = [
            fit.formula,
            f"{fit.n_rows:,} rows from {clusters} ({fit.cluster}){fit.nesting}.",
            *fit.family_lines,
            *fit.row_lines,
            f"The covariance is {fit.covariance_name}: {fit.covariance_meaning}.",
        ]
        if outer := fit.schedule.nested_in:
            lines[-1] += f" Each {outer} has a level of its own too."
        if fit.covariance_choice:
            lines[-1] += f" It was chosen from the data. {fit.covariance_choice}"
        if not fit.default_bases:
            lines.append(" ".join(fit.basis_choices))
        return lines

    @cached_property
    def _tests(self) -> Noted:
        try:
            return self.fit.tests
        except APLMError as error:  # a file may lack them
            return Noted(pd.DataFrame({"p_value": []}), [not_shown("No tests are shown.", error)])

    @cached_property
    def _effects(self) -> tuple[list[_Effects], list[Note]]:
        """The effects in each measure, and their notes."""
        found, notes, name, p = [], list[Note](), self.focus, self._tests.table["p_value"]
        try:
            for measure in shown_measures(self.fit, name is not None):
                headlines = Headlines(
                    self.fit, self.posterior, measure=measure.name, level=self.both.level
                )
                focus = None if name is None else Focus(headlines, name, p)
                found.append(_Effects(measure, focus, headlines.table(without=name)))
                notes += headlines.notes
        except APLMError as error:
            return [], [not_shown("No effects are shown.", error)]
        return found, notes

    def _focus_table(self, found: _Effects) -> Section:
        measure, focus, _ = found
        assert focus is not None
        intervals = f"{100 * self.both.level:g}% intervals"
        if found is not self._effects[0][0]:
            heading = f"The same as {measure.singular}s"
            return Section(heading, focus.table(), [measure.key], folded=True)
        key = (
            f"{measure.key_of(focus.effects)} Brackets hold {intervals}. "
            f"Report the fit's, which are found {self.fit.source}."
        )
        warning = []
        if concerns := [name for name, finding in self.findings.items() if finding.concern]:
            warning = [f"Before you rely on this, read about {and_list(concerns)} below."]
        answer, tests = focus.answer(measure.singular), describe_tests(self.fit, focus)
        largest = focus.largest_change(measure.singular)
        lead = [*tests, *largest, *answer] if largest else [*answer, *tests]
        return Section(
            f"The effect of {self.focus} on {self.fit.response}",
            focus.table(),
            [" ".join([key, *focus.key()])],
            lead=[*lead, *warning],
        )

    def _effect_table(self, found: _Effects) -> Section:
        measure, first = found.measure, found is self._effects[0][0]
        heading = f"{measure.heading}, with {100 * self.both.level:g}% intervals"
        if self.focus is not None:
            heading = f"Other {heading[0].lower()}{heading[1:]}"
        if found.others.empty:
            return Section(heading)
        key = measure.key_of(found.others)
        if first:
            key += (
                f" Report the fit's: they are estimated {self.fit.source}, so selection does "
                f"not distort them. The posterior pulls weak effects towards {measure.null}."
            )
        table = ReportedEffects(found.others, measure.name).shown()
        return Section(heading, table, [key], folded=not first)

    def _differences(self) -> list[str]:
        both, by_term = self.both, self.fit.whole or self.posterior.whole
        lines = describe_disagreements(both.reasons, self.fit.blocks, by_term)
        terms, disputed = both.formula_terms, (both.reasons["kind"] != FAR).any()
        if terms["agree"].all() and self.fit.selects and not (disputed or terms["kept"].all()):
            lines.insert(0, "They select the same terms.")
        if self._effects[0] and self.posterior.exact_zeros:
            selection, effects = both.posterior.selection, self.leading_effects
            lines += describe_shrinkage(self.fit, selection, effects, self.focus)
        return lines

    def _cautions(self) -> list[str | Note]:
        ordinary = " That is an ordinary result: a simpler covariance would fit as well."
        notes = (note for note in self.notes if note.kind != FAR)  # it is said above
        lines = [note.text + ordinary if note.kind == AT_BOUNDARY else note for note in notes]
        if (count := self.fit.n_clusters) < FEW_TO_SELECT:
            lines.append(
                f"With {count} {self.fit.subjects} only strong effects can be selected, and "
                "the choice of covariance is uncertain."
            )
        table = self.both.fit.calibration
        if table is not None and not (self.fit.wide or self.fit.schedule.sampling):
            ratios = table["ratio"][table["ratio"] > POOR_FIT_RATIO].sort_values(ascending=False)
            if len(ratios):
                allows = "and the intervals allow"
                if not self.fit.errors.robust:
                    allows = 'allows, but only the intervals of se="corrected" would,'
                lines.append(
                    "The covariance does not fit well: the robust errors of "
                    f"{and_list(ratios.index)} are up to {ratios.max():.1f} times the model-based "
                    f"ones. The selection {allows} for that. weights= or variance_by= may help."
                )
        lines += [*self._tests.notes, *self._effects[1]]
        terms = self.both.formula_terms
        if not (terms["fit_selected"] & terms["posterior_selected"]).all():
            lines.append("A term that is not selected may still have an effect: read its interval.")
        return lines

    def _methods(self) -> list[str]:
        fit, posterior = self.fit, self.posterior
        calibrated = " It is a quasi-posterior, calibrated by the sandwich."
        return [
            *describe_equations(fit.family, fit.se),
            f"Fit: {fit.penalty} Its effects are found {fit.source}. Standard errors: "
            f"{fit.errors.describe(fit.family)}.",
            f"Posterior: {posterior.prior} A term is selected when {posterior.rule}."
            f"{calibrated if posterior.calibrated else ''} {posterior.sampling}",
        ]


def describe_assumptions(findings: dict[str, Finding]) -> list[str | Note]:
    """A line for each concern and each check that could not be made, and one for the rest."""
    heads = [(f"Concern about {name}.", f) for name, f in findings.items() if f.concern]
    heads += [(f"Not checked ({name}):", f) for name, f in findings.items() if not f.checked]
    lines: list[str | Note] = [
        Note("assumption", f"{head} {f.text}", named=f"{head} {f.in_full}") for head, f in heads
    ]
    if passed := [name for name, f in findings.items() if f.checked and not f.concern]:
        lines.append(f"No concern about {and_list(passed)}. assumptions() has the figures.")
    return lines
