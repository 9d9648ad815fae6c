"""The arguments of `means` and `effects`, as labelled contrasts, and their tables."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing, unknown
from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._notes import collecting, warn
from bayes_aplm.core._types import Floats
from bayes_aplm.design._columns import Values, read_points
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._predictors import Predictors, as_values
from bayes_aplm.errors import APLMError, DataError, DataWarning
from bayes_aplm.results._averages import Averages, Table
from bayes_aplm.results._report import Section

ESTIMATES = ["estimate", "se", "lower", "upper"]
_RESERVED = ["variable", "contrast", *ESTIMATES, "df", "p_value"]


class Inference(Protocol):
    """What means and effects are taken from: a posterior, or a fit's unpenalised model."""

    @property
    def expansion(self) -> Expansion: ...

    def infer(self, contrasts: Floats, level: float, simultaneous: bool) -> pd.DataFrame:
        """Standardised `estimate, se, lower, upper`, and any further columns."""


class Question(NamedTuple):
    """Quantities offset + y_scale·Lc, with a row of labels for each."""

    labels: pd.DataFrame
    contrasts: Floats
    offset: Any = 0.0


def answer(source: Inference, question: Question, level: float, simultaneous: bool) -> pd.DataFrame:
    """The labels beside the estimates, in the data's units."""
    labels, contrasts, offset = question
    known = np.isfinite(contrasts).all(axis=1)
    table = source.infer(contrasts[known], level, simultaneous).set_axis(labels.index[known])
    table[ESTIMATES] *= source.expansion.design.scaling.y_scale
    table[["estimate", "lower", "upper"]] += offset
    return labels.join(table)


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
    contrasts = averages.means(grid, len(labels))
    return _checked(Question(labels, contrasts, expansion.design.scaling.y_center))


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
        many = isinstance(variables, Iterable) and not isinstance(variables, str)
        names = list(map(predictors.named, variables if many else [variables]))
    rows, contrasts, rough = [], [np.empty((0, expansion.width))], []
    for name in dict.fromkeys(names):
        found = _effects_of(averages, name, between, grid, len(settings))
        rough += [name] * (not found)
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
    return _checked(Question(labels, np.concatenate(contrasts)))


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
    shown = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not shown:
        raise APLMError(f"at gives no value for {name!r}.")
    if (levels := predictors.levels(name)) is None:
        return shown, read_points(name, shown, predictors.encoder.units[name])
    for value in shown:
        if value not in levels:
            raise DataError(unknown(f"level of {name}", value, list(map(str, levels))))
    return shown, as_values(name, levels, [levels.index(value) for value in shown])


def _checked(question: Question) -> Question:
    if (hollow := ~np.isfinite(question.contrasts).all(axis=1)).any():
        text = (
            f"{hollow.sum():,} row(s) are NaN: they involve a combination of "
            "levels that the data lack. Fix the other factor with at=, or merge levels."
        )
        warn(text, DataWarning)
    return question
