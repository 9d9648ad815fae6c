"""Results as JSON and arrays, and back. Decoding builds plain data and the stored dataclasses."""

import dataclasses
import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._notes import Note, announce
from bayes_aplm.errors import APLMWarning, ConvergenceWarning, DataWarning, StorageError
from bayes_aplm.storage._tags import CLASSES, TAGS, saved_fields, stored
from bayes_aplm.storage._zones import encode_zone, in_zone

stored("note")(Note)
_FROM_TEXT: dict[str, Callable[..., Any]] = {
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
    "period": pd.Period,
    "date": datetime.date.fromisoformat,
}


def encode(value: Any, arrays: dict[str, Any]) -> Any:
    """`value` as JSON data. Its numeric arrays are added to `arrays`."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value), arrays)}
    if isinstance(value, dict):
        return {"dict": [encode(list(pair), arrays) for pair in value.items()]}
    if isinstance(value, np.ndarray):
        description = {"dtype": value.dtype.name, "shape": list(value.shape)}
        if value.size <= 8:  # netCDF has no empty or scalar dimensions
            return {"values": value.ravel().tolist(), **description}
        name = f"array_{len(arrays)}"
        arrays[name] = value.astype(np.int8) if value.dtype == np.bool_ else value
        return {"array": name, **description}
    if isinstance(value, pd.Index):
        return _encode_index(value, arrays)
    if isinstance(value, type) and issubclass(value, APLMWarning):
        return {"warning": value.__name__}
    if type(value) in TAGS:
        fields = saved_fields(type(value)).items()
        saved = {key: encode(getattr(value, field.name), arrays) for key, field in fields}
        return {"tag": TAGS[type(value)], "fields": saved}
    if hasattr(value, "_without_code"):  # a user's own class
        return encode(value._without_code(), arrays)
    return _encode_label(value)


def _encode_index(index: pd.Index, arrays: dict[str, Any]) -> Any:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [encode(index.get_level_values(k), arrays) for k in range(index.nlevels)]}
    zone = {}
    if getattr(index, "tz", None) is not None:
        zone, index = {"zone": encode_zone(index.tz)}, index.tz_convert("UTC")
    numeric = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufb"
    timed = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return {
        "index": encode(index.to_numpy() if numeric else index.tolist(), arrays),
        "name": encode(index.name, arrays),
        "dtype": str(index.dtype) if timed else None,
    } | zone


def _encode_label(value: Any) -> Any:
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, datetime.datetime):
        return {"kind": "timestamp", "text": [value.isoformat()]}
    if isinstance(value, datetime.date):
        return {"kind": "date", "text": [value.isoformat()]}
    if isinstance(value, datetime.timedelta):
        return {"kind": "timedelta", "text": [str(pd.Timedelta(value))]}
    if isinstance(value, pd.Period):
        return {"kind": "period", "text": [str(value), value.freqstr]}
    if dataclasses.is_dataclass(value):
        raise StorageError(f"A {type(value).__name__} is not one of the package's own classes.")
    finding = f"Labels of type {type(value).__name__} are saved as text."
    announce([Note("labels_saved_as_text", finding)])
    return str(value)


def decode(node: Any, arrays: dict[str, Any]) -> Any:
    """The inverse of `encode`."""
    match node:
        case list():
            return [decode(item, arrays) for item in node]
        case {"tuple": items}:
            return tuple(decode(items, arrays))
        case {"dict": pairs}:
            return dict(decode(pairs, arrays))
        case {"values": values, "dtype": dtype, "shape": shape}:
            return np.array(values, dtype=dtype).reshape(shape)
        case {"array": name, "dtype": dtype}:
            return np.asarray(arrays[name], dtype=dtype)
        case {"levels": levels}:
            return pd.MultiIndex.from_arrays(decode(levels, arrays))
        case {"index": labels, "name": name, "dtype": dtype, "zone": zone}:
            times = pd.to_datetime(decode(labels, arrays), utc=True).astype(dtype)
            return in_zone(times, zone).rename(decode(name, arrays))
        case {"index": labels, "name": name, "dtype": dtype}:
            index = pd.Index(decode(labels, arrays), name=decode(name, arrays), tupleize_cols=False)
            return index if dtype is None else index.astype(dtype)
        case {"warning": name}:
            return {kind.__name__: kind for kind in (DataWarning, ConvergenceWarning)}[name]
        case {"tag": tag, "fields": fields}:
            return _build(tag, {key: decode(item, arrays) for key, item in fields.items()})
        case {"kind": kind, "text": text}:
            return _FROM_TEXT[kind](*text)
        case dict():
            raise ValueError(f"unknown entry with keys {sorted(node)}")
    return node


def _build(tag: str, values: dict[str, Any]) -> Any:
    """The object of a tag. A field that its class lacks is never dropped."""
    fields = saved_fields(CLASSES[tag]) if tag in CLASSES else None
    if fields is None or not values.keys() <= fields.keys():
        what = tag if fields is None else f"{tag}.{min(values.keys() - fields.keys())}"
        raise StorageError(
            f"The file holds {what!r}, which comes from a newer bayes_aplm. Upgrade bayes_aplm."
        )
    return CLASSES[tag](**{fields[key].name: value for key, value in values.items()})
