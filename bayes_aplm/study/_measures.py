"""The measures of one condition, each with its Monte Carlo error (Morris et al. 2019)."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_aplm.comparison._measures import overlap, selection_agreement
from bayes_aplm.core._types import Floats
from bayes_aplm.study._replicate import TABLE

_RESAMPLES = 200


def has_text(values: pd.Series) -> pd.Series:
    """Which cells are not empty. A table that was read back from a file has NaN in those."""
    return values.notna() & (values != "")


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
        """`replicate, method, term, real, selected`, by column or by formula term."""
        rows = self.results.assign(real=self.results["truth"] != 0)
        if self.whole:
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
        errors = ["mean_error", "linear_error"]
        relative = 100 * runs[errors] / self._runs(self.reference)[errors]
        measures = {
            "C": _mean(counts["C"]),
            "I": _mean(counts["I"]),
            "exact": _mean(counts["I"] + counts["false"] == 0),
            "RMSE": _root_mean(each["squares"].sum()),
            "MRME": _median(relative["mean_error"]),
            "MRME_linear": _median(relative["linear_error"]),
            "coverage": _mean(each["coverage"].mean()),
            "width": _mean(each["width"].mean()),
            "curve_error": _root_mean(runs["curve_error"]),
        }
        if self.whole:
            measures["classed"] = _mean(runs["classed"])
        measures |= {
            "FDR": _mean(counts["false"] / (counts["false"] + counts["true"]).clip(lower=1)),
            "power": _mean(counts["true"] / (counts["true"] + counts["I"])),
            "strict_coverage": _mean(each["strict_coverage"].mean()),
            "seconds": _mean(
                runs.reindex(columns=["seconds"])["seconds"][~has_text(runs["error"])]
            ),
        }
        failed, warned = (has_text(runs[name]).sum() for name in ("error", "warnings"))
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
