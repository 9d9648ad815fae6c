"""The report of `analyse`, which reads from the top like a short results section."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from bayes_aplm.comparison._comparison import Comparison
from bayes_aplm.comparison._effects import ReportedEffects
from bayes_aplm.core._notes import AT_BOUNDARY, FAR, Note, gathering
from bayes_aplm.core._progress import showing
from bayes_aplm.core._thresholds import FEW_TO_SELECT, POOR_FIT_RATIO
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist._summary import describe_equations
from bayes_aplm.frequentist.assumptions._finding import Finding
from bayes_aplm.frequentist.assumptions._table import table_of_findings
from bayes_aplm.report._focus import Focus, describe_tests
from bayes_aplm.report._headlines import Headlines
from bayes_aplm.report._measures import Measure, shown_measures
from bayes_aplm.report._shrinkage import describe_shrinkage
from bayes_aplm.report._verdicts import verdict_section
from bayes_aplm.results._effects import not_shown
from bayes_aplm.results._profiles import MOST_GROUPS
from bayes_aplm.results._report import Section, and_list
from bayes_aplm.results._sections import MISSING_INFORMATION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LITTLE_OVERLAP = 0.5
_STIFF = 1.5


class _Effects(NamedTuple):
    """The effects of the focus and of the other variables, in one measure."""

    measure: Measure
    focus: Focus | None
    others: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Comparison):
    """What `analyse` returns: a `Comparison` whose summary is written for a first reading."""

    focus: str | None = None
    """The variable that the report opens with."""
    _notes: tuple[Note, ...] = field(default=(), kw_only=True)
    _progress: bool = field(default=True, kw_only=True)

    def assumptions(self) -> pd.DataFrame:
        """The fit's checks of assumptions, judged by the effect of the `focus` if there is one."""
        return table_of_findings(self._findings)

    def plot(self, kind: str = "overview", *, ax: Any = None) -> "Figure":
        """The plots of a `Comparison`, with the means and the effects that the report shows."""
        with showing(self._progress):
            return super().plot(kind, ax=ax)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write the report, its figures and both summaries as one self-contained file."""
        with showing(self._progress):
            super().to_html(path)

    def _sections(self, figure: Callable[[str], str]) -> list[Section]:
        data = Section("Data and covariance", None, self._data())
        terms = verdict_section(self, self._of_fit, self._brief(self.formula_terms), self._tests[0])
        effects = [self._effect_table(found) for found in self._effects[0]]
        differences = Section("Where the two differ", None, self._differences())
        opening = [self._focus_table(found) for found in self._effects[0] if found.focus]
        doubts = [
            Section("Assumptions", None, describe_assumptions(self._findings)),
            Section("What to be wary of", None, self._cautions()),
        ]
        if opening:
            opening[0] = opening[0]._replace(figure=figure("means"))
            body = [*opening, *doubts, data, terms, *effects, differences]
        else:
            means = Section("Means", figure=figure("means"))
            body = [data, terms, *effects, means, differences, *doubts]
        if self._of_fit.imputed:
            body.append(Section("Imputed values", figure=figure("imputations"), folded=True))
        return [
            *body,
            Section("Methods", None, self._methods(), folded=True),
            Section("Plot of the effects", figure=figure("effects"), folded=True),
            Section("Selection, intervals and curves", figure=figure("overview"), folded=True),
            Section("Residuals", figure=figure("residuals"), folded=True),
        ]

    @cached_property
    def _findings(self) -> dict[str, Finding]:
        with showing(self._progress):
            return self._of_fit.findings(self.focus)

    @property
    def _profiles(self) -> dict[str, Any]:
        if self.focus is None:
            return {}
        variables, axes = self._of_fit.variables, {"along": self.focus}
        few = 0 < len(variables.groups(self.focus)) <= MOST_GROUPS
        if few and not variables.follows_time(self.focus):
            times = filter(variables.follows_time, variables.explanatory)
            axes = {"along": next(times, self.focus), "by": self.focus}
        focus = next((found.focus for found in self._effects[0]), None)
        limits = focus.limits(axes["along"]) if focus else None
        return axes | {"limits": limits}

    def _reported_effects(self) -> ReportedEffects:
        found, remarks = self._effects
        if not found:
            raise APLMError(remarks[0].text)
        measure, focus, others = found[0]
        if focus is None:
            return ReportedEffects(others, measure.name)
        parts = [part for part in (focus.effects.drop(columns="seen"), others) if len(part)]
        return ReportedEffects(pd.concat(parts, ignore_index=True), measure.name, len(parts[0]))

    def _data(self) -> list[str]:
        fit = self._of_fit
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
    def _tests(self) -> tuple[pd.Series, list[Note]]:
        """The p-value of each term, and the remarks that the tests made."""
        with gathering() as remarks, showing(self._progress):
            return self.fit.tests()["p_value"], remarks

    @cached_property
    def _effects(self) -> tuple[list[_Effects], list[Note]]:
        """The effects in each measure, and the remarks that they made."""
        found, name, sides = [], self.focus, (self._of_fit, self._of_posterior)
        try:
            with gathering() as remarks, showing(self._progress):
                for measure in shown_measures(self._of_fit, name is not None):
                    headlines = Headlines(*sides, measure=measure.name, level=self.level)
                    focus = None if name is None else Focus(headlines, name, self._tests[0])
                    found.append(_Effects(measure, focus, headlines.table(without=name)))
        except APLMError as error:
            return [], [not_shown("No effects are shown.", error)]
        return found, remarks

    def _focus_table(self, found: _Effects) -> Section:
        measure, focus, _ = found
        assert focus is not None
        intervals = f"{100 * self.level:g}% intervals"
        if found is not self._effects[0][0]:
            heading = f"The same as {measure.singular}s"
            return Section(heading, focus.table(), [measure.key], folded=True)
        key = (
            f"{measure.key_of(focus.effects)} Brackets hold {intervals}. "
            f"Report the fit's, which are found {self._of_fit.source}."
        )
        key += f" {MISSING_INFORMATION}" if self._of_fit.imputed else ""
        warning = []
        if concerns := [name for name, finding in self._findings.items() if finding.concern]:
            warning = [f"Before you rely on this, read about {and_list(concerns)} below."]
        return Section(
            f"The effect of {self.focus} on {self._of_fit.response}",
            focus.table(),
            [" ".join([key, *focus.key()])],
            lead=[*focus.answer(measure.singular), *describe_tests(self._of_fit, focus), *warning],
        )

    def _effect_table(self, found: _Effects) -> Section:
        measure, first = found.measure, found is self._effects[0][0]
        heading = f"{measure.heading}, with {100 * self.level:g}% intervals"
        if self.focus is not None:
            heading = f"Other {heading[0].lower()}{heading[1:]}"
        if found.others.empty:
            return Section(heading)
        key = measure.key_of(found.others)
        if first:
            key += (
                f" Report the fit's: they are estimated {self._of_fit.source}, so selection does "
                f"not distort them. The posterior pulls weak effects towards {measure.null}."
            )
            key += f" {MISSING_INFORMATION}" if self._of_fit.imputed else ""
        table = ReportedEffects(found.others, measure.name).shown()
        return Section(heading, table, [key], folded=not first)

    def _differences(self) -> list[str]:
        lines = self._describe_disagreements()
        terms, disputed = self.formula_terms, (self.reasons["kind"] != FAR).any()
        if terms["agree"].all() and not (disputed or terms["kept"].all()):
            lines.insert(0, "They select the same terms.")
        if self._effects[0]:
            effects = self._reported_effects()
            lines += describe_shrinkage(self._of_fit, self.posterior.selection, effects, self.focus)
            null, found = self._effects[0][0].measure.null, effects.table
            lower, upper = (found.filter(like=end) - null for end in ("lower", "upper"))
            clear = (lower.to_numpy() * upper.to_numpy() > 0).T
            apart = found[(found["overlap"] < _LITTLE_OVERLAP) & (clear[0] | clear[1])]
            if names := [effect.variable for effect in apart["effect"]]:
                lines.append(
                    f"The two intervals for {and_list(names)} share less "
                    "than half their length. The fit's allows for every candidate, while the "
                    "posterior shrinks weak terms and smooths its curves."
                )
        return lines + self._stiff_curves()

    def _stiff_curves(self) -> list[str]:
        lines, edf = [], self.posterior.smooths["edf"]
        for smooth, used in zip(self._of_fit.smooths.itertuples(), edf, strict=True):
            if used > _STIFF * (allowed := smooth.width):
                lines.append(
                    f"The posterior's {smooth.label} has {used:.0f} degrees of freedom, and the "
                    f"fit's at most {allowed}. The fit may credit other terms with what its curve "
                    "misses: raise knots= in s(...) to see."
                )
        return lines

    def _cautions(self) -> list[str | Note]:
        ordinary = " That is an ordinary result: a simpler covariance would fit as well."
        notes = (note for note in self._notes if note.kind != FAR)  # it is said above
        lines = [note.text + ordinary if note.kind == AT_BOUNDARY else note for note in notes]
        if (count := self._of_fit.n_clusters) < FEW_TO_SELECT:
            lines.append(
                f"With {count} {self._of_fit.subjects} only strong effects can be selected, and "
                "the choice of covariance is uncertain."
            )
        table = self.fit.calibration
        if table is not None and not (self._of_fit.wide or self._of_fit.schedule.sampling):
            ratios = table["ratio"][table["ratio"] > POOR_FIT_RATIO].sort_values(ascending=False)
            if len(ratios):
                allows = "and the intervals allow"
                if not self._of_fit.errors.robust:
                    allows = 'allows, but only the intervals of se="corrected" would,'
                lines.append(
                    "The covariance does not fit well: the robust errors of "
                    f"{and_list(ratios.index)} are up to {ratios.max():.1f} times the model-based "
                    f"ones. The selection {allows} for that. weights= or variance_by= may help."
                )
        lines += [*self._tests[1], *self._effects[1]]
        terms = self.formula_terms
        if not (terms["fit_selected"] & terms["posterior_selected"]).all():
            lines.append("A term that is not selected may still have an effect: read its interval.")
        return lines

    def _methods(self) -> list[str]:
        run, criterion = self._of_posterior, "an extended BIC" if self._of_fit.wide else "BIC"
        who = "Both are" if run.calibrated else "The fit is"
        linked = describe_equations(self._of_fit.family, self._of_fit.se)
        if linked:
            linked[0] += " The posterior is a quasi-posterior, on their working regression."
        return [
            *linked,
            f"The fit selects whole terms by SCAD and {criterion}. Its effects are found "
            f"{self._of_fit.source}. Standard errors: {self._of_fit.errors.description}. "
            "The posterior has a spike-and-slab prior, and selects a term whose "
            f"inclusion exceeds 0.5. {who} calibrated by robust errors, in case the covariance is "
            f"wrong. The sampler ran {run.chains} chains of {run.draws:,} draws with seed "
            f"{self.posterior.seed}; the least effective sample size is "
            f"{self.posterior.diagnostics['ess'].min():,.0f}.",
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
