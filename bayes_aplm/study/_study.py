"""A study's tidy tables, and their summaries with Monte Carlo errors."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_aplm.comparison._export import latex_table
from bayes_aplm.core._arguments import LEVEL, as_list, choice, count, listing
from bayes_aplm.errors import APLMError
from bayes_aplm.results._report import Reported, Section, Summary, render
from bayes_aplm.study._conditions import Condition, label
from bayes_aplm.study._measures import Measures, has_text, own_measures
from bayes_aplm.study._replicate import Generator, generated, seeds
from bayes_aplm.study._tradeoff import MATCHED_FDR

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TAKEN = {"other", "real", "coverage", "strict_coverage", "width", "power", "exact", "bias", "sd"}
TAKEN |= {"C", "I", "FDR", "RMSE", "MRME", "done", "failed", "warned", "share", "overlap", "index"}
TAKEN |= {"MRME_linear", "matched_power"}
"""Names in the summaries, which a condition therefore cannot have."""
_NO_CONDITIONS = "method", "index", "Unnamed: 0"
"""The last two are what pandas calls an index that has become a column."""
_KEY = (
    "Monte Carlo standard errors are in parentheses. C and I count the zero and the non-zero "
    "coefficients that are dropped. FDR is the mean share of the selections that are false, and "
    "power the share of the non-zero coefficients that are selected. matched_power is the most "
    "power that a threshold on the method's scores gives at an FDR of at most 0.1.",
    "coverage and width are for the non-zero coefficients, by the interval that the method "
    "reports. No interval is a miss, and has no width; the paper's estimator has none for a term "
    "that it drops. strict_coverage counts every dropped term as a miss, whatever its interval.",
)
_WHOLE = (
    "A method selects whole terms, so C, I, exact, FDR, power and the agreement count the linear "
    "formula terms, for every method. classed is the share of the smooths that are rightly absent, "
    "linear or non-linear."
)
_MOST_PAIRS = 10
_HEADLINES = [
    "FDR",
    "power",
    "matched_power",
    "exact",
    "RMSE",
    "coverage",
    "strict_coverage",
    "width",
]


@dataclass(frozen=True, eq=False, repr=False)
class Study(Reported):
    """What `run_study` returns. `Study(results, runs)` rebuilds one from its two tables.

    Any conditions are the first columns of both, and lead the index of every summary.
    """

    results: pd.DataFrame
    """By replicate, method and term: `truth, estimate, se, lower, upper, selected`, then the
    column's `formula_term`, whether that is `needed` in the true model, and the `score`."""
    runs: pd.DataFrame
    """One row for each replicate and method: model errors, sampler health, warnings, `error`,
    and the measures of your own."""
    reference: str | None = None
    level: float = LEVEL
    _sources: tuple[tuple[Condition, Generator, int], ...] = ()
    """Each condition with its generator and the study's seed."""

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the tables, and no code."""
        return Study, (self.results, self.runs, self.reference, self.level)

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
        power, strict_coverage, seconds`, the measures of your own, and `matched_power`.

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

    @property
    def matched_power(self) -> pd.DataFrame:
        """Those columns of `performance`: the power at a false discovery rate of 0.1.

        One threshold on a method's scores serves all the replicates of a condition. The best of
        those whose FDR is at most 0.1 counts. It is NaN for a table without a `score`.
        """
        return self.performance[["matched_power", "matched_power_mcse"]]

    def differences(self, measure: str) -> pd.DataFrame:
        """By pair: the `method`'s measure less the `other`'s, as `difference, difference_mcse`,
        on the `replicates` in which both have it. The pairing makes the error smaller than theirs.

        In place of the medians `MRME` and `MRME_linear`, ask for `mean_error` or `linear_error`.
        """
        return self._by_condition(lambda own: own.differences(measure))

    def replay(self, replicate: int, **condition: Any) -> tuple[Any, int]:
        """The data and the seed that the methods were given, as in `method(*study.replay(3))`.

        Name enough of the conditions to leave one.
        """
        if not self._sources:
            raise APLMError(
                "A study that was rebuilt or unpickled has no generator. Call run_study again, "
                "with the same checkpoint if you have one."
            )
        replicate = count("replicate", replicate, 0, int(self.runs["replicate"].max()))
        labels = {
            choice("condition", k, self.conditions): label(k, v) for k, v in condition.items()
        }
        self._at(labels)
        found = [own for own in self._sources if labels.items() <= own[0].labels.items()]
        if len(found) != 1:
            raise APLMError(
                f"{len(found)} conditions fit that. Give a value for each of "
                f"{listing(self.conditions)}, as they were combined."
            )
        ((_, generate, seed),) = found
        data_seed, method_seed = seeds(seed, replicate)
        return generated(generate, data_seed)[0], method_seed

    def summary(self) -> Summary:
        """Performance and agreement, with one column for each method, or with conditions a row."""
        heading = f"Study of {self.runs['replicate'].nunique():,} replicates"
        lines, table = [*_KEY, *([_WHOLE] if self._whole else [])], self.performance
        if self.conditions:
            table = _with_errors(table)[[*_HEADLINES, *self._own_measures, "failed"]]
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
        warned = self.runs[has_text(self.runs["warnings"])].groupby("method", sort=False)[
            "warnings"
        ]
        counts = self.runs["method"].value_counts()
        warnings = [
            f"{method} warned in {len(own):,} of {counts[method]:,} runs. The first: {own.iloc[0]}"
            for method, own in warned
        ]
        cases = len(self.runs[self.conditions].drop_duplicates()) if self.conditions else 1
        if (pairs := cases * math.comb(len(counts), 2)) > _MOST_PAIRS:
            agreement = Section("Agreement", None, [f"agreement has the {pairs:,} pairs."])
        else:
            agreement = Section("Agreement", _with_errors(self.agreement))
        return render(
            [
                Section(heading, table, lines),
                agreement,
                Section("Warnings", None, warnings),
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
        every interval about the truth, for one `term` or for all that are not 0. `"tradeoff"` draws
        power against the FDR as the scores' threshold moves, with each method's rule marked.
        """
        from bayes_aplm.plots import _study

        study = self._at(at or {})
        names = [name for name in self.conditions if study.runs[name].nunique() > 1]
        if term is not None:
            choice("term", term, list(self.results["term"].unique()))
        if measure == "zip":
            rows = study.results
            rows = rows[rows["lower"].notna().groupby(rows["method"]).transform("any")]
            if rows.empty:
                raise APLMError("No method gives intervals. Return se, or lower and upper.")
            if (rows := rows[rows["truth"] != 0 if term is None else rows["term"] == term]).empty:
                raise APLMError("No term has a non-zero truth and a result. Name one with term=.")
            return _study.zipper(rows, names, self.level, ax)
        if measure == "tradeoff":
            curves, rules = (
                _rows_at(own.reset_index(), at or {})
                for own in (self._by_condition(Measures.curves), self.performance)
            )
            return _study.tradeoff(curves, rules, names, MATCHED_FDR, ax)
        table = self.performance if term is None else self.by_term.xs(term, level="term")
        if term is None and measure not in table and measure in self.by_term:
            raise APLMError(f"{measure!r} is a measure of one term. Name it, as in term='x1'.")
        choice("measure", measure, [*_measures_of(table), "zip", "tradeoff"])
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
                [name for name in (*_HEADLINES, *self._own_measures) if found[name].notna().any()]
                if table == "performance"
                else known
            )
        return latex_table(
            _with_errors(found)[[choice("measure", m, known) for m in as_list(measures)]]
        )

    @property
    def _whole(self) -> bool:
        return "select" in self.runs and bool((self.runs["select"] == "terms").any())

    @property
    def _own_measures(self) -> list[str]:
        return own_measures(self.runs)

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
            values, errors = table[name].astype(float), table[f"{name}_mcse"].astype(float)
            decimals = _decimals(values, errors)
            out[name] = [
                "-"
                if np.isnan(value)
                else f"{value:z.{decimals}f} ({error:.{decimals}f})".replace(" (nan)", "")
                for value, error in zip(values, errors, strict=True)
            ]
    return out


def _decimals(values: pd.Series, errors: pd.Series) -> int:
    """For a whole column: enough for two digits of a typical error, and at most four of the largest
    value. Without errors, three of that."""
    largest, typical = values.abs().max(), errors[errors > 0].median()
    if not 0 < largest < np.inf:
        return 2
    most = 3 - math.floor(math.log10(largest))
    return max(min(1 - math.floor(math.log10(typical)), most) if typical > 0 else most - 1, 0)
