"""Signs that a column was misread: numbers or dates as text, and labels that look alike."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._limits import MAX_TEXT_LEVELS
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats
from bayes_aplm.errors import DataError

_NUMBER = re.compile(r"[\s<>=≤≥~($€£'\"]*[-+−]?[$€£]?[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?[\s%$€£)-]*")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\s*(\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{1,2}}[-/. ]*{_MONTH}[-/. ,]*\d{{2,4}}"
    rf"|(\w+, )?{_MONTH} \d{{1,2}},? \d{{2,4}})([ T,].*)?\s*",
    re.IGNORECASE,
)
_BLANKS = {"", ".", "-", "--", "?", "na", "n/a", "nan", "null", "#n/a"}
_MOST_NUMBERS_AMONG_LABELS = 5
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\ufeff"))


def misread_as_text(factor: pd.Series) -> str | None:
    """What is wrong, if a text column is really numbers or dates."""
    counts = factor.value_counts(sort=False)
    text = {str(level): rows for level, rows in counts.items() if rows}
    filled = {level: rows for level, rows in text.items() if level.strip().lower() not in _BLANKS}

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
            "na_values=. If it is a factor, wrap it in C(...)."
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


def _partly_labelled(factor: pd.Series) -> list[Note]:
    """Stata's and SPSS's files give a factor when even one value of a number has a label."""
    levels = pd.Series(factor.dropna().unique().tolist(), dtype=object)
    labels = levels[pd.to_numeric(levels, errors="coerce").isna()]
    numbers = len(levels) - len(labels)
    if not (len(labels) and numbers):
        return []
    finding = (
        f"Column {factor.name!r} is a factor that mixes {numbers:,} number(s) with the label(s) "
        f"{listing(labels)}."
    )
    remedy = (
        "If it is a number with labelled values, read the file with convert_categoricals=False. If "
        "it is a factor, wrap it in C(...)."
    )
    note = Note("partly_labelled", finding, remedy, terms=(str(factor.name),))
    if numbers > max(len(labels), _MOST_NUMBERS_AMONG_LABELS):
        raise DataError(note.text)
    return [] if all(isinstance(level, str) for level in levels) else [note]


def require_real_factor(factor: pd.Series, declared: bool) -> list[Note]:
    """Refuse text, or labelled numbers, that would become a factor by accident."""
    levels, notes = factor.nunique(), _partly_labelled(factor) if declared else []
    if declared and levels <= MAX_TEXT_LEVELS:
        return notes
    if problem := misread_as_text(factor):
        raise DataError(problem)
    if levels > MAX_TEXT_LEVELS:
        raise DataError(
            f"Column {factor.name!r} has {levels:,} different values, such as "
            f"{listing(factor.unique(), 3)}. If it really is a factor, wrap it in C(...)."
        )
    return notes


def label_notes(name: str, labels: Iterable[Any]) -> list[Note]:
    """Warnings about ids or levels that look alike, or look like a missing value."""
    spellings = defaultdict(list)
    for label in labels:
        plain = unicodedata.normalize("NFKC", str(label)).translate(_INVISIBLE)
        spellings[" ".join(plain.casefold().split())].append(label)
    notes = []
    if alike := [label for group in spellings.values() if len(group) > 1 for label in group]:
        finding = (
            f"Values of {name!r} differ only in case, type, spaces or Unicode form, and are "
            "treated as different"
        )
        named, remedy = f"{finding}: {listing(alike, 10)}.", "If they are the same, recode them."
        notes.append(Note("alike_labels", f"{finding}.", remedy, terms=(name,), named=named))
    if blank := [label for key in sorted(_BLANKS) for label in spellings.get(key, [])]:
        finding = f"Values of {name!r} look like missing values, and are treated as real ones"
        named = f"{finding}: {listing(blank)}."
        remedy = "If they are missing, replace them with NaN."
        notes.append(Note("blank_labels", f"{finding}.", remedy, terms=(name,), named=named))
    return notes
