"""A study's tidy tables, and their summaries with Monte Carlo errors."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_aplm.comparison._measures import overlap, selection_agreement
from bayes_aplm.results._report import Reported, Section, Summary, render

_KEY = (
    "Monte Carlo standard errors are in parentheses. C and I count the zero and the non-zero "
    "coefficients that are dropped. coverage and width are for the non-zero ones; a dropped one "
    "has no interval and counts as a miss."
)


_BY_TERM = (
    "A method selects whole terms, so C, I, exact and the agreement count the linear formula "
    "terms, for every method. classed is the share of the smooths that are rightly absent, linear "
    "or non-linear."
)


def _mean(values: pd.Series) -> tuple[float, float]:
    known = values.dropna().astype(float)
    return known.mean(), known.sem()


def _root_mean(values: pd.Series) -> tuple[float, float]:
    """√mean, with its error by the delta method."""
    mean, error = _mean(values)
    return math.sqrt(mean), error / (2 * math.sqrt(mean)) if mean > 0 else error


def _median(values: pd.Series) -> tuple[float, float]:
    """The median, with its error from the order statistics of its 95% interval."""
    known = values.dropna()
    if len(known) < 4:
        return known.quantile(0.5), math.nan
    reach = 0.98 / math.sqrt(len(known))
    return known.median(), (known.quantile(0.5 + reach) - known.quantile(0.5 - reach)) / 3.92


def _flatten(measures: dict[str, tuple[float, float]]) -> dict[str, float]:
    return {
        name + suffix: value
        for name, pair in measures.items()
        for suffix, value in zip(("", "_mcse"), pair, strict=True)
    }


@dataclass(frozen=True, eq=False, repr=False)
class Study(Reported):
    """What `run_study` returns. `Study(results, runs)` rebuilds one from its two tables."""

    results: pd.DataFrame
    """By replicate, method and term: `truth, estimate, se, lower, upper, selected`, then the
    column's `formula_term` and whether that is `needed` in the true model."""
    runs: pd.DataFrame
    """One row for each replicate and method: model errors, sampler health, warnings and `error`."""
    reference: str | None = None

    @property
    def failures(self) -> pd.DataFrame:
        """The runs that raised an error. They have no rows in `results`."""
        return self.runs.loc[self.runs["error"].fillna("") != "", ["replicate", "method", "error"]]

    @property
    def performance(self) -> pd.DataFrame:
        """By method: `C, I, exact, RMSE, MRME, MRME_linear, coverage, width, curve_error`.

        Each has its Monte Carlo error in `…_mcse`. `done`, `failed` and `warned` count runs.
        If any method has `select="terms"`, then C, I and `exact` count formula terms, and `classed`
        is the share of the smooths that are classed rightly.
        """
        methods = self.runs["method"].unique()
        return pd.DataFrame(list(map(self._performance, methods)), pd.Index(methods, name="method"))

    @property
    def agreement(self) -> pd.DataFrame:
        """By pair of methods: the share of terms, `jaccard`, the share of `identical` selections,
        and the `overlap` of intervals, each with its Monte Carlo error."""
        rows = {
            pair: self._agreement(*pair)
            for pair in combinations(self.results["method"].unique(), 2)
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["method", "other"])
        return pd.DataFrame(list(rows.values()), index)

    def summary(self) -> Summary:
        """Performance and agreement, with one column for each method."""
        heading = f"Study of {self.runs['replicate'].nunique():,} replicates"
        relative = f"MRME is in per cent of the model error of {self.reference}."
        lines = [_KEY, _BY_TERM] if self._by_term else [_KEY]
        lines.append(
            relative if self.reference else "MRME needs reference=, the unpenalised method."
        )
        errors = self.failures.groupby(["method", "error"]).size()
        failures = [
            f"{method}, {times} time(s): {error}" for (method, error), times in errors.items()
        ]
        return render(
            [
                Section(heading, _with_errors(self.performance).T.rename_axis(columns=None), lines),
                Section("Agreement", _with_errors(self.agreement)),
                Section("Failures", None, failures),
            ]
        )

    @property
    def _by_term(self) -> bool:
        return "select" in self.runs and bool((self.runs["select"] == "terms").any())

    @cached_property
    def _verdicts(self) -> pd.DataFrame:
        """`replicate, method, term, real, selected`, by column or by formula term."""
        rows = self.results.assign(real=self.results["truth"] != 0)
        if self._by_term:
            # A method whose formula lacks a column learns about its term from the others.
            owners = rows.groupby("term")["formula_term"].transform("first")
            needed = rows["needed"].eq(True) | rows["real"]
            real = needed.groupby([rows["replicate"], rows["term"]]).transform("any")
            rows = rows.assign(term=owners.where(owners.notna(), rows["term"]), real=real)
        groups = rows.astype({"selected": bool}).groupby(
            ["replicate", "method", "term"], sort=False
        )
        return groups[["real", "selected"]].any().reset_index()

    def _performance(self, method: str) -> dict[str, float]:
        rows, runs = self.results[self.results["method"] == method], self._runs(method)
        verdicts = self._verdicts[self._verdicts["method"] == method]
        needed, dropped = verdicts["real"], ~verdicts["selected"]
        counts = pd.DataFrame(
            {"C": dropped & ~needed, "I": dropped & needed, "exact": dropped != needed}
        ).groupby(verdicts["replicate"])
        real = rows["truth"] != 0
        covered = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
        each = pd.DataFrame(
            {
                "squares": (rows["estimate"] - rows["truth"]) ** 2,
                "coverage": covered.astype(float).where(real),
                "width": (rows["upper"] - rows["lower"]).where(real),
            }
        ).groupby(rows["replicate"])
        errors = ["mean_error", "linear_error"]
        relative = 100 * runs[errors] / self._runs(self.reference)[errors]
        measures = {
            "C": _mean(counts["C"].sum()),
            "I": _mean(counts["I"].sum()),
            "exact": _mean(counts["exact"].all()),
            "RMSE": _root_mean(each["squares"].sum()),
            "MRME": _median(relative["mean_error"]),
            "MRME_linear": _median(relative["linear_error"]),
            "coverage": _mean(each["coverage"].mean()),
            "width": _mean(each["width"].mean()),
            "curve_error": _root_mean(runs["curve_error"]),
        }
        if self._by_term:
            measures["classed"] = _mean(runs["classed"])
        failed, warned = ((runs[name].fillna("") != "").sum() for name in ("error", "warnings"))
        return _flatten(measures) | {"done": len(runs) - failed, "failed": failed, "warned": warned}

    def _runs(self, method: str | None) -> pd.DataFrame:
        return self.runs[self.runs["method"] == method].set_index("replicate")

    def _agreement(self, method: str, other: str) -> dict[str, float]:
        pairs, verdicts = (
            pd.merge(
                *(table[table["method"] == name] for name in (method, other)),
                on=["replicate", "term"],
            )
            for table in (self.results, self._verdicts)
        )
        chosen = verdicts[["selected_x", "selected_y"]].to_numpy(bool)
        groups = verdicts.groupby("replicate").indices.values()
        each = pd.DataFrame(
            [selection_agreement(*chosen[at].T) for at in groups], columns=["share", "jaccard"]
        )
        with np.errstate(invalid="ignore"):  # two intervals of no width share no length
            shared = overlap(
                *(pairs[[f"lower_{side}", f"upper_{side}"]].to_numpy(float) for side in "xy")
            )
        measures = {
            "share": _mean(each["share"]),
            "jaccard": _mean(each["jaccard"]),
            "identical": _mean(each["share"] == 1),
            "overlap": _mean(pd.Series(shared).groupby(pairs["replicate"]).mean()),
        }
        return _flatten(measures)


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
