"""One netCDF file for a result: its arrays as variables, and a JSON manifest that joins them."""

import hashlib
import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bayes_aplm._version import __version__
from bayes_aplm.errors import StorageError
from bayes_aplm.storage._atomic import replacing
from bayes_aplm.storage._codec import decode, encode
from bayes_aplm.storage._migrations import FORMAT_VERSION, migrate

_FORMAT = "bayes_aplm"


def _checksum(arrays: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def write(result: object, path: str | PathLike[str]) -> None:
    """Write a file that `load` opens, or raise and leave `path` as it was."""
    import h5netcdf

    arrays: dict[str, Any] = {}
    manifest = json.dumps(encode(result, arrays))
    try:
        decode(json.loads(manifest), arrays)
    except Exception as error:  # whatever `load` would meet
        raise StorageError(
            f"This result would not load again ({error}), so it was not saved. Give the data a "
            "plain index with reset_index(), and ids that are numbers or text."
        ) from error
    arrays["manifest"] = np.frombuffer(manifest.encode(), dtype=np.uint8)
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise StorageError(
            f"Cannot write {str(path)!r}: its folder does not exist. Create it first."
        )
    try:
        with replacing(target) as draft, h5netcdf.File(draft, "w") as file:
            file.attrs["format"], file.attrs["format_version"] = _FORMAT, FORMAT_VERSION
            file.attrs["written_by"], file.attrs["sha256"] = __version__, _checksum(arrays)
            for name, array in arrays.items():
                axes = tuple(f"size_{size}" for size in array.shape)
                for axis, size in zip(axes, array.shape, strict=True):
                    if axis not in file.dimensions:
                        file.dimensions[axis] = size
                file.create_variable(name, axes, array.dtype, data=array)
    except OSError as error:
        raise StorageError(f"Cannot write {str(path)!r}: {error}") from error


def read(path: str | PathLike[str]) -> Any:
    """The fit or posterior that `write` wrote."""
    import h5netcdf

    source, shown = Path(path).expanduser(), repr(str(path))
    if not source.is_file():
        raise StorageError(f"There is no file {shown}. Check the path.")
    try:
        with h5netcdf.File(source, "r") as file:
            if file.attrs.get("format") != _FORMAT:
                raise StorageError(
                    f"{shown} is not a bayes_aplm result. Load a file made by save()."
                )
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise StorageError(
                    f"{shown} has format version {version}, from a newer bayes_aplm; this one "
                    f"reads up to version {FORMAT_VERSION}. Upgrade bayes_aplm."
                )
            arrays = {name: np.asarray(variable[...]) for name, variable in file.variables.items()}
            if _checksum(arrays) != file.attrs["sha256"]:
                raise ValueError("its checksum does not match")
        manifest = migrate(json.loads(arrays["manifest"].tobytes()), version, arrays)
        result = decode(manifest, arrays)
        if manifest["tag"] not in ("fit", "posterior"):
            raise StorageError(f"{shown} holds no fit or posterior. Load a file made by save().")
        return result
    except StorageError:
        raise
    except Exception as error:  # HDF5 reports damage through many kinds of exception
        raise StorageError(
            f"{shown} is damaged, or is not a bayes_aplm result ({error}). "
            "Restore it from a copy, or save the result again."
        ) from error
