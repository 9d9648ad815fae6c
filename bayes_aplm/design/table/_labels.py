"""Ids and levels as people type them: with stray spaces, in another case, or as a blank."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from bayes_aplm.core._arguments import listing
from bayes_aplm.errors import DataError

BLANKS = {"", ".", "-", "--", "?", "na", "n/a", "nan", "null", "#n/a"}
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\ufeff"))


def _trimmed(label: Any) -> Any:
    if not isinstance(label, str):
        return label
    return unicodedata.normalize("NFC", label.translate(_INVISIBLE).strip())


def spelling(label: Any) -> str:
    """What labels share if they differ only in spaces, in Unicode form, or as 1 and "1" do."""
    text = _trimmed(str(label))
    if not any(unicodedata.category(letter) == "No" for letter in text):  # 10² is not 102
        text = unicodedata.normalize("NFKC", text)
    return " ".join(text.split())


def unified(labels: Sequence[Any]) -> list[Any]:
    """Each label without outer spaces, and as the first label of its `spelling` writes it."""
    first: dict[str, Any] = {}
    return [first.setdefault(spelling(label), _trimmed(label)) for label in labels]


def refuse_blanks(name: str, labels: Iterable[Any]) -> None:
    """Refuse text that may stand for a missing value."""
    if blank := [label for label in labels if spelling(label).casefold() in BLANKS]:
        raise DataError(
            f"Column {name!r} holds {listing(blank)}, which may stand for a missing value. If so, "
            "replace it with NaN, or read the file with na_values=. If it is a real value, make "
            'the column categorical, with .astype("category").'
        )


def refuse_cases(name: str, labels: Iterable[Any]) -> None:
    """Refuse labels that differ only in the case of their letters."""
    groups = defaultdict(list)
    for label in labels:
        groups[spelling(label).casefold()].append(label)
    if alike := [label for group in groups.values() if len(group) > 1 for label in group]:
        raise DataError(
            f"Values of {name!r} differ only in case: {listing(alike, 10)}. If they are the same, "
            "recode the column, as with .str.lower(). If they differ, make it categorical, with "
            '.astype("category").'
        )
