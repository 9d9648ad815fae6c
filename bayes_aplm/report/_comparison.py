"""`compare`, and its result: the tables of two analyses, with a report, plots and exports."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.comparison._export import html_figure, html_page, latex_table
from bayes_aplm.comparison._side_by_side import SideBySide
from bayes_aplm.comparison._tables import tabulate
from bayes_aplm.core._arguments import LEVEL, choice, coverage
from bayes_aplm.core._notes import Note, announce, gathering, texts, unsaid
from bayes_aplm.core._progress import showing
from bayes_aplm.errors import APLMError, StorageError
from bayes_aplm.frequentist._bootstrap import Bootstrap
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.frequentist.assumptions._table import table_of_findings
from bayes_aplm.report._report import Report
from bayes_aplm.results._evidence import Evidence
from bayes_aplm.results._report import Reported, Summary, render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LATEX_TERMS = [
    *(f"fit_{name}" for name in ("estimate", "debiased", "lower", "upper", "selected")),
    *(f"posterior_{name}" for name in ("estimate", "lower", "upper", "selected")),
    *("agree", "overlap", "width_ratio"),
]
_CAPTIONS = {
    "imputations": "Imputed values beside observed ones. They need not be alike.",
    "decomposition": "The four parts of each difference.",
    "means": "Adjusted and observed means.",
    "effects": "The effects in the tables.",
    "overview": "Paired intervals, each analysis's selection, and the curves with their bands.",
    "residuals": "The residuals of the fit's selected model.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(SideBySide, Reported):
    """What `compare` and `analyse` return. Its summary reads like a short results section."""

    focus: str | None
    """The variable that the report opens with."""
    _notes: tuple[Note, ...]
    _progress: bool = True

    @property
    def notes(self) -> tuple[str, ...]:
        """The remarks and warnings on both results, and on their comparison."""
        return texts(self._notes)

    def assumptions(self) -> pd.DataFrame:
        """The fit's checks of assumptions, on which the posterior rests too.

        They are judged by the effect of the `focus`, if there is one.
        """
        with showing(self._progress):
            return table_of_findings(self._report.findings)

    def summary(self) -> Summary:
        """The effects and the selections, how far the two agree, and what to be wary of."""
        with showing(self._progress):
            return render(self._report.sections(lambda kind: ""))

    def plot(self, kind: str = "overview", *, ax: Any = None) -> "Figure":
        """`"overview"`: paired intervals, selection and curves. `"sensitivity"`: agreement against
        λ and against the posterior's threshold. `"effects"` and `"means"`: those of both.
        `"decomposition"`: the four parts. `"imputations"`: imputed values beside observed ones.
        One of a single panel can be drawn on `ax`."""
        from bayes_aplm.plots import _comparison, _means

        kinds = "overview", "sensitivity", "effects", "means", "decomposition", "imputations"
        if choice("kind of plot", kind, kinds) == "decomposition":
            parts, full = self.decomposition, self._of_fit.full_model
            assert full is not None
            return _comparison.decomposition(parts.div(full["robust_se"][parts.index], axis=0), ax)
        if kind == "imputations":
            return self.fit.plot(kind, ax=ax)
        report, both = self._report, {"Fit": self.fit, "Posterior": self.posterior}
        with showing(self._progress):
            if kind == "means":
                return _means.draw_means(both, self.level, ax, **report.profiles)
            if kind == "effects":
                return _comparison.effects(both, *report.leading_effects, self.level, ax)
        if kind == "overview":
            verdicts = self.formula_terms if self._by_term else self.terms
            columns, terms = (
                t.assign(disputed=~t["agree"] & self._of_fit.selects)
                for t in map(report.brief, (self.terms, verdicts))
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
            with showing(self._progress):
                found = self._report.leading_effects
            return latex_table(found.shown(), rule_after=found.leading)
        return latex_table(tables[table])

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write the report, its figures and both summaries as one self-contained file."""
        with showing(self._progress):
            main = render(self._report.sections(self._figure))
            parts = {
                "The fit in full": self.fit.summary(self.level),
                "The posterior in full": self.posterior.summary(self.level),
            }
        page = html_page(f"Two analyses of {self._of_fit.response}", main, parts)
        try:
            Path(path).expanduser().write_text(page, encoding="utf-8")
        except OSError as error:
            raise StorageError(
                f"Cannot write {str(path)!r}: {error.strerror}. Check the folder."
            ) from error

    @cached_property
    def _report(self) -> Report:
        return Report(self, self._of_fit, self._of_posterior, self.focus, self._notes)

    def _figure(self, kind: str) -> str:
        """The markup of a plot; empty if the model or a file without rows has no such plot."""
        from bayes_aplm.plots._style import closing

        try:
            with gathering():  # the report has the warnings
                drawn = self.fit.plot(kind) if kind == "residuals" else self.plot(kind)
        except APLMError:
            return ""
        with closing(drawn):
            return html_figure(drawn, _CAPTIONS[kind])


def compare(
    fit: Fit,
    posterior: Posterior,
    level: float = LEVEL,
    *,
    bootstrap: Bootstrap | None = None,
    focus: str | None = None,
) -> Comparison:
    """How far a fit and a posterior agree in selection, intervals and curves, and why they differ.

    Both must come from the same data and terms. A difference in covariance, `select` or
    `trust_covariance` is flagged. If either selects terms, they are compared by formula term.
    `bootstrap`, from `fit.bootstrap()`, adds each term's selection frequency. The report opens
    with the effect of any `focus`.
    """
    tables, own = tabulate(fit, posterior, level := coverage(level), bootstrap)
    ours, theirs = Evidence(fit), Evidence(posterior)
    focus = None if focus is None else ours.variables.focus(focus)
    announce(own)
    notes = *ours.notes, *unsaid(theirs.notes, ours.notes), *own
    return Comparison(fit, posterior, level, *tables, focus, notes)
