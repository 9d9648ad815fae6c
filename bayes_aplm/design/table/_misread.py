"""Signs that a column was misread: numbers or dates as text, or numbers with labels."""

import re

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._limits import MAX_TEXT_LEVELS
from bayes_aplm.core._types import Floats
from bayes_aplm.design.table._labels import BLANKS
from bayes_aplm.errors import DataError

_NUMBER = re.compile(r"[\s<>=≤≥~($€£'\"]*[-+−]?[$€£]?[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?[\s%$€£)-]*")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\s*(\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{1,2}}[-/. ]*{_MONTH}[-/. ,]*\d{{2,4}}"
    rf"|(\w+, )?{_MONTH} \d{{1,2}},? \d{{2,4}})([ T,].*)?\s*",
    re.IGNORECASE,
)
_MOST_NUMBERS_AMONG_LABELS = 5


def misread_as_text(factor: pd.Series) -> str | None:
    """What is wrong, if a text column is really numbers or dates."""
    counts = factor.value_counts(sort=False)
    text = {str(level): rows for level, rows in counts.items() if rows}
    filled = {level: rows for level, rows in text.items() if level.strip().lower() not in BLANKS}

    def mostly(pattern: re.Pattern[str]) -> bool:
        hits = [rows for level, rows in filled.items() if pattern.fullmatch(level)]
        return 2 * len(hits) > len(filled) or 2 * sum(hits) > sum(filled.values())

    if mostly(_DATE):
        return (
            f"Column {factor.name!r} holds dates as text, such as {listing(text, 3)}. "
            "Convert it with pandas.to_datetime, giving the format."
        )
    if mostly(_NUMBER):
        parsed = pd.to_numeric(pd.Series(list(text), dtype=object), errors="coerce")
        odd = [level for level, value in zip(text, parsed, strict=True) if pd.isna(value)]
        return (
            f"Column {factor.name!r} holds numbers as text, such as {listing(odd or text)}. "
            "Convert it with pandas.to_numeric, or read the file with decimal=, thousands= or "
            f"na_values=. If it is a factor, write C({factor.name}), or make it categorical."
        )
    return None


def refuse_digit_dates(name: str, values: Floats) -> None:
    """Refuse times such as 20210131 or 31012021, whose differences are not lengths of time."""
    if len(values) == 0 or values.min() < 1e6 or values.max() > 3.2e7 or (values % 1).any():
        return
    distinct = np.unique(values).astype(np.int64)
    for spelling in ("%Y%m%d", "%d%m%Y", "%m%d%Y"):
        dates = pd.to_datetime(
            np.char.zfill(distinct.astype(str), 8), format=spelling, errors="coerce"
        )
        if len(distinct) > 1 and ((dates.year >= 1900) & (dates.year < 2100)).all():
            raise DataError(
                f"Column {name!r} holds dates as digits, such as {listing(distinct, 3)}. Convert "
                "it with pandas.to_datetime, giving the format. If they are plain numbers, "
                "subtract the smallest."
            )


def _refuse_partial_labels(factor: pd.Series) -> None:
    """Stata's and SPSS's files give a factor when even one value of a number has a label."""
    levels = pd.Series(factor.dropna().unique().tolist(), dtype=object)
    labels = levels[pd.to_numeric(levels, errors="coerce").isna()]
    numbers, only_text = len(levels) - len(labels), all(isinstance(k, str) for k in levels)
    few = numbers <= max(len(labels), _MOST_NUMBERS_AMONG_LABELS)
    if len(labels) and numbers and not (few and only_text):
        raise DataError(
            f"Column {factor.name!r} is a factor that mixes {numbers:,} number(s) with the "
            f"label(s) {listing(labels)}. If it is a number with labelled values, read the file "
            f"with convert_categoricals=False. If it is a factor, write C({factor.name})."
        )


def require_real_factor(factor: pd.Series, declared: bool) -> None:
    """Refuse text, or labelled numbers, that would become a factor by accident."""
    if declared:
        _refuse_partial_labels(factor)
    if (levels := factor.nunique()) <= MAX_TEXT_LEVELS and declared:
        return
    if problem := misread_as_text(factor):
        raise DataError(problem)
    if levels > MAX_TEXT_LEVELS:
        raise DataError(
            f"Column {factor.name!r} has {levels:,} different values, such as "
            f"{listing(factor.unique(), 3)}. If it really is a factor, write C({factor.name})."
        )
