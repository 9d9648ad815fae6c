"""The arguments of `means` and `effects`, as labelled estimands, and their tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import as_list, choice, coverage, flag, listing, unknown
from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._notes import Note, Noted
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._estimands import Difference, Estimand, Inverse, Ratio, Stacked
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._parts import Table
from bayes_aplm.design._predictors import Predictors, as_values
from bayes_aplm.design.table._columns import Values, read_points
from bayes_aplm.design.table._labels import spelling
from bayes_aplm.errors import APLMError, DataError
from bayes_aplm.response._links import IDENTITY, LOG, LOGIT, Link
from bayes_aplm.results._averages import Averages, Population, crossed
from bayes_aplm.results._contrasts import Effect
from bayes_aplm.results._nonlinear import NonlinearAverages

ESTIMATES = ["estimate", "se", "lower", "upper"]
MEASURES = {"difference": IDENTITY, "ratio": LOG, "odds_ratio": LOGIT}
"""The scale on which each takes a difference of adjusted means."""


class Inference(Protocol):
    """What means and effects are taken from: a posterior, or a fit's unpenalised model."""

    @property
    def expansion(self) -> Expansion: ...

    @property
    def estimate(self) -> Floats:
        """Of the standardised coefficients."""

    def infer(self, estimand: Estimand, level: float, simultaneous: bool) -> Noted:
        """`estimate, se, lower, upper`, and any further columns."""


class Question(NamedTuple):
    """An estimand, and what each of its quantities is: a setting of `means`, or an effect."""

    estimand: Estimand
    settings: pd.DataFrame
    notes: list[Note]
    effects: Sequence[Effect] = ()
    sampled: Callable[[Floats], Floats] | None = None
    """Of the coefficients: the variance that each quantity has from the sample of covariates."""

    @property
    def defined(self) -> Bools:
        return np.asarray(np.isfinite(self.estimand.rows).all(axis=1))


def answer(source: Inference, question: Question, level: float, simultaneous: bool) -> Noted:
    """The estimates, with a row of NaN for each quantity that the data do not define."""
    joint, known = flag("simultaneous", simultaneous), question.defined
    table, notes = source.infer(question.estimand[known], coverage(level), joint)
    table = table.set_axis(np.flatnonzero(known)).reindex(range(len(known)))
    if question.sampled is not None:
        table = _widened(table, question.sampled(source.estimate), question.estimand.linked[1])
    return Noted(table, [*question.notes, *notes])


def _widened(table: pd.DataFrame, variances: Floats, link: Link) -> pd.DataFrame:
    """Intervals with these variances added, which are on the scale of their link."""
    centre, se = link(table["estimate"].to_numpy()), table["se"].to_numpy()
    factors = np.sqrt(1 + variances * (link.slope(centre) / se) ** 2)
    limits = {
        end: link.inverse(centre + factors * (link(table[end].to_numpy()) - centre))
        for end in ("lower", "upper")
    }
    return table.assign(se=se * factors, **limits)


def not_shown(opening: str, error: APLMError) -> Note:
    """Why a report has no effects. An error may name rows."""
    finding = f"{opening} effects() gives the reason."
    return Note("not_shown", finding, category=None, named=f"{opening} {error}")


class Compared(NamedTuple):
    """The arguments of `effects` that say what is compared, and how."""

    between: Any = None
    change: Any = None
    pairs: str = "reference"
    measure: str = "difference"


def ask_means(
    expansion: Expansion, at: Any, population: Population, geometric: bool = False
) -> Question:
    averages, design = _averages(expansion, population, "difference"), expansion.design
    labels, grid = _read_grid(averages, at)
    for name in grid:
        averages.predictors.require_unabsorbed(name)
    averages = averages.where_shared(grid, grid)
    means = Inverse.of(averages.means(grid, len(labels)), design.family.link_function)
    if flag("geometric", geometric):
        if not (design.family.additive and design.encoder.terms.logs_response):
            raise APLMError("Geometric means need a Gaussian response that is written as log(y).")
        means = Ratio.of(means, LOG)
    sampled = None
    if design.schedule.sampling and population.data is None:
        rows = NonlinearAverages(expansion, population, design.family.link_function)
        sampled = partial(rows.where_shared(grid, grid).sampling_variance, grid, len(labels))
    return _checked(Question(means, labels, averages.notes, sampled=sampled))


def ask_effects(
    expansion: Expansion, variables: Any, at: Any, compared: Compared, population: Population
) -> Question:
    averages = _averages(expansion, population, compared.measure)
    return effects_among(averages, variables, at, compared)


def effects_among(averages: Averages, variables: Any, at: Any, compared: Compared) -> Question:
    predictors, (settings, grid) = averages.predictors, _read_grid(averages, at)
    choice("value of pairs", compared.pairs, ("reference", "all"))
    size, along, change = len(settings), "", None
    columns = {name: settings[name].tolist() for name in settings}
    held = [tuple((name, own[k]) for name, own in columns.items()) for k in range(size)]
    if compared.change is not None:
        change, ends = _read_change(predictors, compared.change, grid)
        along = change[0]
        grid, size = crossed(along, ends, grid, size), 2 * size
    rows, parts, rough, is_span = [], [], [], compared.between is not None
    for name in _read_variables(averages, variables, compared, grid, along):
        shared = averages.where_shared([name, *grid], [*grid, *([name] * is_span)])
        own, found = _effects_of(shared, name, compared, grid, size)
        if found is None:
            rough.append(name)
            continue
        if change:
            first, last = np.arange(len(found)).reshape(-1, 2, len(settings)).swapaxes(0, 1)
            found = Difference.of(found[last.ravel()], found[first.ravel()])
        rows += [replace(effect, held=at, change=change) for effect in own for at in held]
        parts.append(found)
    if rough:
        finding = (
            f"The formula gives {listing(rough)} a jump or an infinite slope, so there is no "
            "average slope."
        )
        remedy = f"Ask for a change, as in effects({rough[0]!r}, between=(a, b))."
        if variables is not None:
            raise APLMError(f"{finding} {remedy}")
        averages.notes.append(Note("no_slope", finding, remedy, terms=tuple(rough)))
    effects = Stacked.of(parts, averages.expansion.width)
    if compared.measure != "difference":
        effects = Ratio.of(effects, LOG)
    return _checked(Question(effects, settings, averages.notes, rows))


def _averages(expansion: Expansion, population: Population, measure: str) -> Averages:
    """What averages in this measure. For a log(y) response, a difference is already the log
    of a ratio of geometric means."""
    design, scale = expansion.design, MEASURES[choice("measure", measure, MEASURES)]
    if scale is LOGIT and not design.family.is_share:
        raise APLMError('An odds ratio needs family="binomial". Use measure="ratio".')
    if design.family.additive and (scale is IDENTITY or design.encoder.terms.logs_response):
        return Averages(expansion, population)
    return NonlinearAverages(expansion, population, scale)


def _read_variables(
    averages: Averages, variables: Any, compared: Compared, grid: Table, along: str
) -> list[str]:
    """The predictors that are asked about. By default these are all outside the grid, or for a
    change those whose effect the model lets change."""
    if variables is None and compared.between is not None:
        raise APLMError('between needs the variable that it is for, as in effects("dose", ...).')
    predictors = averages.predictors
    names = [name for name in predictors.explanatory if name not in grid]
    if variables is not None:
        names = list(dict.fromkeys(map(predictors.named, as_list(variables))))
    lost = [name for name in names if predictors.is_absorbed(name, along or name)]
    if lost and variables is not None:
        predictors.require_unabsorbed(lost[0])
    names = [name for name in names if name not in lost]
    if not along:
        return names
    steady = [name for name in names if name not in (along, *predictors.partners(along))]
    if steady and (variables is not None or steady == names):
        raise APLMError(
            f"No term holds both {along!r} and {listing(steady)}, so the model assumes that the "
            "effect does not change. Add their interaction to the formula, or leave out change=."
        )
    return [name for name in names if name not in steady]


def _read_change(
    predictors: Predictors, change: Any, grid: Table
) -> tuple[tuple[str, Any, Any], Values]:
    """The predictor with its two values as given, and those as the encoder reads them."""
    if not (isinstance(change, Mapping) and len(change) == 1):
        raise APLMError(
            f'change must be one column with a pair, as in {{"week": (0, 8)}}, not {change!r}.'
        )
    ((key, pair),) = change.items()
    if (name := predictors.named(key)) in grid:
        raise APLMError(f"{name!r} cannot be in both change and at. Remove it from at.")
    (first, last), values = _read_pair(predictors, name, pair, "change")
    return (name, first, last), values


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
) -> tuple[list[Effect], Estimand | None]:
    """A predictor's contrasts, and each of them at each setting."""
    predictors = averages.predictors
    slope = Effect(name, is_ratio=compared.measure != "difference")
    if compared.between is not None:
        shown, values = _read_pair(predictors, name, compared.between, "between")
    elif (levels := predictors.levels(name)) is not None:
        shown, values = _read_values(predictors, name, levels)
    else:
        return [slope], averages.slopes(name, grid, size)
    if name in grid:
        raise APLMError(f"{name!r} cannot be both compared and held by at. Remove it from at.")
    pairs = list(combinations(range(len(shown)), 2))
    pairs = pairs if compared.pairs == "all" else pairs[: len(shown) - 1]
    is_span = predictors.levels(name) is None
    effects = [replace(slope, pair=(shown[a], shown[b]), is_span=is_span) for a, b in pairs]
    return effects, averages.changes(name, values, pairs, grid, size)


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
    texts, codes = list(map(spelling, levels)), []
    for value in shown:
        if value not in levels and spelling(value) not in texts:
            raise DataError(unknown(f"level of {name}", value, texts))
        codes.append(levels.index(value) if value in levels else texts.index(spelling(value)))
    return shown, as_values(name, levels, codes)


def _checked(question: Question) -> Question:
    if (hollow := ~question.defined).any():
        finding = (
            f"{hollow.sum():,} row(s) are NaN: they involve a combination of levels that the data "
            "lack."
        )
        remedy = "Fix the other factor with at=, or merge levels."
        question.notes.append(Note("empty_cell", finding, remedy))
    return question
