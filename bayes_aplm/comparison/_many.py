"""Any number of fits, posteriors and outside tables on one data set, side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_aplm.comparison._export import latex_table
from bayes_aplm.comparison._measures import overlap, selection_agreement
from bayes_aplm.comparison._outside import is_table, read_table
from bayes_aplm.comparison._tables import require_same_data
from bayes_aplm.core._arguments import LEVEL, choice, coverage
from bayes_aplm.errors import APLMError, DataError
from bayes_aplm.results._effects import ESTIMATES
from bayes_aplm.results._evidence import Evidence, around_estimates
from bayes_aplm.results._report import Reported, Section, Summary, and_list, interval_text, render
from bayes_aplm.results._result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 40
_KEY = (
    "share is that of the terms which two methods treat alike, and jaccard that of the selected "
    "terms which both select. Terms that both keep are not counted. overlap is the mean share of "
    "their length that two intervals have in common, over the same selected terms for every "
    "pair."
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparisons(Reported):
    """What `compare_many` returns."""

    selection: pd.DataFrame
    """Whether each method selects each term. A term that a method lacks is not selected."""
    estimates: pd.DataFrame
    """By method and linear column: `estimate, se, lower, upper, selected`, and a fit's
    `debiased`, to which its errors belong."""
    level: float
    _kept: pd.DataFrame
    _scales: pd.Series
    """Each column's standard deviation, if the results know them all; else empty. Its name says
    which one."""

    @property
    def agreement(self) -> pd.DataFrame:
        """By pair of methods: `share, jaccard, kappa` of the selections, and the `overlap` of the
        intervals. That is over the same columns for every pair: those that some method selects,
        and for which no method lacks an interval."""
        pairs = list(combinations(self.selection.columns, 2))
        index = pd.MultiIndex.from_tuples(pairs, names=["method", "other"])
        return pd.DataFrame([self._agreement(*pair) for pair in pairs], index)

    def summary(self) -> Summary:
        """The selections, the estimates and the agreement."""
        counts, methods = self.selection.sum(axis=1), self.selection.shape[1]
        groups = {
            "Selected by all": counts == methods,
            "Selected by some, so the verdict depends on the method": counts.between(
                1, methods - 1
            ),
        }
        lines = [
            f"{what}: {and_list(counts.index[at])}." for what, at in groups.items() if at.any()
        ]
        if hidden := len(counts) - len(shown := self._shown(self.selection)):
            lines.append(f"No method selects the other {hidden:,} terms.")
        note = (
            "A fit's are its debiased estimates, whose intervals hold whatever was selected. Those "
            "of the paper's estimator and of a refit ignore the selection."
        )
        return render(
            [
                Section("Selection", self._verdicts().loc[shown], lines),
                Section(
                    f"Coefficients, {100 * self.level:g}% intervals", self._intervals(), [note]
                ),
                Section("Agreement", self.agreement, [_KEY]),
            ]
        )

    def plot(self, kind: str = "coefficients", *, ax: Any = None) -> "Figure":
        """`"coefficients"` with their intervals, or the `"selection"`."""
        from bayes_aplm.plots import _many

        if choice("kind of plot", kind, ("coefficients", "selection")) == "selection":
            return _many.selection(self.selection.loc[self._shown(self.selection)], ax)
        tables = {name: self._of(name) for name in self.selection}
        return _many.coefficients(
            tables, list(self._intervals().index), self._scales, self.level, ax
        )

    def to_latex(self, table: str = "selection") -> str:
        """A `tabular` of the `"selection"`, the `"estimates"` or the `"agreement"`."""
        tables = {
            "selection": lambda: self._verdicts().loc[self._shown(self.selection)],
            "estimates": self._intervals,
            "agreement": lambda: self.agreement,
        }
        return latex_table(tables[choice("table", table, tables)]())

    def _of(self, method: str) -> pd.DataFrame:
        own = self.estimates[self.estimates.index.isin([method], "method")]
        return around_estimates(own.droplevel("method"))

    def _verdicts(self) -> pd.DataFrame:
        return self.selection.astype(object).mask(self._kept, "kept")

    def _intervals(self) -> pd.DataFrame:
        tables = {name: self._of(name) for name in self.selection}
        cells = pd.DataFrame({k: pd.Series(interval_text(v), v.index) for k, v in tables.items()})
        order = self.estimates.index.unique("term")
        chosen = self.estimates["selected"].unstack("method", fill_value=False).loc[order]
        return cells.loc[self._shown(chosen)]

    @staticmethod
    def _shown(chosen: pd.DataFrame) -> pd.Index:
        """All the rows, or if they are many, those that some method selects."""
        return chosen.index[chosen.any(axis=1) | (len(chosen) <= _MOST_ROWS)]

    @cached_property
    def _compared(self) -> pd.Index:
        """The columns whose intervals every pair is compared on."""
        lower = self.estimates["lower"].unstack("method").dropna(axis=1, how="all")
        some = self.estimates["selected"].groupby(level="term").any()
        return lower.index[some[lower.index] & lower.notna().all(axis=1)]

    def _agreement(self, method: str, other: str) -> dict[str, float]:
        counted = self.selection[~(self._kept[method] & self._kept[other])]
        found = selection_agreement(counted[method].to_numpy(), counted[other].to_numpy())
        first, second = (self._of(name).reindex(self._compared) for name in (method, other))
        shared = overlap(*(own[["lower", "upper"]].to_numpy() for own in (first, second)))
        measures = {name: found[name] for name in ("share", "jaccard", "kappa")}
        return measures | {"overlap": pd.Series(shared).mean()}


def compare_many(results: Mapping[str, Any], level: float = LEVEL) -> Comparisons:
    """How far several analyses of one data set agree. With several priors, it is a sensitivity
    analysis.

    Each of the named `results` is a fit, a posterior, or a table by term with `estimate` and any of
    `se, lower, upper, selected`. If any result selects whole terms, formula terms are compared.
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise APLMError('compare_many takes two or more results by name, as {"SCAD": fit, ...}.')
    if len(named := {str(name): given for name, given in results.items()}) < len(results):
        raise APLMError("Two of the results have names that read alike. Rename one.")
    results, level, sides = named, coverage(level), dict[str, Evidence]()
    for name, given in results.items():
        if isinstance(given, Result):
            sides[name] = Evidence(given)
        elif not is_table(given):
            raise APLMError(
                f"{name!r} must be a fit, a posterior or a table, not {type(given).__name__}."
            )
    for first, second in combinations(sides.values(), 2):
        require_same_data(first, second)
    known = [side.columns for side in sides.values() if len(side.columns)]
    columns = pd.concat(known) if known else pd.DataFrame(columns=["term", "sd"])
    columns = columns[~columns.index.duplicated()]
    tables = {
        name: sides[name]
        .result.coefficients(level)
        .loc[sides[name].columns.index]
        .filter(items=[*ESTIMATES, "selected", "debiased"])
        if name in sides
        else _outside(name, given, columns.index, level)
        for name, given in results.items()
    }
    whole, verdicts = any(side.whole for side in sides.values()), dict[str, pd.DataFrame]()
    for name, table in tables.items():
        if name in sides and whole:
            verdicts[name] = sides[name].result.selection
        elif name in sides:
            verdicts[name] = table.assign(kept=sides[name].kept_columns)
        else:
            owners = columns["term"][table.index] if whole else table.index
            verdicts[name] = (
                table[["selected"]].groupby(owners, sort=False).any().assign(kept=False)
            )
    judged = _judged_terms(verdicts, sides if whole and len(sides) < len(tables) else {})
    selection, kept = (
        pd.DataFrame(
            {k: own[flag].reindex(judged, fill_value=False) for k, own in verdicts.items()}
        )
        for flag in ("selected", "kept")
    )
    estimates = pd.concat(tables, names=["method", "term"])
    name = next((side.sd_label for side in sides.values()), "")
    return Comparisons(selection, estimates, level, kept, columns["sd"].astype(float).rename(name))


def _outside(name: str, table: Any, known: pd.Index, level: float) -> pd.DataFrame:
    try:
        return read_table(table, list(known) or None, level)[[*ESTIMATES, "selected"]]
    except DataError as error:
        raise DataError(f"{name!r}: {error}") from None


def _judged_terms(verdicts: dict[str, pd.DataFrame], linear: dict[str, Evidence]) -> pd.Index:
    """Every method's terms, less the smooths of the results in `linear`: a table has none."""
    smooths = {label for side in linear.values() for label in side.smooths["label"]}
    terms = dict.fromkeys(term for own in verdicts.values() for term in own.index)
    return pd.Index([term for term in terms if term not in smooths], name="term")
