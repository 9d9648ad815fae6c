"""The measures of one condition, each with its Monte Carlo error (Morris et al. 2019)."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_aplm.comparison._measures import overlap, selection_agreement
from bayes_aplm.core._arguments import choice
from bayes_aplm.core._types import Floats
from bayes_aplm.errors import APLMError
from bayes_aplm.study._replicate import RUNS, TABLE
from bayes_aplm.study._tradeoff import Tradeoff

_RESAMPLES = 200
_ROOTS = "RMSE", "curve_error"
_MODEL_ERRORS = ["mean_error", "linear_error"]


def has_text(values: pd.Series) -> pd.Series:
    """Which cells are not empty. A table that was read back from a file has NaN in those."""
    return values.notna() & (values != "")


def own_measures(runs: pd.DataFrame) -> list[str]:
    """The names of a user's measures: the numeric columns of `runs` after the library's own."""
    later = runs.iloc[:, runs.columns.get_loc("replicate") :].select_dtypes(["number", "bool"])
    return [name for name in later if name not in RUNS]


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


def _bootstrapped(values: Floats) -> tuple[float, float]:
    """The first value, and the spread of the resampled ones after it."""
    return float(values[0]), float(pd.Series(values[1:]).std())


def _flatten(measures: dict[str, tuple[float, float]]) -> dict[str, float]:
    return {
        name + suffix: value
        for name, pair in measures.items()
        for suffix, value in zip(("", "_mcse"), pair, strict=True)
    }


def _robust_sd(values: Floats) -> Floats:
    """The median absolute deviation over 0.6745, by row."""
    return np.nanmedian(np.abs(values - np.nanmedian(values, axis=1)[:, None]), axis=1) / 0.6745


def _spreads(rows: pd.DataFrame) -> dict[str, tuple[float, float]]:
    """The paper's SD, SDm and SDmad, with their errors by the bootstrap over replicates."""
    picks = np.random.default_rng(0).integers(len(rows), size=(1 + _RESAMPLES, len(rows)))
    picks[0] = np.arange(len(rows))
    estimates, errors = (rows[name].to_numpy(float)[picks] for name in ("estimate", "se"))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a term may have no se
        found = _robust_sd(estimates), np.nanmedian(errors, axis=1), _robust_sd(errors)
        pairs = [
            (own[0], float(np.nanstd(own[1:])) if len(rows) > 1 else math.nan) for own in found
        ]
    return dict(zip(("sd", "sd_median", "sd_mad"), pairs, strict=True))


@dataclass(frozen=True, eq=False)
class Measures:
    """The rows of `Study.results` and `Study.runs` that belong to one condition."""

    results: pd.DataFrame
    runs: pd.DataFrame
    reference: str | None
    whole: bool
    """Whether formula terms are counted, and not columns."""

    def performance(self) -> pd.DataFrame:
        methods = self.runs["method"].unique()
        return pd.DataFrame(list(map(self._performance, methods)), pd.Index(methods, name="method"))

    def agreement(self) -> pd.DataFrame:
        pairs = list(combinations(self.results["method"].unique(), 2))
        index = pd.MultiIndex.from_tuples(pairs, names=["method", "other"])
        return pd.DataFrame([self._agreement(*pair) for pair in pairs], index)

    def by_term(self) -> pd.DataFrame:
        groups = self._covered.groupby(["method", "term"], sort=False)
        rows = {key: self._of_term(own) for key, own in groups}
        order = [key for name in self.runs["method"].unique() for key in rows if key[0] == name]
        index = pd.MultiIndex.from_tuples(order, names=["method", "term"])
        return pd.DataFrame([rows[key] for key in order], index)

    @cached_property
    def _covered(self) -> pd.DataFrame:
        """The results, with `coverage` by both rules. It is NaN for a method of tables that never
        hold an interval."""
        rows, runs = self.results, self.runs
        covered = ((rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])).astype(
            float
        )
        tables = runs.loc[runs["select"] == TABLE, "method"] if "select" in runs else []
        silent = rows["lower"].isna().groupby(rows["method"]).transform("all")
        covered = covered.mask(silent & rows["method"].isin(tables))
        return rows.assign(
            coverage=covered, strict_coverage=covered * rows["selected"].astype(float)
        )

    def _of_term(self, rows: pd.DataFrame) -> dict[str, float]:
        errors = rows["estimate"] - rows["truth"]
        spread, draws = errors.std(), max(len(rows) - 1, 1)
        measures = {"bias": _mean(errors), **_spreads(rows.assign(estimate=errors))}
        measures["empirical_se"] = spread, spread / math.sqrt(2 * draws)
        measures |= {
            name: _mean(rows[name]) for name in ("coverage", "strict_coverage", "selected")
        }
        return {"truth": rows["truth"].mean()} | _flatten(measures)

    @cached_property
    def _verdicts(self) -> pd.DataFrame:
        """`replicate, method, term, real, selected, score`, by column or by formula term."""
        rows = self.results.assign(real=self.results["truth"] != 0)
        if self.whole:
            # A method whose formula lacks a column learns about its term from the others.
            owners = rows.groupby("term")["formula_term"].transform("first")
            needed = rows["needed"].eq(True) | rows["real"]
            real = needed.groupby([rows["replicate"], rows["term"]]).transform("any")
            rows = rows.assign(term=owners.where(owners.notna(), rows["term"]), real=real)
        rows = rows.assign(score=rows.get("score", np.nan))
        groups = rows.astype({"selected": bool, "real": bool, "score": float}).groupby(
            ["replicate", "method", "term"], sort=False
        )
        return groups[["real", "selected", "score"]].max().reset_index()

    def _by_replicate(self, method: str) -> pd.DataFrame:
        """The measures that are means over the replicates. Those of `_ROOTS` are still squared."""
        rows, runs = self._covered[self._covered["method"] == method], self._runs(method)
        verdicts = self._verdicts[self._verdicts["method"] == method]
        needed, dropped = verdicts["real"], ~verdicts["selected"]
        cells = {"C": dropped & ~needed, "I": dropped & needed}
        cells |= {"false": ~dropped & ~needed, "true": ~dropped & needed}
        counts = pd.DataFrame(cells).groupby(verdicts["replicate"]).sum()
        real = rows["truth"] != 0
        each = pd.DataFrame(
            {
                "squares": (rows["estimate"] - rows["truth"]) ** 2,
                "coverage": rows["coverage"].where(real),
                "strict_coverage": rows["strict_coverage"].where(real),
                "width": (rows["upper"] - rows["lower"]).where(real),
            }
        ).groupby(rows["replicate"])
        done = runs[~has_text(runs["error"])]
        measures = {
            "C": counts["C"],
            "I": counts["I"],
            "exact": counts["I"] + counts["false"] == 0,
            "RMSE": each["squares"].sum(),
            "coverage": each["coverage"].mean(),
            "width": each["width"].mean(),
            "curve_error": done["curve_error"],
            **({"classed": done["classed"]} if self.whole else {}),
            "FDR": counts["false"] / (counts["false"] + counts["true"]).clip(lower=1),
            "power": counts["true"] / (counts["true"] + counts["I"]),
            "strict_coverage": each["strict_coverage"].mean(),
        }
        further = done.reindex(columns=["seconds", *own_measures(self.runs), *_MODEL_ERRORS])
        return pd.DataFrame(measures).join(further).astype(float)

    def _performance(self, method: str) -> dict[str, float]:
        runs, each, curve = self._runs(method), self._by_replicate(method), self.tradeoff(method)
        relative = 100 * runs[_MODEL_ERRORS] / self._runs(self.reference)[_MODEL_ERRORS]
        measures = {}
        for name, values in each.drop(columns=_MODEL_ERRORS).items():
            measures[name] = _root_mean(values) if name in _ROOTS else _mean(values)
            if name == "RMSE":
                measures["MRME"] = _median(relative["mean_error"])
                measures["MRME_linear"] = _median(relative["linear_error"])
        measures["matched_power"] = _bootstrapped(curve.resampled(curve.replicates, _RESAMPLES))
        failed, warned = (has_text(runs[name]).sum() for name in ("error", "warnings"))
        return _flatten(measures) | {"done": len(runs) - failed, "failed": failed, "warned": warned}

    def tradeoff(self, method: str) -> Tradeoff:
        return Tradeoff(self._verdicts[self._verdicts["method"] == method])

    def curves(self) -> pd.DataFrame:
        """By method, a row for each threshold: `FDR, power`."""
        found = {name: self.tradeoff(name) for name in self.runs["method"].unique()}
        tables = {
            name: pd.DataFrame(own.curve().T, own.thresholds, ["FDR", "power"])
            for name, own in found.items()
        }
        return pd.concat(tables, names=["method", None]).droplevel(1)

    def differences(self, measure: str) -> pd.DataFrame:
        """For each pair, the first method's measure less the other's, where both have one."""
        each = {name: self._by_replicate(name) for name in self.runs["method"].unique()}
        if measure in ("MRME", "MRME_linear"):
            raise APLMError(f"{measure} is a median. Ask for mean_error or linear_error.")
        choice("measure with differences", measure, [*next(iter(each.values())), "matched_power"])
        rows = []
        for pair in (pairs := list(combinations(each, 2))):
            if measure == "matched_power":
                curves = list(map(self.tradeoff, pair))
                shared = curves[0].replicates.intersection(curves[1].replicates)
                first, second = (own.resampled(shared, _RESAMPLES) for own in curves)
                rows.append((*_bootstrapped(first - second), len(shared)))
                continue
            both = pd.concat([each[name][measure] for name in pair], axis=1, keys=[0, 1]).dropna()
            if measure in _ROOTS:  # by the delta method, with the roots as the columns' means
                roots = both.mean() ** 0.5
                both = (both / roots.mask(roots == 0, 1) + roots) / 2
            rows.append((*_mean(both[0] - both[1]), len(both)))
        index = pd.MultiIndex.from_tuples(pairs, names=["method", "other"])
        return pd.DataFrame(rows, index, ["difference", "difference_mcse", "replicates"])

    def _runs(self, method: str | None) -> pd.DataFrame:
        return self.runs[self.runs["method"] == method].set_index("replicate")

    @cached_property
    def _compared(self) -> pd.DataFrame:
        """The results whose intervals every pair is compared on: those of the terms that some
        method selects in a replicate, and for which no method lacks an interval."""
        rows = self.results
        given = rows["lower"].notna()
        lacking = ~given & given.groupby(rows["method"]).transform("any")
        flags = pd.DataFrame({"selected": rows["selected"].astype(bool), "lacking": lacking})
        some = flags.groupby([rows["replicate"], rows["term"]]).transform("any")
        return rows[some["selected"] & ~some["lacking"]]

    def _agreement(self, method: str, other: str) -> dict[str, float]:
        pairs, verdicts = (
            pd.merge(
                *(table[table["method"] == name] for name in (method, other)),
                on=["replicate", "term"],
            )
            for table in (self._compared, self._verdicts)
        )
        chosen = verdicts[["selected_x", "selected_y"]].to_numpy(bool)
        groups = verdicts.groupby("replicate").indices.values()
        each = pd.DataFrame(
            [selection_agreement(*chosen[at].T) for at in groups], columns=["share", "jaccard"]
        )
        shared = overlap(*(pairs[[f"lower_{k}", f"upper_{k}"]].to_numpy(float) for k in "xy"))
        measures = {
            "share": _mean(each["share"]),
            "jaccard": _mean(each["jaccard"]),
            "identical": _mean(each["share"] == 1),
            "overlap": _mean(pd.Series(shared).groupby(pairs["replicate"]).mean()),
        }
        return _flatten(measures)
