"""The report of `analyse`, which reads from the top like a short results section."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from bayes_aplm.comparison._comparison import Comparison, paired_effects
from bayes_aplm.comparison._far import FAR
from bayes_aplm.comparison._headlines import headline_effects
from bayes_aplm.core._notes import collecting
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist._summary import describe_equations
from bayes_aplm.results._report import Section, Summary, render

_FEW_SUBJECTS = 20
_LARGE_RATIO = 1.5
_LITTLE_OVERLAP = 0.5
_MOST_NAMES = 8
_STIFF = 1.5
_SHAPES = {"absent": "absent", "linear": "a straight line", "nonlinear": "curved"}


_KEYS = {
    "difference": "Each is a difference of adjusted means, averaged over the rows. A slope is the "
    "change per unit.",
    "ratio": "Each is a ratio of adjusted means, averaged over the rows.",
    "odds_ratio": "Each is the odds ratio of those adjusted risks. It lies nearer 1 than the "
    "exponential of a coefficient, which holds the other terms fixed. Each p-value is of its own "
    "scale, so the tables' differ a little.",
}


def _null(measure: str) -> int:
    return 0 if measure == "difference" else 1


def _names(names: Iterable[str]) -> str:
    """Such as `a, b and c`."""
    if len(shown := list(dict.fromkeys(names))) > _MOST_NAMES:
        shown[_MOST_NAMES - 1 :] = [f"{len(shown) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Comparison):
    """What `analyse` returns: a `Comparison` whose summary is written for a first reading."""

    def summary(self) -> Summary:
        """The data, the selected terms, the effects, where the two differ, and the cautions."""
        return render(
            [
                Section("Data and covariance", None, self._data()),
                self._selection(),
                *map(self._effects, self._measures),
                Section("Where the two differ", None, self._differences()),
                Section("What to be wary of", None, self._cautions()),
                Section("Methods", None, self._methods()),
            ]
        )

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
    def _measures(self) -> dict[str, str]:
        """Those of the effects that are shown, with their headings."""
        family, response = self._ours.family, self._ours.response
        if family.linear:
            return {"difference": f"Effects on {response}"}
        measure, name = family.ratio
        risks = (
            {"difference": f"Risk differences for {response}"} if measure == "odds_ratio" else {}
        )
        return risks | {measure: f"{name} for {response}"}

    @cached_property
    def _both_effects(self) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """By measure, and the remarks."""
        try:
            with collecting() as remarks:
                return {m: headline_effects(self, self._ours, m) for m in self._measures}, remarks
        except APLMError as error:
            return {}, [f"No effects are shown. {error}"]

    def _selection(self) -> Section:
        terms = self._brief(self.formula_terms)
        ours, theirs, free = terms["fit_selected"], terms["posterior_selected"], ~terms["kept"]
        verdicts = {
            "Kept in the model": ~free,
            "Selected by both the fit and the posterior": free & ours & theirs,
            "By the fit only": ours & ~theirs,
            "By the posterior only": theirs & ~ours,
        }
        lines = [f"{who}: {_names(terms.index[at])}." for who, at in verdicts.items() if at.any()]
        if not (free & (ours | theirs)).any() and not self.formula_terms["kept"].all():
            lines.append("Neither the fit nor the posterior selects any candidate.")
        table = pd.DataFrame(
            {"fit": ours, "posterior": theirs, "inclusion": terms["inclusion"]}
        ).assign(p_value=self._tests[0])
        key = (
            "inclusion is the posterior probability that the term is in the model. p_value tests "
            f"the whole term {self._ours.source}, and is not adjusted for the number of "
            "terms."
        )
        lines = [" ".join(lines), *self._shapes(), key]
        return Section("Which terms matter", table, lines if len(terms) else [])

    def _shapes(self) -> list[str]:
        lines, both = [], (self.fit.smooths["class"], self.posterior.smooths["class"])
        for smooth, ours, theirs in zip(self._ours.smooths.itertuples(), *both, strict=True):
            if ours == theirs == "absent":
                continue
            what = smooth.label
            if smooth.by:
                what += f", which is how the effect of {smooth.by} changes with {smooth.column},"
            shape = _SHAPES[ours]
            if ours != theirs:
                shape += f" in the fit and {_SHAPES[theirs]} in the posterior"
            lines.append(f"{what} is {shape}.")
        return [" ".join(lines)] if lines else []

    def _effects(self, measure: str) -> Section:
        heading = f"{self._measures[measure]}, with {100 * self.level:g}% intervals"
        if (found := self._both_effects[0].get(measure)) is None or found.empty:
            return Section(heading)
        key = _KEYS[measure]
        if measure == next(iter(self._measures)):
            key += (
                f" Report the fit's: they are estimated {self._ours.source}, so the selection does "
                f"not distort them. The posterior pulls weak effects towards {_null(measure)}."
            )
        return Section(heading, paired_effects(found), [key])

    def _differences(self) -> list[str]:
        lines = self._describe_disagreements()
        if not (self.reasons["kind"] != "far").any() and self.formula_terms["agree"].all():
            lines.insert(0, "They select the same terms.")
        for measure, found in list(self._both_effects[0].items())[:1]:
            lower, upper = (found.filter(like=end) - _null(measure) for end in ("lower", "upper"))
            clear = (lower.to_numpy() * upper.to_numpy() > 0).T
            apart = found[(found["overlap"] < _LITTLE_OVERLAP) & (clear[0] | clear[1])]
            if len(apart):
                lines.append(
                    f"The two intervals for {_names(apart.index.get_level_values(0))} share less "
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
                lines.append(
                    "The covariance does not fit well: the robust errors of "
                    f"{_names(ratios.index)} are up to {ratios.max():.1f} times the model-based "
                    "ones. The selection and the intervals allow for that. weights= or "
                    "variance_by= may make them sharper."
                )
        lines += [*self._tests[1], *self._both_effects[1]]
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
            f"{self._ours.source}, with cluster-robust standard errors (CR2). "
            "The posterior has a spike-and-slab prior, and selects a term whose "
            f"inclusion exceeds 0.5. {who} calibrated by robust errors, in case the covariance is "
            f"wrong. The sampler ran {run.chains} chains of {run.draws:,} draws with seed "
            f"{self.posterior.seed}; the least effective sample size is "
            f"{self.posterior.diagnostics['ess'].min():,.0f}.",
        ]

    def _captions(self) -> dict[str, str]:
        with suppress(APLMError):
            self._ours.profile_axes()
            return {"means": "Adjusted and observed means."} | super()._captions()
        return super()._captions()
