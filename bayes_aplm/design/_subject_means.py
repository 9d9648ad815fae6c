"""`subject_mean(x)`: each subject's mean of a number, or of a factor's dummies.

The means become columns of their own, named after the call. So they stay as they are when `at`
or an effect moves x, and the effect of x is the one within subjects.
"""

import ast
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design._design import Design
from bayes_aplm.design.formula._encoder import Encoder
from bayes_aplm.design.formula._expressions import (
    SUBJECT_MEAN,
    Coded,
    column_names,
    dotted_name,
    evaluate,
    mean_columns,
    parse,
)
from bayes_aplm.design.table._clusters import Clusters
from bayes_aplm.design.table._columns import (
    Values,
    as_numbers,
    is_factor,
    read_columns,
    require_finite,
    require_unit,
)
from bayes_aplm.design.table._subjects import number_subjects
from bayes_aplm.errors import DataError, FormulaError


def learn_subject_means(
    encoder: Encoder, values: Mapping[str, Values], clusters: Clusters, index: pd.Index
) -> dict[str, Floats]:
    """The columns for the rows used. The encoder learns their names, and each factor's levels."""
    trees = (parse(v.expression) for v in encoder.terms.variables if not v.is_column)
    calls = {
        ast.unparse(node): node
        for tree in trees
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and dotted_name(node.func) == SUBJECT_MEAN
    }
    found: dict[str, Floats] = {}
    for text, call in calls.items():
        if len(call.args) != 1 or call.keywords:
            raise FormulaError(f"{text} takes one column, as in {SUBJECT_MEAN}(x).")
        value = _argument(encoder, text, values)
        factor = isinstance(value, pd.Categorical)
        encoder.averaged[text] = (
            value.remove_unused_categories().categories.tolist() if factor else []
        )
        columns = _columns(encoder, text, value, index)
        if not columns or clusters.constant(np.column_stack(list(columns.values()))).all():
            raise DataError(
                f"{ast.unparse(call.args[0])!r} never changes within a subject, so it is its own "
                f"subject mean, and has no effect within subjects. Remove {text}."
            )
        found |= {name: _means(own, clusters.membership) for name, own in columns.items()}
    encoder.units.update(dict.fromkeys(found, ""))
    return found


def averaged_values(
    encoder: Encoder, values: Mapping[str, Values], index: pd.Index
) -> dict[str, Floats]:
    """For each of those columns, the rows' own values of which it is the subjects' mean."""
    found: dict[str, Floats] = {}
    for text in encoder.averaged:
        found |= _columns(encoder, text, _argument(encoder, text, values), index)
    return found


def subject_means(
    encoder: Encoder, values: Mapping[str, Values], clusters: Clusters, index: pd.Index
) -> dict[str, Floats]:
    """The columns that the encoder has learnt, for other values in the rows used."""
    own = averaged_values(encoder, values, index)
    return {name: _means(column, clusters.membership) for name, column in own.items()}


def with_subject_means(design: Design, *frames: pd.DataFrame) -> Sequence[pd.DataFrame]:
    """The frames with those columns, from each subject's rows in all of them.

    Frames that already have the columns are left as they are.
    """
    encoder = design.encoder
    names = [name for text in encoder.averaged for name in mean_columns(parse(text), encoder.units)]
    if all(name in frame.columns for frame in frames for name in names):
        return frames
    try:
        codes, labels = number_subjects(design.cluster, *frames)
    except DataError as error:
        raise DataError(
            f"{listing(encoder.averaged)} needs each subject's id and all their rows, or else the "
            f"column(s) {listing(names)}. {error}"
        ) from None
    given, found = [name for name in encoder.units if name not in names], dict[str, Floats]()
    for text in encoder.averaged:
        sources = list(dict.fromkeys(column_names(parse(text), given)))
        both = pd.concat([_read(encoder, text, sources, frame) for frame in frames])
        found |= {str(name): _means(own.to_numpy(), codes) for name, own in both.items()}
    ends = np.cumsum([0, *map(len, frames)])
    _require_all_rows(design, codes, labels, names)
    return [
        frame.assign(**{name: own[first:last] for name, own in found.items()})
        for frame, first, last in zip(frames, ends, ends[1:], strict=False)
    ]


def _read(encoder: Encoder, text: str, sources: list[str], frame: pd.DataFrame) -> pd.DataFrame:
    """What is averaged, by position in the frame; NaN where a source is missing."""
    columns = read_columns(frame, sources)
    for name, column in columns.items():
        if not is_factor(column.values):
            require_unit(name, column, encoder.units[name])
    at = np.flatnonzero(~np.any([column.missing() for column in columns.values()], axis=0))
    value = _argument(encoder, text, {name: column.take(at) for name, column in columns.items()})
    return pd.DataFrame(_columns(encoder, text, value, frame.index[at]), at).reindex(
        range(len(frame))
    )


def _argument(encoder: Encoder, text: str, values: Mapping[str, Values]) -> Any:
    """An array, or a `pd.Categorical`."""
    call = parse(text)
    assert isinstance(call, ast.Call)
    value = evaluate(ast.unparse(call.args[0]), values, encoder.state)
    if isinstance(value, Coded):
        return pd.Categorical(value.values)
    if isinstance(value, dict) or np.ndim(value) != 1:
        raise FormulaError(f"{text} needs one number or one level for each row.")
    return value.array if is_factor(value) else np.asarray(as_numbers(value), dtype=np.float64)


def _columns(encoder: Encoder, text: str, value: Any, index: pd.Index) -> dict[str, Floats]:
    if not (levels := encoder.averaged[text]):
        require_finite(text, numbers := np.asarray(value, dtype=np.float64), index)
        return {text: numbers}
    own = np.asarray(value, dtype=object)
    if unseen := set(own) - set(levels):
        raise DataError(f"{text} has levels that the model does not know: {listing(unseen)}.")
    shown = (f"{level:.12g}" if isinstance(level, float) else level for level in levels[1:])
    return {
        f"{text}[T.{name}]": 1.0 * (own == k) for name, k in zip(shown, levels[1:], strict=True)
    }


def _means(values: Floats, codes: Ints) -> Floats:
    """NaN for a row that has no subject."""
    means = pd.Series(values).groupby(codes).transform("mean").to_numpy()
    return np.where(codes >= 0, means, np.nan)


def _require_all_rows(design: Design, codes: Ints, labels: pd.Index, names: list[str]) -> None:
    """Refuse subjects with fewer rows than in the fit, and new ones with a single row."""
    sizes, expected = np.bincount(codes[codes >= 0], minlength=len(labels)), np.full(len(labels), 2)
    if design.stored_rows is not None:
        fitted = design.rows.clusters
        place = fitted.labels.get_indexer(labels)
        expected = np.where(place >= 0, fitted.sizes[place], 2)
    if (few := (sizes > 0) & (sizes < expected)).any():
        raise DataError(
            f"{listing(design.encoder.averaged)} is found from the rows given. For {few.sum():,} "
            f"subject(s), such as {listing(labels[few][:3])}, that is one row, or fewer than the "
            "fit had. Pass all of each subject's rows, in data or in history. Or give the means "
            f"that you intend, in the column(s) {listing(names)}."
        )
