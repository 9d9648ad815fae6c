"""The columns that name the subjects, and signs that they name them wrongly."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Ints
from bayes_aplm.design.table._clusters import Clusters
from bayes_aplm.design.table._columns import get_series
from bayes_aplm.design.table._labels import refuse_blanks, refuse_cases, unified
from bayes_aplm.errors import DataError

Key: TypeAlias = str | tuple[str, ...]
"""One column, or several that name a subject together."""


def read_key(cluster: Any) -> Key:
    """The argument `cluster`."""
    if not isinstance(cluster, list | tuple):
        return cluster
    if not cluster or not all(isinstance(name, str) for name in cluster):
        raise DataError(f"cluster must be a column's name or a list of names, not {cluster!r}.")
    names = tuple(dict.fromkeys(cluster))
    return names if len(names) > 1 else names[0]


def key_columns(key: Key) -> tuple[str, ...]:
    return key if isinstance(key, tuple) else (key,)


def number_subjects(key: Key, *frames: pd.DataFrame) -> tuple[Ints, pd.Index]:
    """The cluster of each row of the frames in turn, −1 if missing, and the ids in sorted order."""
    parts = [_number([get_series(frame, name) for frame in frames]) for name in key_columns(key)]
    if len(parts) == 1:
        return parts[0]
    stacked = np.column_stack([codes for codes, _ in parts])
    known, codes = (stacked >= 0).all(axis=1), np.full(len(stacked), -1)
    distinct, codes[known] = np.unique(stacked[known], axis=0, return_inverse=True)
    return codes, pd.MultiIndex([labels for _, labels in parts], list(distinct.T), names=key)


def _number(pieces: Sequence[pd.Series]) -> tuple[Ints, pd.Index]:
    """Types are inferred once missing values are out of the way, which would make floats."""
    ids = pieces[0]
    if len(pieces) > 1 or isinstance(ids.dtype, pd.CategoricalDtype):
        ids = pd.concat([_as_objects(piece) for piece in pieces], ignore_index=True)
    codes, labels = pd.factorize(ids, sort=True)
    if any(isinstance(label, str) for label in labels[-1:]):  # text is sorted last
        places, labels = pd.factorize(
            pd.Index(unified(labels.tolist()), tupleize_cols=False), sort=True
        )
        codes = np.append(places, -1)[codes]
    return codes.astype(np.int64), pd.Index(labels).infer_objects()


def _as_objects(ids: pd.Series) -> pd.Series:
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.cat.rename_categories(ids.cat.categories.astype(object))
    return ids.astype(object)


def require_clear_ids(key: Key, frame: pd.DataFrame, labels: pd.Index) -> None:
    """Refuse ids that may be blank or misspelt, or that floating point may have merged."""
    for name, level in zip(key_columns(key), getattr(labels, "levels", [labels]), strict=True):
        if types.is_float_dtype(level) and np.spacing(np.abs(level.to_numpy()).max(initial=0)) > 1:
            raise DataError(
                f"The ids in {name!r} are too large for floating point, so different subjects may "
                "have merged. Read the file again with dtype=str for that column. If you know "
                "that none has, convert it with .astype(str)."
            )
        if not (types.is_numeric_dtype(level) or get_series(frame, name).dtype == "category"):
            refuse_blanks(name, level)
            refuse_cases(name, level)


def check_shared_ids(key: Key, frame: pd.DataFrame, source: Ints, clusters: Clusters) -> list[Note]:
    """Refuse ids that repeat their visit times, if other columns split them into subjects.

    If each of those subjects has a value of their own, the ids are of larger units. Errors then
    hold, so that gets only a note.
    """
    repeats = clusters.follows & (clusters.gaps(clusters.time) == 0)
    suspect = (5 * clusters.sums(1.0 * repeats) >= clusters.sizes)[clusters.membership]
    if (total := repeats[suspect].sum()) < 3:
        return []
    rows = pd.DataFrame({"id": clusters.membership[suspect], "time": clusters.time[suspect]})
    subjects = rows.groupby(["id", "time"]).size().groupby("id").max().sum()
    candidates = {}
    for k, name in enumerate(frame.columns):
        try:
            candidates[str(name)] = pd.factorize(frame.iloc[source[suspect], k])[0]
        except (TypeError, NotImplementedError):  # cells such as lists tell nobody apart
            continue
    candidates = {name: own for name, own in candidates.items() if name not in key_columns(key)}
    found, left = [], total
    while 10 * left > total:
        scores = []
        for name, codes in candidates.items():
            split = rows.assign(further=codes)
            if len(split.drop(columns="time").drop_duplicates()) <= 1.2 * subjects:
                scores.append((split.duplicated().sum(), codes.max(), name))
        if not scores or min(scores)[0] >= left:
            return []
        left, _, name = min(scores)
        found.append(name)
        rows[f"by {name}"] = candidates.pop(name)
    ids, unit = clusters.labels[rows["id"].unique()], " and ".join(key_columns(key))
    apart, within = " and ".join(found), found[0] if len(found) == 1 else found
    if rows.groupby([f"by {name}" for name in found])["id"].nunique().max() == 1:
        finding = f"Each {unit} holds several of {apart}, and is treated as one subject."
        remedy = f"To model both, pass cluster={within!r} and nested_in={key_columns(key)[0]!r}."
        return [Note("inner_subjects", finding, remedy, terms=tuple(found))]
    raise DataError(
        f"{len(ids):,} id(s), such as {listing(ids[:3])}, have several rows at one time, which "
        f"{listing(found)} tells apart. If the ids start again, for different subjects, pass "
        f"cluster={[*found, *key_columns(key)]}. If each {apart} lies within one {unit}, as in a "
        f"crossover, pass cluster={within!r} and nested_in={key_columns(key)[0]!r}, or "
        f"leave out time=. If the rows are stacked imputations, pass a list with a table for each "
        f"{apart}."
    )
