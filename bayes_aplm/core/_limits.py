"""Size limits, checked before the memory is taken. docs/data.md explains them."""

from collections.abc import Iterator

from bayes_aplm.errors import LimitError

MAX_COLUMNS = 50_000
MAX_JOINT_COLUMNS = 5_000
MAX_EXPANSION_STEPS = 200_000
MAX_KNOTS = 200
MAX_TEXT_LEVELS = 100
MAX_ABSORBED_LEVELS = 500
MAX_SHARED_VISITS = 20
MAX_DENSE_ROWS = 500
MAX_VARIANCE_LEVELS = 30
MAX_WEIGHT_RATIO = 1_000_000
MAX_IMPUTATIONS = 1_000
MAX_RESAMPLES = 100_000
MAX_CONDITIONS = 10_000
MAX_REPLICATES = 1_000_000
MAX_GRID = 10_000
MAX_CHAINS = 1_000
MAX_ARRAY_BYTES = 8 * 2**30
MAX_DRAW_BYTES = 2 * 2**30
ENOUGH_ROWS = 20_000
"""How many rows a check or a choice reads of a large data set, in evenly spaced units."""


def require_memory(what: str, cells: float, fix: str, limit: int = MAX_ARRAY_BYTES) -> None:
    """Refuse an array of `cells` doubles that would exceed `limit` bytes."""
    if 8 * cells > limit:
        raise LimitError(
            f"{what} would need {8 * cells / 2**30:,.1f} GiB of memory; "
            f"the limit is {limit / 2**30:g} GiB. {fix}"
        )


def require_columns(columns: float, what: str = "columns") -> None:
    """Refuse a design with too many columns."""
    if columns > MAX_COLUMNS:
        raise LimitError(
            f"The formula expands to as many as {min(columns, 1e18):,.0f} {what}; the limit is "
            f"{MAX_COLUMNS:,}. Lower the order of the interactions, or merge levels of the factors."
        )


def require_joint(columns: int) -> None:
    """Refuse too many columns for a method that forms all their cross-products."""
    if columns > MAX_JOINT_COLUMNS:
        raise LimitError(
            f"The model has {columns:,} columns; the limit is {MAX_JOINT_COLUMNS:,}, except for "
            "fit() with no options. Use that, or fewer terms."
        )


def row_chunks(rows: int) -> Iterator[slice]:
    """Runs of rows that fit in the processor's cache.

    Their length is not a power of two, at which columns would compete for the same cache lines.
    """
    return (slice(first, first + 2_000) for first in range(0, rows, 2_000))
