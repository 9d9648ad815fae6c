"""The arguments of `means` and `effects`, as labelled estimands, and their tables."""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import as_list, choice, flag, listing, unknown
from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._notes import collecting, each_once, warn
from bayes_aplm.core._types import Bools
from bayes_aplm.design._estimands import Difference, Estimand, Inverse, Ratio, Stacked
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._predictors import Predictors, as_values
from bayes_aplm.design.table._columns import Values, read_points
from bayes_aplm.errors import APLMError, DataError, DataWarning
from bayes_aplm.response._families import Binomial
from bayes_aplm.response._links import IDENTITY, LOG, LOGIT
from bayes_aplm.results._averages import Averages, Over, Table, crossed
from bayes_aplm.results._nonlinear import NonlinearAverages
from bayes_aplm.results._report import Section

ESTIMATES = ["estimate", "se", "lower", "upper"]
WITHIN = ", within subjects"
MEASURES = {"difference": IDENTITY, "ratio": LOG, "odds_ratio": LOGIT}
"""The scale on which each takes a difference of adjusted means."""
_RESERVED = ["variable", "contrast", *ESTIMATES, "df", "p_value"]


class Inference(Protocol):
    """What means and effects are taken from: a posterior, or a fit's unpenalised model."""

    @property
    def expansion(self) -> Expansion: ...

    def infer(self, estimand: Estimand, level: float, simultaneous: bool) -> pd.DataFrame:
        """`estimate, se, lower, upper`, and any further columns."""


class Question(NamedTuple):
    """An estimand, with a row of labels for each of its quantities."""

    labels: pd.DataFrame
    estimand: Estimand

    @property
    def defined(self) -> Bools:
        return np.asarray(np.isfinite(self.estimand.rows).all(axis=1))


def answer(source: Inference, question: Question, level: float, simultaneous: bool) -> pd.DataFrame:
    """The labels beside the estimates."""
    (labels, estimand), known = question, question.defined
    table = source.infer(estimand[known], level, simultaneous)
    return labels.join(table.set_axis(labels.index[known]))


def effect_section(heading: str, table: Callable[[], pd.DataFrame], *lines: str) -> Section:
    """For a summary, which neither warns nor fails: it says why instead."""
    try:
        with collecting() as remarks:
            found = table()
    except APLMError as error:
        return Section(heading, None, [f"Not shown. {error}"])
    return Section(heading, found, [*lines, *dict.fromkeys(remarks)] if len(found) else [])


class Compared(NamedTuple):
    """The arguments of `effects` that say what is compared, and how."""

    between: Any = None
    change: Any = None
    pairs: str = "reference"
    measure: str = "difference"


@each_once()
def ask_means(expansion: Expansion, at: Any, over: Over, geometric: bool = False) -> Question:
    averages, design = _averages(expansion, over, "difference"), expansion.design
    labels, grid = _read_grid(averages, at)
    means = Inverse.of(averages.means(grid, len(labels)), design.family.link)
    if flag("geometric", geometric):
        if not (design.family.linear and design.encoder.terms.logs_response):
            raise APLMError("Geometric means need a Gaussian response that is written as log(y).")
        means = Ratio.of(means, LOG)
    return _checked(Question(labels, means))


@each_once()
def ask_effects(
    expansion: Expansion, variables: Any, at: Any, compared: Compared, over: Over
) -> Question:
    averages = _averages(expansion, over, compared.measure)
    return effects_among(averages, variables, at, compared)


def effects_among(averages: Averages, variables: Any, at: Any, compared: Compared) -> Question:
    predictors, (settings, grid) = averages.predictors, _read_grid(averages, at)
    choice("value of pairs", compared.pairs, ("reference", "all"))
    size, along, span = len(settings), "", ""
    if compared.change is not None:
        along, span, ends = _read_change(predictors, compared.change, grid)
        grid, size = crossed(along, ends, grid, size), 2 * size
    rows, parts, rough = [], [], []
    for name in _read_variables(predictors, variables, compared, grid, along):
        shown, found = _effects_of(averages, name, compared, grid, size)
        if found is None:
            rough.append(name)
            continue
        if along:
            first, last = np.arange(len(found)).reshape(-1, 2, len(settings)).swapaxes(0, 1)
            found = Difference.of(found[last.ravel()], found[first.ravel()])
        rows += [
            (name, label + span + WITHIN * predictors.within_subjects(name)) for label in shown
        ]
        parts.append(found)
    if rough:
        text = (
            f"The formula gives {listing(rough)} a jump or an infinite slope, so there is no "
            f"average slope. Ask for a change, as in effects({rough[0]!r}, between=(a, b))."
        )
        if variables is not None:
            raise APLMError(text)
        warn(text, DataWarning)
    labels = pd.DataFrame(rows, columns=["variable", "contrast"]).merge(settings, how="cross")
    effects = Stacked.of(parts, averages.expansion.width)
    if compared.measure != "difference":
        effects = Ratio.of(effects, LOG)
    return _checked(Question(labels, effects))


def value_text(value: Any) -> str:
    """A predictor's value in a label."""
    if isinstance(value, float):
        return f"{value:z.10g}"
    return str(value).removesuffix(" 00:00:00")


def _averages(expansion: Expansion, over: Over, measure: str) -> Averages:
    """For a log(y) response, a difference is already the log of a ratio of geometric means."""
    design, scale = expansion.design, MEASURES[choice("measure", measure, MEASURES)]
    if scale is LOGIT and not isinstance(design.family, Binomial):
        raise APLMError('An odds ratio needs family="binomial". Use measure="ratio".')
    if design.family.linear and (scale is IDENTITY or design.encoder.terms.logs_response):
        return Averages(expansion, over)
    return NonlinearAverages(expansion, over, scale)


def _read_variables(
    predictors: Predictors, variables: Any, compared: Compared, grid: Table, along: str
) -> list[str]:
    """By default all outside the grid; for a change, those whose effect the model lets change."""
    if variables is None and compared.between is not None:
        raise APLMError('between needs the variable that it is for, as in effects("dose", ...).')
    names = [name for name in predictors.explanatory if name not in grid]
    if variables is not None:
        names = list(dict.fromkeys(map(predictors.named, as_list(variables))))
    if not along:
        return names
    steady = [name for name in names if name not in (along, *predictors.partners(along))]
    text = (
        f"No term holds both {along!r} and {listing(steady)}, so the model assumes that the effect "
        "does not change. Add their interaction to the formula."
    )
    if variables is None and steady == names:
        raise APLMError(text)
    if variables is None:
        return [name for name in names if name not in steady]
    if steady:
        warn(text, DataWarning)
    return names


def _read_change(predictors: Predictors, change: Any, grid: Table) -> tuple[str, str, Values]:
    """The predictor, what it adds to a contrast's label, and its two values."""
    if not (isinstance(change, Mapping) and len(change) == 1):
        raise APLMError(
            f'change must be one column with a pair, as in {{"week": (0, 8)}}, not {change!r}.'
        )
    ((key, pair),) = change.items()
    if (name := predictors.named(key)) in grid:
        raise APLMError(f"{name!r} cannot be in both change and at. Remove it from at.")
    (first, last), values = _read_pair(predictors, name, pair, "change")
    return name, f", change from {name} {value_text(first)} to {value_text(last)}", values


def _read_pair(
    predictors: Predictors, name: str, pair: Any, argument: str
) -> tuple[list[Any], Values]:
    if isinstance(pair, str) or np.shape(pair) != (2,):
        raise APLMError(f"{argument} must be a pair (from, to), not {pair!r}.")
    shown, values = _read_values(predictors, name, pair)
    if len(pd.unique(values)) < 2:
        raise APLMError(f"{argument} needs two different values, not {pair!r}.")
    return shown, values


def _effects_of(
    averages: Averages, name: str, compared: Compared, grid: Table, size: int
) -> tuple[list[str], Estimand | None]:
    """The contrasts' labels, and each of them at each setting."""
    predictors, ratio = averages.predictors, compared.measure != "difference"
    if compared.between is not None:
        shown, values = _read_pair(predictors, name, compared.between, "between")
    elif (levels := predictors.levels(name)) is not None:
        shown, values = _read_values(predictors, name, levels)
    else:
        return ["per unit" if ratio else "slope"], averages.slopes(name, grid, size)
    if name in grid:
        raise APLMError(f"{name!r} cannot be both compared and held by at. Remove it from at.")
    pairs = list(combinations(range(len(shown)), 2))
    pairs = pairs if compared.pairs == "all" else pairs[: len(shown) - 1]
    texts = [f"{value:.12g}" if isinstance(value, float) else str(value) for value in shown]
    labels = [f"{texts[b]} {'/' if ratio else '-'} {texts[a]}" for a, b in pairs]
    return labels, averages.changes(name, values, pairs, grid, size)


def _read_grid(averages: Averages, at: Any) -> tuple[pd.DataFrame, Table]:
    """Every combination, the last column varying fastest: as given, and as the encoder reads it."""
    if not isinstance(at := {} if at is None else at, Mapping):
        raise APLMError(
            'at must be a dictionary of values by column, such as {"arm": ["placebo", "drug"], '
            f'"week": [4, 8]}}, not {type(at).__name__}.'
        )
    predictors = averages.predictors
    read = {
        (name := predictors.named(key)): _read_values(predictors, name, given)
        for key, given in at.items()
    }
    if taken := [name for name in read if name in _RESERVED]:
        raise APLMError(
            f"The table has a column {listing(taken)} of its own. Rename the predictor."
        )
    sizes = [len(shown) for shown, _ in read.values()]
    size = int(np.prod(sizes, dtype=float))
    require_memory("The combinations in at", size * averages.expansion.width, "Give fewer values.")
    places = dict(zip(read, np.indices(sizes).reshape(len(sizes), size), strict=True))
    labels = {name: pd.Series(read[name][0]).take(at).array for name, at in places.items()}
    grid = {name: read[name][1].take(at) for name, at in places.items()}
    return pd.DataFrame(labels, pd.RangeIndex(size)), grid


def _read_values(predictors: Predictors, name: str, given: Any) -> tuple[list[Any], Values]:
    shown = as_list(given)
    if not shown:
        raise APLMError(f"at gives no value for {name!r}.")
    if (levels := predictors.levels(name)) is None:
        return shown, read_points(name, shown, predictors.encoder.units[name])
    texts, codes = list(map(str, levels)), []
    for value in shown:
        if value not in levels and str(value) not in texts:
            raise DataError(unknown(f"level of {name}", value, texts))
        codes.append(levels.index(value) if value in levels else texts.index(str(value)))
    return shown, as_values(name, levels, codes)


def _checked(question: Question) -> Question:
    if (hollow := ~question.defined).any():
        text = (
            f"{hollow.sum():,} row(s) are NaN: they involve a combination of "
            "levels that the data lack. Fix the other factor with at=, or merge levels."
        )
        warn(text, DataWarning)
    return question
