"""Subjects within outer units, such as patients within clinics."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._thresholds import FEW_OUTER_UNITS
from bayes_aplm.design.table._clusters import Clusters
from bayes_aplm.design.table._subjects import Key, key_columns
from bayes_aplm.errors import DataError


def nested_key(key: Key, nested_in: Any) -> Key:
    """The unit's column first, so that sorting by the key keeps each unit's rows together."""
    if nested_in is None:
        return key
    if not isinstance(nested_in, str):
        raise DataError(
            f"nested_in must be the name of one column, not {nested_in!r}. With several outer "
            "levels, give the outermost: robust errors allow for those within it."
        )
    if not (inner := [name for name in key_columns(key) if name != nested_in]):
        raise DataError(
            f"cluster and nested_in are both {nested_in!r}. cluster names the subjects, and "
            "nested_in the units that hold them."
        )
    return nested_in, *inner


def nest(clusters: Clusters, key: Key, ids_restart: bool) -> tuple[Clusters, list[Note]]:
    """The clusters with their units, which the first level of their labels names.

    Ids start again in each unit if the user says so, or if over a tenth of them appear in several.
    """
    (outer, *inner), ids = key_columns(key), clusters.labels.droplevel(0)
    codes, units = pd.factorize(clusters.labels.get_level_values(0))
    subjects = " and ".join(inner)
    if len(units) < 2:
        raise DataError(f"nested_in={outer!r} has only one unit. Leave it out.")
    if len(units) == len(clusters):
        raise DataError(
            f"Each {outer} has only one {subjects}, so the two levels cannot be told apart. Leave "
            "nested_in out; or if the two columns are the wrong way round, swap them."
        )
    again, notes = ids[ids.duplicated()].unique(), []
    if 0 < 10 * len(again) <= ids.nunique() and not ids_restart:
        raise DataError(
            f"{len(again):,} value(s) of {subjects}, such as {listing(again[:3])}, appear in more "
            f"than one {outer}. If each is one subject, give all their rows the same {outer}. If "
            f"they are different subjects, pass cluster={list(key_columns(key))} beside nested_in."
        )
    if len(units) < FEW_OUTER_UNITS:
        finding = (
            f"The independent units are the {len(units)} of {outer}, so robust errors have at most "
            f"{len(units) - 1} degrees of freedom. Intervals are wider, selection is more "
            "cautious, and a term of many columns may have no test."
        )
        remedy = (
            f"If the treatment varies within each {outer}, leave out nested_in, add C({outer}) to "
            f"the formula, and pass cluster={list(key_columns(key))}."
        )
        notes.append(Note("few_units", finding, remedy, None))
    return replace(clusters, unit=codes.astype(np.int64)[clusters.membership]), notes
