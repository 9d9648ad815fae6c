"""The Multicenter AIDS Cohort Study's CD4 counts, which are fetched and not shipped."""

import hashlib
import os
import warnings
from pathlib import Path

import pandas as pd

from bayes_aplm.errors import DataError

_FILE = "aids.rda"
_URL = "https://raw.githubusercontent.com/cran/jmcm/466b403c741394ea5733d3e4e4b34f7bd5661355/data/aids.rda"
_SHA256 = "7775a8e1651d8a3850ef2362d98fc21646dfebdb244d8b8cf82c0aea2a523129"


def load_cd4(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """2,376 CD4 counts of 369 men (Zeger and Diggle 1994), from the R package jmcm.

    `aids.rda` is read from `path` (the file or its folder), else from the folder named by the
    environment variable `BAYES_APLM_DATA`, else from your cache, where it is downloaded once.

    The columns are `id`; `year` since seroconversion; `cd4`, the cell count; `age` at
    seroconversion, centred; `smoke`, packs a day; `drug`, recreational use; `sexp`, the number of
    sexual partners; and `cesd`, a centred depression score.
    """
    import rdata

    given = path if path is not None else os.environ.get("BAYES_APLM_DATA") or None
    file = _download() if given is None else Path(given).expanduser()
    file = file / _FILE if file.is_dir() else file
    if not file.is_file():
        raise DataError(f"There is no file {str(file)!r}. Download {_URL} and put it there.")
    if hashlib.sha256(file.read_bytes()).hexdigest() != _SHA256:
        raise DataError(f"{str(file)!r} is not the expected file. Replace it with {_URL}.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unknown encoding")
        raw = rdata.read_rda(file)["aids"].reset_index(drop=True).astype(float)
    return pd.DataFrame(
        {
            "id": raw["id"].astype(int),
            "year": raw["time"],
            "cd4": raw["cd4"],
            "age": raw["age"],
            "smoke": raw["packs"],
            "drug": raw["drugs"],
            "sexp": raw["sex"] + 5,  # the file stores the count centred
            "cesd": raw["cesd"],
        }
    )


def _download() -> Path:
    import pooch

    cache = pooch.os_cache("bayes_aplm")
    try:
        return Path(pooch.retrieve(_URL, f"sha256:{_SHA256}", _FILE, cache))
    except (OSError, ValueError) as error:
        raise DataError(
            f"Cannot download the CD4 data ({type(error).__name__}). Fetch {_URL} by other means "
            f"and put it in {str(cache)!r}, or in a folder named by BAYES_APLM_DATA."
        ) from error
