"""Remarks that travel with a result and, when they matter enough, are issued as warnings.

A note is made as a record, returned with what it concerns, and announced by the public call.
Code tells notes apart by their `kind` and `terms`, and never by their words.
"""

import contextlib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayes_aplm.errors import APLMWarning, DataWarning

_INSIDE = str(Path(__file__).parents[1]), contextlib.__file__
_LISTENER: ContextVar[list["Note"] | None] = ContextVar("listener", default=None)

SEPARATED, AT_BOUNDARY, FAR, UNCALIBRATED = "separated", "at_boundary", "far", "uncalibrated"
"""The kinds on which other code acts."""


@dataclass(frozen=True)
class Note:
    """Something that was found, and what to do about it."""

    kind: str
    finding: str
    """It holds no id, label or value of a row."""
    remedy: str = ""
    category: type[APLMWarning] | None = DataWarning
    """That of its warning; None for a remark that only a summary shows."""
    terms: tuple[str, ...] = ()
    """The terms, columns or parameters that it concerns."""
    named: str = ""
    """The finding with the ids, labels or values of the rows that it concerns, if there are any."""

    @property
    def text(self) -> str:
        return f"{self.named or self.finding} {self.remedy}".strip()

    @property
    def anonymous(self) -> "Note":
        """The note as it may leave the data's owner: in a report, a checkpoint or a bare file."""
        return replace(self, named="")

    @property
    def topic(self) -> tuple[str, frozenset[str]]:
        """What two notes share if they report the same thing, perhaps in other words."""
        return self.kind, frozenset(self.terms)


class Noted(NamedTuple):
    """A table, with the notes that were made on the way to it."""

    table: pd.DataFrame
    notes: Sequence[Note] = ()

    def announced(self) -> pd.DataFrame:
        """The table, once the notes have been issued."""
        announce(self.notes)
        return self.table


def unique(notes: Iterable[Note]) -> tuple[Note, ...]:
    return tuple(dict.fromkeys(notes))


def announce(notes: Iterable[Note]) -> None:
    """Issue each note that is a warning, once, at the user's line however deep the call."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, depth = frame.f_back, depth + 1
    for note in unique(note for note in notes if note.category):
        if (held := _LISTENER.get()) is None:
            warnings.warn(note.text, note.category, stacklevel=depth)
        else:
            held.append(note)


def first_of_each_topic(notes: Iterable[Note]) -> list[Note]:
    """Of the notes that report the same thing, as those of imputed tables do, the first."""
    found: dict[Any, Note] = {}
    for note in notes:
        found.setdefault(note.topic, note)
    return list(found.values())


def unsaid(notes: Iterable[Note], said: Iterable[Note]) -> list[Note]:
    """The notes that report something else than those already `said`."""
    topics = {note.topic for note in said}
    return [note for note in notes if note.topic not in topics]


def texts(notes: Iterable[Note]) -> tuple[str, ...]:
    """The notes in words, each once."""
    return tuple(dict.fromkeys(note.text for note in notes))


@contextlib.contextmanager
def gathering() -> Iterator[list[Note]]:
    """Hold back the warnings of public calls. Unlike `catch_warnings`, this is thread-safe."""
    held: list[Note] = []
    token = _LISTENER.set(held)
    try:
        yield held
    finally:
        _LISTENER.reset(token)
