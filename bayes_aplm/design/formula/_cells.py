"""Cells of the factors that hold too little: empty ones, and those with very few subjects."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design.table._clusters import Partition
from bayes_aplm.design.table._columns import Values, is_factor

_FEW = 3


class _Group(NamedTuple):
    codes: Ints
    levels: Sequence[Any]


def _groups(variables: Sequence[str], values: Mapping[str, Values]) -> dict[str, _Group]:
    """A term's variables that divide the rows: factors, and numbers with two values."""
    found = {}
    for name in variables:
        if is_factor(value := values[name]):
            found[name] = _Group(value.array.codes, value.array.categories)
        elif value.ndim == 1 and (len(variables) > 1) and two_valued(value):
            low, high = value.min(), value.max()
            found[name] = _Group((value > low).astype(np.int64), sorted({low, high}))
    return found


def two_valued(values: Floats) -> bool:
    return bool(((values == values.min()) | (values == values.max())).all())


def _cells(groups: Mapping[str, _Group]) -> tuple[Ints, tuple[int, ...]]:
    shape = tuple(len(group.levels) for group in groups.values())
    return np.ravel_multi_index([group.codes for group in groups.values()], shape), shape


def has_hollow_cell(variables: Sequence[str], values: Mapping[str, Values]) -> bool:
    """Whether an interaction has a cell without rows, or one where a number of it is constant."""
    if len(variables) < 2 or not (groups := _groups(variables, values)):
        return False
    cell, shape = _cells(groups)
    if (cells := math.prod(shape)) > len(cell) or not np.bincount(cell, minlength=cells).all():
        return True
    numbers = (values[name].reshape(len(cell), -1).T for name in variables if name not in groups)
    return any(
        not np.any([_takes_more(len(table), column, cell, cells) for column in table], axis=0).all()
        for table in numbers
    )


def _takes_more(count: int, column: Floats, cell: Ints, cells: int) -> Bools:
    """Whether the column takes more than `count` values in each cell."""
    one = np.empty(cells)
    for _ in range(count):
        one[cell] = column
        others = column != one[cell]
        column, cell = column[others], cell[others]
    return np.bincount(cell, minlength=cells) > 0


def aliases_in(gram: Floats, droppable: Sequence[bool]) -> dict[int, Floats]:
    """From columns' cross-products: each droppable one that the earlier ones reproduce, with the
    weights that do so.

    This is Cholesky's factorisation in the columns' order, passing over those that add nothing.
    """
    kept, found = list[int](), {}
    inverse_root = np.zeros(gram.shape)
    for k in range(len(gram)):
        earlier = inverse_root[: len(kept)]
        along = earlier @ gram[k]
        weights, rest = along @ earlier, gram[k, k] - along @ along
        if rest > 1e-11 * gram[k, k]:
            weights[k] = -1
            inverse_root[len(kept)] = -weights / np.sqrt(rest)
            kept.append(k)
        elif droppable[k]:
            found[k] = weights
    return found


def thin_support(
    terms: Sequence[Sequence[str]],
    values: Mapping[str, Values],
    numbers: Mapping[str, Floats],
    clusters: Partition,
    who: str,
) -> tuple[list[Note], bool]:
    """A warning for what rests on very few subjects, and whether anything rests on one.

    That is a cell of a term's factors, or a column in `numbers` that is constant for the others.
    """
    found, most = {}, min(_FEW, len(clusters) - 1)
    for variables in terms:
        if groups := _groups(variables, values):
            cell, shape = _cells(groups)
            pairs = pd.unique(cell * len(clusters) + clusters.membership)
            occupied, counts = np.unique(pairs // len(clusters), return_counts=True)
            for at, count in zip(occupied[counts <= most], counts[counts <= most], strict=True):
                levels = zip(groups.values(), np.unravel_index(at, shape), strict=True)
                where = ", ".join(str(group.levels[k]) for group, k in levels)
                found[f"{':'.join(variables)} at {where}"] = int(count)
    firsts = clusters.starts[: min(2 * _FEW + 1, len(clusters))]
    for name, column in numbers.items():
        usual = np.sort(column[firsts])[len(firsts) // 2]  # the value of most subjects, if any
        if (column[firsts] != usual).sum() <= most:
            count = int(np.logical_or.reduceat(column != usual, clusters.starts[:-1]).sum())
            found |= {name: count} if 0 < count <= most else {}
    if not found:
        return [], False
    shown = ", ".join(f"{name!r} ({count})" for name, count in list(found.items())[:12])
    more = f" and {len(found) - 12:,} more" if len(found) > 12 else ""
    finding = (
        f"These rest on very few {who}, counted in brackets: {shown}{more}. The data say little "
        "about them."
    )
    remedy = "Merge rare levels, or remove the term."
    return [Note("thin_support", finding, remedy, terms=tuple(found))], 1 in found.values()


def alias_note(names: Sequence[str]) -> Note:
    """The warning for columns that are dropped as aliases."""
    finding = (
        "These columns are dropped, because a cell of their interaction is empty or does not vary: "
        f"{listing(names, 12)}. The term's other coefficients change their meaning, and nothing "
        "can be predicted for that cell."
    )
    return Note("aliased", finding, "To avoid this, merge levels.", terms=tuple(names))
