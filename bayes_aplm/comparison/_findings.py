"""The report of `analyse`, which reads from the top like a short results section."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from bayes_aplm.comparison._comparison import Comparison, paired_effects
from bayes_aplm.comparison._far import FAR
from bayes_aplm.comparison._focus import Focus, describe_tests
from bayes_aplm.comparison._headlines import Headlines
from bayes_aplm.comparison._shrinkage import describe_shrinkage
from bayes_aplm.comparison._verdicts import verdict_section
from bayes_aplm.core._notes import collecting
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist._evidence import FitEvidence
from bayes_aplm.frequentist._summary import describe_equations
from bayes_aplm.frequentist.assumptions._finding import NOT_CHECKED
from bayes_aplm.results._profiles import MOST_GROUPS
from bayes_aplm.results._report import Section, and_list

_FEW_SUBJECTS = 20
_LARGE_RATIO = 1.5
_LITTLE_OVERLAP = 0.5
_STIFF = 1.5


class _Measure(NamedTuple):
    """A `measure` of `effects`, as the report words it."""

    name: str
    heading: str
    singular: str
    key: str

    @property
    def null(self) -> int:
        return 0 if self.name == "difference" else 1

    def key_of(self, contrasts: Any) -> str:
        slopes = contrasts.str.startswith("slope").any()
        return f"{self.key} A slope is the change per unit." if slopes else self.key


def _measures(fit: FitEvidence, average: str, focused: bool) -> list[_Measure]:
    """Those that are shown, the main one first."""
    family, response = fit.family, fit.response
    over = f"averaged over the {average}."
    key = f"Each is a difference of adjusted means, {over}"
    plain = _Measure("difference", f"Effects on {response}", "difference", key)
    if fit.logged:
        key = f"Each is a ratio of adjusted geometric means, {over}"
        ratios = _Measure("ratio", "Ratios of geometric means", "ratio of geometric means", key)
        return [ratios] if focused else [plain, ratios]
    if family.linear:
        return [plain]
    measure, name = family.ratio
    words = measure, f"{name} for {response}", name.lower().replace("ratios", "ratio")
    if measure == "ratio":
        return [_Measure(*words, f"Each is a ratio of adjusted means, {over}")]
    odds = (
        "Each is the odds ratio of those adjusted risks. It lies nearer 1 than the exponential of "
        "a coefficient, which holds the other terms fixed. Each p-value is of its own scale, so "
        "the tables' differ a little."
    )
    risks = plain._replace(heading=f"Risk differences for {response}", singular="risk difference")
    return [risks, _Measure(*words, odds)]


class _Effects(NamedTuple):
    """Those of one measure."""

    measure: _Measure
    focus: Focus | None
    others: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Comparison):
    """What `analyse` returns: a `Comparison` whose summary is written for a first reading."""

    focus: str | None = None
    """The variable that the report opens with."""

    def assumptions(self) -> pd.DataFrame:
        """Those of the fit, judged by the effect of the `focus` if there is one."""
        return self._assumptions.copy()

    def _sections(self, figure: Callable[[str], str]) -> list[Section]:
        data = Section("Data and covariance", None, self._data())
        terms = verdict_section(self, self._ours, self._brief(self.formula_terms), self._tests[0])
        effects = [self._effect_table(found) for found in self._effects[0]]
        differences = Section("Where the two differ", None, self._differences())
        opening = [self._focus_table(found) for found in self._effects[0] if found.focus]
        doubts = [
            Section("Assumptions", None, describe_assumptions(self._assumptions)),
            Section("What to be wary of", None, self._cautions()),
        ]
        if opening:
            opening[0] = opening[0]._replace(figure=figure("means"))
            body = [*opening, *doubts, data, terms, *effects, differences]
        else:
            means = Section("Means", figure=figure("means"))
            body = [data, terms, *effects, means, differences, *doubts]
        return [
            *body,
            Section("Methods", None, self._methods(), folded=True),
            Section("Plot of the effects", figure=figure("effects"), folded=True),
            Section("Selection, intervals and curves", figure=figure("overview"), folded=True),
            Section("Residuals", figure=figure("residuals"), folded=True),
        ]

    @cached_property
    def _assumptions(self) -> pd.DataFrame:
        return self.fit.assumptions(self.focus)

    @property
    def _average(self) -> str:
        return "rows" if self.focus is None else "subjects"

    @property
    def _profiles(self) -> dict[str, Any]:
        if self.focus is None:
            return {}
        variables, axes = self._ours.variables, {"along": self.focus}
        few = 0 < len(variables.groups(self.focus)) <= MOST_GROUPS
        if few and not variables.follows_time(self.focus):
            times = filter(variables.follows_time, variables.explanatory)
            axes = {"along": next(times, self.focus), "by": self.focus}
        return axes | {"average": self._average}

    def _reported_effects(self) -> tuple[str, pd.DataFrame]:
        found, remarks = self._effects
        if not found:
            raise APLMError(remarks[0])
        measure, focus, others = found[0]
        parts = [others] if focus is None else [focus.by_variable(), others]
        return measure.name, pd.concat([part for part in parts if len(part)] or parts)

    def _data(self) -> list[str]:
        fit = self._ours
        lines = [
            fit.formula,
            f"{fit.n_rows:,} rows from {fit.n_clusters:,} subjects ({fit.cluster}){fit.nesting}.",
            *fit.family_lines,
            f"The covariance is {fit.covariance!r}".removesuffix("()")
            + f": {fit.covariance_meaning}.",
        ]
        if outer := fit.schedule.nested_in:
            lines[-1] += f" Each {outer} has a level of its own too."
        if fit.covariance_choice:
            lines[-1] += f" It was chosen from the data. {fit.covariance_choice}"
        if not fit.default_bases:
            lines.append(" ".join(fit.basis_choices))
        return lines

    @cached_property
    def _tests(self) -> tuple[pd.Series, list[str]]:
        with collecting() as remarks:
            return self.fit.tests()["p_value"], remarks

    @cached_property
    def _effects(self) -> tuple[list[_Effects], list[str]]:
        """With the remarks."""
        found = []
        try:
            with collecting() as remarks:
                for measure in _measures(self._ours, self._average, self.focus is not None):
                    headlines = Headlines(self, self._ours, measure.name, self._average)
                    focus = None if self.focus is None else Focus(headlines, self.focus)
                    found.append(_Effects(measure, focus, headlines.table(without=self.focus)))
        except APLMError as error:
            return [], [f"No effects are shown. {error}"]
        return found, remarks

    def _focus_table(self, found: _Effects) -> Section:
        measure, focus, _ = found
        assert focus is not None
        intervals = f"{100 * self.level:g}% intervals"
        if found is not self._effects[0][0]:
            heading = f"The same as a {measure.singular}".replace("a odds", "an odds")
            return Section(heading, focus.table(), [measure.key], folded=True)
        key = (
            f"{measure.key_of(focus.effects['contrast'])} Brackets hold {intervals}. "
            f"Report the fit's, which are found {self._ours.source}."
        )
        concerns, warning = self._assumptions.index[self._assumptions["concern"]], []
        if len(concerns):
            warning = [f"Before you rely on this, read about {and_list(concerns)} below."]
        return Section(
            f"The effect of {self.focus} on {self._ours.response}",
            focus.table(),
            [" ".join([key, *focus.key()])],
            lead=[*focus.answer(measure.singular), *describe_tests(self._ours, focus), *warning],
        )

    def _effect_table(self, found: _Effects) -> Section:
        measure, first = found.measure, found is self._effects[0][0]
        heading = f"{measure.heading}, with {100 * self.level:g}% intervals"
        if self.focus is not None:
            heading = f"Other {heading[0].lower()}{heading[1:]}"
        if found.others.empty:
            return Section(heading)
        key = measure.key_of(found.others.index.get_level_values("contrast"))
        if first:
            key += (
                f" Report the fit's: they are estimated {self._ours.source}, so the selection does "
                f"not distort them. The posterior pulls weak effects towards {measure.null}."
            )
        return Section(heading, paired_effects(found.others), [key], folded=not first)

    def _differences(self) -> list[str]:
        lines = self._describe_disagreements()
        terms, disputed = self.formula_terms, (self.reasons["kind"] != "far").any()
        if terms["agree"].all() and not (disputed or terms["kept"].all()):
            lines.insert(0, "They select the same terms.")
        if self._effects[0]:
            null, found = self._effects[0][0].measure.null, self._reported_effects()[1]
            lines += describe_shrinkage(
                self._ours, self.posterior.selection, found, null, self.focus
            )
            lower, upper = (found.filter(like=end) - null for end in ("lower", "upper"))
            clear = (lower.to_numpy() * upper.to_numpy() > 0).T
            apart = found[(found["overlap"] < _LITTLE_OVERLAP) & (clear[0] | clear[1])]
            if len(apart):
                lines.append(
                    f"The two intervals for {and_list(apart.index.get_level_values(0))} share less "
                    "than half their length. The fit's allows for every candidate, while the "
                    "posterior shrinks weak terms and smooths its curves."
                )
        return lines + self._stiff_curves()

    def _stiff_curves(self) -> list[str]:
        lines, edf = [], self.posterior.smooths["edf"]
        for smooth, used in zip(self._ours.smooths.itertuples(), edf, strict=True):
            if used > _STIFF * (allowed := smooth.width):
                lines.append(
                    f"The posterior's {smooth.label} has {used:.0f} degrees of freedom, and the "
                    f"fit's at most {allowed}. The fit may credit other terms with what its curve "
                    "misses: raise knots= in s(...) to see."
                )
        return lines

    def _cautions(self) -> list[str]:
        ordinary = " That is an ordinary result: a simpler covariance would fit as well."
        notes = (note for note in self.notes if FAR not in note)  # it is said above
        lines = [note + ordinary if "at the boundary," in note else note for note in notes]
        if (subjects := self._ours.n_clusters) < _FEW_SUBJECTS:
            lines.append(
                f"With {subjects} subjects only strong effects can be selected, and the "
                "choice of covariance is uncertain."
            )
        table = self.fit.calibration
        if table is not None and not self._ours.wide:
            ratios = table["ratio"][table["ratio"] > _LARGE_RATIO].sort_values(ascending=False)
            if len(ratios):
                allows = "and the intervals allow"
                if not self._ours.errors.robust:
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
        return list(dict.fromkeys(lines))

    def _methods(self) -> list[str]:
        run, criterion = self._theirs, "an extended BIC" if self._ours.wide else "BIC"
        who = "Both are" if run.calibrated else "The fit is"
        linked = describe_equations(self._ours.family, self._ours.se)
        if linked:
            linked[0] += " The posterior is a quasi-posterior, on their working regression."
        return [
            *linked,
            f"The fit selects whole terms by SCAD and {criterion}. Its effects are found "
            f"{self._ours.source}. Standard errors: {self._ours.errors.description}. "
            "The posterior has a spike-and-slab prior, and selects a term whose "
            f"inclusion exceeds 0.5. {who} calibrated by robust errors, in case the covariance is "
            f"wrong. The sampler ran {run.chains} chains of {run.draws:,} draws with seed "
            f"{self.posterior.seed}; the least effective sample size is "
            f"{self.posterior.diagnostics['ess'].min():,.0f}.",
        ]


def describe_assumptions(table: pd.DataFrame) -> list[str]:
    """Each concern, each check that could not be made, and one line for the rest."""
    unchecked = table["finding"].str.startswith(NOT_CHECKED)
    lines = [
        f"Concern about {name}. {text}" for name, text in table["finding"][table["concern"]].items()
    ]
    lines += [
        text.replace(":", f" ({name}):", 1) for name, text in table["finding"][unchecked].items()
    ]
    if len(passed := table.index[~table["concern"] & ~unchecked]):
        lines.append(f"No concern about {and_list(passed)}. assumptions() has the figures.")
    return lines
