"""The result of `compare`."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._evidence import PosteriorEvidence
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.comparison._effects import ReportedEffects, paired_effects
from bayes_aplm.comparison._export import html_figure, html_page, latex_table
from bayes_aplm.comparison._measures import selection_agreement
from bayes_aplm.comparison._reasons import interval_remarks
from bayes_aplm.comparison._sentences import (
    describe_curves,
    describe_disagreements,
    describe_dropped,
    describe_selection,
)
from bayes_aplm.core._arguments import choice, number
from bayes_aplm.core._notes import collecting
from bayes_aplm.errors import APLMError, StorageError
from bayes_aplm.frequentist._evidence import FitEvidence
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.results._contrasts import effect_table
from bayes_aplm.results._effects import effect_section
from bayes_aplm.results._report import (
    Reported,
    Section,
    Summary,
    format_interval,
    render,
)
from bayes_aplm.results._result import Result
from bayes_aplm.results._sections import describe_data

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INCLUSIONS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99)
_SHARES = ("share", "jaccard", "kappa")
_LATEX_TERMS = [
    *(f"fit_{name}" for name in ("estimate", "debiased", "lower", "upper", "selected")),
    *(f"posterior_{name}" for name in ("estimate", "lower", "upper", "selected")),
    *("agree", "overlap", "width_ratio"),
]
_CAPTIONS = {
    "imputations": "Imputed values beside observed ones. They need not be alike.",
    "means": "Adjusted and observed means.",
    "effects": "The effects in the tables.",
    "overview": "Paired intervals, each analysis's selection, and the curves with their bands.",
    "residuals": "The residuals of the fit's selected model.",
}
_KEY = (
    "overlap: the length that the intervals share over the length that they cover. width_ratio: "
    "the posterior's width over the fit's. difference_in_se: the posterior mean less the estimate, "
    "in the fit's standard errors. mass_inside: the posterior probability of the fit's interval."
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Reported):
    """What `compare` returns. docs/methods.md defines each measure."""

    fit: Fit
    posterior: Posterior
    level: float
    terms: pd.DataFrame
    """Both analyses and their agreement, by linear column, the intercept aside."""
    smooths: pd.DataFrame
    """The distance between the curves, and the stretches where their bands are `apart`."""
    reasons: pd.DataFrame
    """The evidence on each disagreement: `term, kind, sentence`."""
    notes: tuple[str, ...]
    formula_terms: pd.DataFrame = field(default_factory=pd.DataFrame)
    """By formula term, smooths included: `kept, fit_selected, posterior_selected, agree`."""

    @property
    def agreement(self) -> pd.Series:
        """`both, fit_only, posterior_only, neither, share, jaccard, kappa`, then mean `overlap` and
        median `width_ratio` over the columns that the fit selects. An undefined measure is NaN.
        Terms that both keep are not counted.
        If either side has `select="terms"`, formula terms are counted, and else columns.
        """
        measures = self._agreement(
            self._of_fit.blocks["selected"], self._of_posterior.blocks["selected"]
        )
        chosen = self.terms[self.terms["fit_selected"]]
        ratios = chosen["width_ratio"].dropna()
        intervals = {"overlap": chosen["overlap"].mean(), "width_ratio": ratios.quantile(0.5)}
        return pd.Series(measures | intervals, name="agreement", dtype=float)

    @property
    def selection_table(self) -> pd.DataFrame:
        """The two-by-two table of the selections."""
        counts = self.agreement[["both", "fit_only", "posterior_only", "neither"]].to_numpy(int)
        rows, columns = ["fit selects", "fit drops"], ["posterior selects", "posterior drops"]
        return pd.DataFrame(counts.reshape(2, 2), rows, columns)

    def effects(
        self,
        variables: str | Iterable[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        between: tuple[Any, Any] | None = None,
        data: Any = None,
        measure: str = "difference",
        change: Mapping[str, Any] | None = None,
        pairs: str = "reference",
        average: str | None = None,
    ) -> pd.DataFrame:
        """The `effects` of both, as `fit_…` and `posterior_…`, and the `overlap` of the intervals.

        The fit's come from the full model, and the posterior's are shrunk by its prior.
        """
        asked: dict[str, Any] = {"at": at, "between": between, "change": change, "pairs": pairs}
        asked |= {"data": data, "average": average, "measure": measure}
        return effect_table(self._paired_effects(variables, **asked))

    def assumptions(self) -> pd.DataFrame:
        """The fit's checks of assumptions, on which the posterior rests too."""
        return self.fit.assumptions()

    def agreement_by_lam(self) -> pd.DataFrame:
        """The selection measures at each λ of the fit's path, against the posterior's selection."""
        path, theirs = self._of_fit.path(), self._of_posterior.blocks["selected"]
        return pd.DataFrame([self._agreement(own, theirs) for own in path.to_numpy()], path.index)

    def agreement_by_threshold(self, thresholds: Iterable[float] | None = None) -> pd.DataFrame:
        """The selection measures as the posterior's threshold moves, against the fit's selection.

        A threshold is an inclusion probability under spike-and-slab, and else an interval's level.
        """
        if thresholds is None:
            thresholds = _INCLUSIONS if self._of_posterior.exact_zeros else _LEVELS
        values = [number("Each threshold", threshold, 0, 1) for threshold in thresholds]
        ours = self._of_fit.blocks["selected"]
        rows = [self._agreement(ours, self._of_posterior.support > value) for value in values]
        return pd.DataFrame(rows, pd.Index(values, name="threshold"))

    def summary(self) -> Summary:
        """Selection, intervals and curves, with the evidence on each disagreement."""
        return render(self._sections(lambda kind: ""))

    def _sections(self, figure: Callable[[str], str]) -> list[Section]:
        """The summary's sections. `figure` gives the markup of a kind of plot."""
        terms, fit, posterior = self._brief(self.terms), self._of_fit, self._of_posterior
        methods = [
            *describe_data(self.fit),
            f"Fit: {fit.penalty} Standard errors: {fit.se}.",
            f"Posterior: {posterior.prior} A term is selected when {posterior.rule}.",
        ]
        if posterior.calibrated:
            methods[-1] += " It is a quasi-posterior, calibrated by the sandwich."
        both = pd.DataFrame(
            {side: self._intervals(side) for side in ("fit", "posterior")}, terms.index
        )
        verdicts = (
            ["agree", "inclusion", "frequency"] if fit.selects else ["inclusion", "frequency"]
        )
        both = both.join(terms.filter(items=[] if self._by_term else verdicts))
        measures = terms.loc[
            terms["fit_selected"], ["overlap", "width_ratio", "difference_in_se", "mass_inside"]
        ]
        remarks = [_KEY, *interval_remarks(fit, terms)] if len(measures) else []
        debiased = [f"The fit's are found {fit.source}."] if fit.debiased else []
        by_term = marking_kept(self._brief(self.formula_terms))
        curves = self.smooths.drop(columns="apart").rename(index=fit.curves["label"])
        return [
            Section("Penalised fit against posterior", None, methods),
            Section(
                "Selection",
                self.selection_table if fit.selects else None,
                [describe_selection(self.agreement, fit.selects)],
            ),
            Section("Terms", by_term if self._by_term and fit.selects else None),
            self._effect_section(),
            Section(
                f"Coefficients with {100 * self.level:g}% intervals",
                both,
                [" ".join(["* selected.", *debiased])] if len(both) else [],
            ),
            Section("Intervals", measures, [*remarks, *describe_dropped(self.terms)]),
            Section("Curves", curves, describe_curves(self.smooths, fit.curves["label"])),
            Section("Disagreements", None, self._describe_disagreements()),
            Section("Notes", None, self.notes),
            Section("Selection, intervals and curves", figure=figure("overview")),
            Section("Residuals", figure=figure("residuals"), folded=True),
        ]

    def plot(self, kind: str = "overview", *, ax: Any = None) -> "Figure":
        """`"overview"`: paired intervals, selection and curves. `"sensitivity"`: agreement against
        λ and against the posterior's threshold. `"effects"` and `"means"`: those of both.
        `"imputations"`: imputed values beside observed ones.
        One of a single panel can be drawn on `ax`."""
        from bayes_aplm.plots import _comparison, _means

        choice("kind of plot", kind, ("overview", "sensitivity", "effects", "means", "imputations"))
        if kind == "imputations":
            return self.fit.plot(kind, ax=ax)
        both: dict[str, Result] = {"Fit": self.fit, "Posterior": self.posterior}
        if kind == "means":
            return _means.draw_means(both, self.level, ax, **self._profiles)
        if kind == "effects":
            return _comparison.effects(both, *self._reported_effects(), self.level, ax)
        if kind == "overview":
            verdicts = self.formula_terms if self._by_term else self.terms
            columns, terms = (
                t.assign(disputed=~t["agree"] & self._of_fit.selects)
                for t in map(self._brief, (self.terms, verdicts))
            )
            return _comparison.overview(both, columns, terms, self.level, ax)
        label = (
            "Inclusion probability" if self._of_posterior.exact_zeros else "Level of the interval"
        )
        by_lam, by_threshold = self.agreement_by_lam(), self.agreement_by_threshold()
        return _comparison.sensitivity(
            by_lam, self.fit.lam, by_threshold, self._of_posterior.threshold, label, ax
        )

    def to_latex(self, table: str = "terms") -> str:
        """`"terms"`, `"formula_terms"`, `"effects"`, `"selection"` or `"smooths"` as a LaTeX
        tabular, which needs booktabs. The effects are as the summary shows them."""
        tables = {
            "terms": self.terms.filter(items=_LATEX_TERMS),
            "formula_terms": self.formula_terms,
            "selection": self.selection_table,
            "smooths": self.smooths.drop(columns="apart"),
        }
        if choice("table", table, [*tables, "effects"]) == "effects":
            found = self._reported_effects()
            return latex_table(found.shown(), rule_after=found.leading)
        return latex_table(tables[table])

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write the comparison, its figures and both summaries as one self-contained file."""
        parts = {
            "The fit in full": self.fit.summary(self.level),
            "The posterior in full": self.posterior.summary(self.level),
        }
        title = f"Two analyses of {self._of_fit.response}"
        page = html_page(title, render(self._sections(self._figure)), parts)
        try:
            Path(path).expanduser().write_text(page, encoding="utf-8")
        except OSError as error:
            raise StorageError(
                f"Cannot write {str(path)!r}: {error.strerror}. Check the folder."
            ) from error

    @cached_property
    def _of_fit(self) -> FitEvidence:
        return FitEvidence(self.fit)

    @cached_property
    def _of_posterior(self) -> PosteriorEvidence:
        return PosteriorEvidence(self.posterior)

    @property
    def _by_term(self) -> bool:
        return self._of_fit.whole or self._of_posterior.whole

    @property
    def _profiles(self) -> dict[str, Any]:
        """The options of the plot of means."""
        return {}

    def _paired_effects(self, variables: Any, **asked: Any) -> pd.DataFrame:
        """Both results' effects. For wide data, the default is what either side selects."""
        if variables is asked.get("between") is asked.get("change") is None and self._of_fit.wide:
            either = [*self.fit.selected_terms, *self.posterior.selected_terms]
            variables = self._of_fit.variables.read_by(either, asked.get("at"))
        return paired_effects(
            self._of_fit, self._of_posterior, variables, level=self.level, **asked
        )

    def _reported_effects(self) -> ReportedEffects:
        return ReportedEffects(self._paired_effects(None), "difference")

    def _figure(self, kind: str) -> str:
        """The markup of a plot; empty if the model or a file without rows has no such plot."""
        from bayes_aplm.plots._style import closing

        try:
            with collecting():  # the report has the warnings
                drawn = self.fit.plot(kind) if kind == "residuals" else self.plot(kind)
        except APLMError:
            return ""
        with closing(drawn):
            return html_figure(drawn, _CAPTIONS[kind])

    def _brief(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table's rows; for wide data, only those that either side selects."""
        return table[table["fit_selected"] | table["posterior_selected"] | (not self._of_fit.wide)]

    def _agreement(self, fit: Any, posterior: Any) -> dict[str, float]:
        """The measures of agreement, from each side's verdicts on its own blocks."""
        ours, theirs, blocks = np.asarray(fit), np.asarray(posterior), self._of_fit.blocks
        if self._by_term:
            ours, theirs = self._of_fit.by_term(ours), self._of_posterior.by_term(theirs)
            counted = ~self.formula_terms["kept"]
        else:
            counted = (blocks["part"] == "linear") & (
                blocks["open"] | self._of_posterior.blocks["open"]
            )
        found = selection_agreement(ours[counted], theirs[counted])
        return found if self._of_fit.selects else found | dict.fromkeys(_SHARES, math.nan)

    def _effect_section(self) -> Section:
        def table() -> pd.DataFrame:
            return self._reported_effects().shown()

        key = f"The fit's effects and p-values are found {self._of_fit.source}, unpenalised."
        return effect_section(f"Effects with {100 * self.level:g}% intervals", table, key)

    def _intervals(self, side: str) -> list[str]:
        columns = [f"{side}_{name}" for name in ("estimate", "lower", "upper", "selected")]
        if f"{side}_debiased" in self.terms:
            columns[0] = f"{side}_debiased"
        rows = self._brief(self.terms)[columns]
        return [
            "dropped  "
            if np.isnan(lower)
            else f"{format_interval(estimate, lower, upper)} {'*' if selected else ' '}"
            for estimate, lower, upper, selected in rows.itertuples(index=False)
        ]

    def _describe_disagreements(self) -> list[str]:
        return describe_disagreements(self.reasons, self._of_fit.blocks, self._by_term)


def marking_kept(terms: pd.DataFrame) -> pd.DataFrame:
    """`formula_terms` as a report shows them. A term that both keep has no verdict."""
    table = terms.drop(columns="kept").astype(object)
    table.loc[terms["kept"]] = np.nan
    table.loc[terms["kept"], ["fit_selected", "posterior_selected"]] = "kept"
    return table
