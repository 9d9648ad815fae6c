"""A study's tidy tables, and their summaries with Monte Carlo errors."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_aplm.comparison._export import latex_table
from bayes_aplm.core._arguments import LEVEL, as_list, choice, listing
from bayes_aplm.errors import APLMError
from bayes_aplm.results._report import Reported, Section, Summary, render
from bayes_aplm.study._measures import Measures, has_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TAKEN = {"other", "real", "coverage", "strict_coverage", "width", "power", "exact", "bias", "sd"}
TAKEN |= {"C", "I", "FDR", "RMSE", "MRME", "done", "failed", "warned", "share", "overlap", "index"}
"""Names in the summaries, which a condition therefore cannot have."""
_NO_CONDITIONS = "method", "index", "Unnamed: 0"
"""The last two are what pandas calls an index that has become a column."""
_KEY = (
    "Monte Carlo standard errors are in parentheses. C and I count the zero and the non-zero "
    "coefficients that are dropped. FDR is the mean share of the selections that are false, and "
    "power the share of the non-zero coefficients that are selected.",
    "coverage and width are for the non-zero coefficients, by the interval that the method "
    "reports. No interval is a miss, and has no width; a fit has none for a term that it drops, "
    "unless it is scored on its effects. strict_coverage counts every dropped term as a miss, "
    "whatever its interval.",
)
_WHOLE = (
    "A method selects whole terms, so C, I, exact, FDR, power and the agreement count the linear "
    "formula terms, for every method. classed is the share of the smooths that are rightly absent, "
    "linear or non-linear."
)
_HEADLINES = ["FDR", "power", "exact", "RMSE", "coverage", "strict_coverage", "width"]


@dataclass(frozen=True, eq=False, repr=False)
class Study(Reported):
    """What `run_study` returns. `Study(results, runs)` rebuilds one from its two tables.

    Any conditions are the first columns of both, and lead the index of every summary.
    """

    results: pd.DataFrame
    """By replicate, method and term: `truth, estimate, se, lower, upper, selected`, then the
    column's `formula_term` and whether that is `needed` in the true model."""
    runs: pd.DataFrame
    """One row for each replicate and method: model errors, sampler health, warnings and `error`."""
    reference: str | None = None
    level: float = LEVEL

    @property
    def conditions(self) -> list[str]:
        """The conditions' names."""
        before = self.runs.columns[: self.runs.columns.get_loc("replicate")]
        return [name for name in before if name in self.results and name not in _NO_CONDITIONS]

    @property
    def failures(self) -> pd.DataFrame:
        """The runs that raised an error. They have no rows in `results`."""
        columns = [*self.conditions, "replicate", "method", "error"]
        return self.runs.loc[has_text(self.runs["error"]), columns]

    @property
    def performance(self) -> pd.DataFrame:
        """By method: `C, I, exact, RMSE, MRME, MRME_linear, coverage, width, curve_error, FDR,
        power, strict_coverage, seconds`.

        Each has its Monte Carlo error in `…_mcse`. `done`, `failed` and `warned` count runs.
        If any method has `select="terms"`, then the measures of selection count formula terms, and
        `classed` is the share of the smooths that are classed rightly.
        """
        return self._by_condition(Measures.performance)

    @property
    def agreement(self) -> pd.DataFrame:
        """By pair of methods: the share of terms, `jaccard`, the share of `identical` selections,
        and the `overlap` of intervals, each with its Monte Carlo error."""
        return self._by_condition(Measures.agreement)

    @property
    def by_term(self) -> pd.DataFrame:
        """By method and term: `truth`, then `bias, sd, sd_median, sd_mad, empirical_se, coverage,
        strict_coverage, selected`, each with its Monte Carlo error.

        As in the paper, `sd` is the estimates' median absolute deviation over 0.6745. `sd_median`
        is the median of their standard errors, and `sd_mad` that same spread of those errors.
        `empirical_se` is the estimates' ordinary standard deviation.
        """
        return self._by_condition(Measures.by_term)

    def summary(self) -> Summary:
        """Performance and agreement, with one column for each method, or with conditions a row."""
        heading = f"Study of {self.runs['replicate'].nunique():,} replicates"
        lines, table = [*_KEY, *([_WHOLE] if self._whole else [])], self.performance
        if self.conditions:
            table = _with_errors(table)[[*_HEADLINES, "failed"]]
            lines = [*lines, "performance has further measures, among them C and I."]
        else:
            table = _with_errors(table).T.rename_axis(columns=None)
            relative = f"MRME is in per cent of the model error of {self.reference}."
            lines.append(
                relative if self.reference else "MRME needs reference=, the unpenalised method."
            )
        errors = self.failures.groupby(["method", "error"]).size()
        failures = [
            f"{method}, {times} time(s): {error}" for (method, error), times in errors.items()
        ]
        return render(
            [
                Section(heading, table, lines),
                Section("Agreement", _with_errors(self.agreement)),
                Section("Failures", None, failures),
            ]
        )

    def plot(
        self,
        measure: str = "RMSE",
        *,
        term: str | None = None,
        along: str | None = None,
        at: Mapping[str, Any] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """A measure of `performance` with its Monte Carlo error, or with `term` one of `by_term`.

        It is drawn `along` a condition, by default the first, in a panel for each combination of
        the others. `at` keeps only some values of the conditions, or of `method`. `"zip"` draws
        every interval about the truth, for one `term` or for all that are not 0.
        """
        from bayes_aplm.plots import _study

        study = self._at(at or {})
        names = [name for name in self.conditions if study.runs[name].nunique() > 1]
        if term is not None:
            choice("term", term, list(self.results["term"].unique()))
        if measure == "zip":
            rows = study.results
            if (rows := rows[rows["truth"] != 0 if term is None else rows["term"] == term]).empty:
                raise APLMError("No term has a non-zero truth and a result. Name one with term=.")
            return _study.zipper(rows, names, self.level, ax)
        table = self.performance if term is None else self.by_term.xs(term, level="term")
        if term is None and measure not in table and measure in self.by_term:
            raise APLMError(f"{measure!r} is a measure of one term. Name it, as in term='x1'.")
        choice("measure", measure, [*_measures_of(table), "zip"])
        if along is not None:
            names = list(dict.fromkeys([choice("condition", along, self.conditions), *names]))
        targets = {"coverage": self.level, "strict_coverage": self.level, "bias": 0.0}
        table = _rows_at(table.reset_index(), at or {})
        return _study.measure(table, measure, names, targets.get(measure), ax)

    def to_latex(
        self, table: str = "performance", measures: str | Iterable[str] | None = None
    ) -> str:
        """A `tabular` of `"performance"`, `"by_term"` or `"agreement"`, with Monte Carlo errors in
        parentheses. `measures` are its columns; by default the chief ones."""
        found = getattr(self, choice("table", table, ("performance", "by_term", "agreement")))
        known = _measures_of(found)
        if measures is None:
            measures = (
                [name for name in _HEADLINES if found[name].notna().any()]
                if table == "performance"
                else known
            )
        return latex_table(
            _with_errors(found)[[choice("measure", m, known) for m in as_list(measures)]]
        )

    @property
    def _whole(self) -> bool:
        return "select" in self.runs and bool((self.runs["select"] == "terms").any())

    def _at(self, at: Mapping[str, Any]) -> "Study":
        for name, values in at.items():
            known = self.runs[choice("condition", name, [*self.conditions, "method"])].unique()
            if unknown := [value for value in as_list(values) if value not in list(known)]:
                raise APLMError(f"{name} is never {listing(unknown)}. It is {listing(known, 12)}.")
        return replace(self, results=_rows_at(self.results, at), runs=_rows_at(self.runs, at))

    def _by_condition(self, measure: Callable[[Measures], pd.DataFrame]) -> pd.DataFrame:
        if not (names := self.conditions):
            return measure(Measures(self.results, self.runs, self.reference, self._whole))
        results, parts = dict(list(self.results.groupby(names, sort=False))), {}
        for key, runs in self.runs.groupby(names, sort=False):
            own = results.get(key, self.results[:0])
            parts[key] = measure(Measures(own, runs, self.reference, self._whole))
        return pd.concat(parts, names=names)


def _rows_at(table: pd.DataFrame, at: Mapping[str, Any]) -> pd.DataFrame:
    for name, values in at.items():
        table = table[table[name].isin(as_list(values))]
    return table


def _measures_of(table: pd.DataFrame) -> list[str]:
    return [name for name in table if f"{name}_mcse" in table]


def _with_errors(table: pd.DataFrame) -> pd.DataFrame:
    """Each measure and its error in one cell."""
    out = table[[name for name in table if not name.endswith("_mcse")]].astype(object)
    for name in out:
        if f"{name}_mcse" in table:
            pairs = zip(table[name], table[f"{name}_mcse"], strict=True)
            out[name] = [
                "-" if np.isnan(value) else f"{value:#.3g} ({error:.2g})" for value, error in pairs
            ]
    return out
