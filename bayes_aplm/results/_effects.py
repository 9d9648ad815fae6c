"""The arguments of `means` and `effects`, as labelled estimands, and their tables."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import as_list, listing, unknown
from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._notes import collecting, warn
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._estimands import Estimand
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._predictors import Predictors, as_values
from bayes_aplm.design.table._columns import Values, read_points
from bayes_aplm.errors import APLMError, DataError, DataWarning
from bayes_aplm.results._averages import Averages, Table
from bayes_aplm.results._report import Section

ESTIMATES = ["estimate", "se", "lower", "upper"]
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
        return np.isfinite(self.estimand.rows).all(axis=1)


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


def ask_means(expansion: Expansion, at: Any, data: Any) -> Question:
    averages = Averages(expansion, data)
    labels, grid = _read_grid(averages, at)
    rows = averages.means(grid, len(labels))
    return _checked(Question(labels, expansion.contrast(rows, expansion.design.family.centre)))


def ask_effects(expansion: Expansion, variables: Any, at: Any, between: Any, data: Any) -> Question:
    averages = Averages(expansion, data)
    predictors, (settings, grid) = averages.predictors, _read_grid(averages, at)
    if variables is None:
        if between is not None:
            raise APLMError(
                'between needs the variable that it is for, as in effects("dose", ...).'
            )
        names = [name for name in predictors.readers if name not in grid]
    else:
        names = list(map(predictors.named, as_list(variables)))
    rows, contrasts, rough = [], [np.empty((0, expansion.width))], []
    for name in dict.fromkeys(names):
        found = _effects_of(averages, name, between, grid, len(settings))
        if not found:
            rough.append(name)
        rows += [(name, label) for label in found]
        contrasts += found.values()
    if rough:
        text = (
            f"The formula gives {listing(rough)} a jump or an infinite slope, so there is no "
            f"average slope. Ask for a change, as in effects({rough[0]!r}, between=(a, b))."
        )
        if variables is not None:
            raise APLMError(text)
        warn(text, DataWarning)
    labels = pd.DataFrame(rows, columns=["variable", "contrast"]).merge(settings, how="cross")
    return _checked(Question(labels, expansion.contrast(np.concatenate(contrasts))))


def _effects_of(
    averages: Averages, name: str, between: Any, grid: Table, size: int
) -> dict[str, Floats]:
    """Contrasts (size, width) by label."""
    if (compared := averages.predictors.levels(name) if between is None else between) is None:
        slopes = averages.slopes(name, grid, size)
        return {} if slopes is None else {"slope": slopes}
    if between is not None and (isinstance(between, str) or np.shape(between) != (2,)):
        raise APLMError(f"between must be a pair (from, to), not {between!r}.")
    if name in grid:
        raise APLMError(f"{name!r} cannot be both compared and held by at. Remove it from at.")
    shown, values = _read_values(averages.predictors, name, compared)
    if len(set(shown)) < len(shown):
        raise APLMError(f"between needs two different values, not {between!r}.")
    texts = [f"{value:.12g}" if isinstance(value, float) else str(value) for value in shown]
    labels = (f"{text} - {texts[0]}" for text in texts[1:])
    return dict(zip(labels, averages.changes(name, values, grid, size), strict=True))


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
