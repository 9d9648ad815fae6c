"""Results as JSON and arrays, and back. Decoding builds plain data and the stored dataclasses."""

import dataclasses
import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm._notes import warn
from bayes_aplm._stored import CLASSES
from bayes_aplm.errors import DataWarning, StorageError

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
    if dataclasses.is_dataclass(value) and CLASSES.get(type(value).__name__) is type(value):
        fields = {f.name: encode(getattr(value, f.name), arrays) for f in dataclasses.fields(value)}
        return {"class": type(value).__name__, "fields": fields}
    return _encode_label(value)


def _encode_index(index: pd.Index, arrays: dict[str, Any]) -> Any:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [encode(index.get_level_values(k), arrays) for k in range(index.nlevels)]}
    numeric = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufb"
    labels = index.to_numpy() if numeric else index.tolist()
    zone = getattr(index, "tz", None)
    return {
        "index": encode(labels, arrays),
        "name": encode(index.name, arrays),
        "dtype": str(index.dtype)
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
        else None,
        "zoned": zone is not None,
    }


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
    warn(f"Labels of type {type(value).__name__} are saved as text.", DataWarning)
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
        case {"index": labels, "name": name, "dtype": dtype, "zoned": zoned}:
            values = (
                pd.to_datetime(decode(labels, arrays), utc=True)
                if zoned
                else decode(labels, arrays)
            )
            index = pd.Index(values, name=decode(name, arrays), tupleize_cols=False)
            return index if dtype is None else index.astype(dtype)
        case {"class": name, "fields": fields}:
            return CLASSES[name](**{key: decode(item, arrays) for key, item in fields.items()})
        case {"kind": kind, "text": text}:
            return _FROM_TEXT[kind](*text)
        case dict():
            raise ValueError(f"unknown entry with keys {sorted(node)}")
    return node
