"""Remarks that travel with a result and, when they matter enough, are issued as warnings.

Code tells notes apart by their `kind` and `terms`, and never by their words.
"""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bayes_aplm.errors import APLMWarning, DataWarning

_INSIDE = str(Path(__file__).parents[1]), contextlib.__file__
_LISTENER: ContextVar[Callable[["Note"], None] | None] = ContextVar("listener", default=None)

SEPARATED, AT_BOUNDARY, FAR, DROPPED_ROWS = "separated", "at_boundary", "far", "dropped_rows"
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
    figures: dict[str, float] = field(default_factory=dict, compare=False)
    """What was measured, by name."""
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
        """What two notes share if they report the same thing, perhaps with other figures."""
        return self.kind, frozenset(self.terms)


def warn(note: Note) -> None:
    """Issue a note as a warning that points at the user's line, however deep the call."""
    if (listener := _LISTENER.get()) is not None:
        listener(note)
        return
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(note.text, note.category, stacklevel=depth)


def announce(notes: Iterable[Note]) -> tuple[Note, ...]:
    """Issue the notes that are warnings, and return all of them, each once."""
    unique = tuple(dict.fromkeys(notes))
    for note in unique:
        if note.category is not None:
            warn(note)
    return unique


def first_of_each_topic(notes: Iterable[Note]) -> list[Note]:
    """Of the notes that report the same thing, as those of imputed tables do, the first."""
    found: dict[Any, Note] = {}
    for note in notes:
        found.setdefault(note.topic, note)
    return list(found.values())


def texts(notes: Iterable[Note]) -> tuple[str, ...]:
    """The notes in words, each once."""
    return tuple(dict.fromkeys(note.text for note in notes))


@contextlib.contextmanager
def gathering(record: Callable[[Note], Any] = lambda note: note) -> Iterator[list[Any]]:
    """Hold the warnings back, for `announce`. Unlike `catch_warnings`, this is thread-safe."""
    found: list[Any] = []
    token = _LISTENER.set(lambda note: found.append(record(note)))
    try:
        yield found
    finally:
        _LISTENER.reset(token)


def collecting() -> contextlib.AbstractContextManager[list[str]]:
    """Gather the texts of the warnings in a list."""
    return gathering(lambda note: note.text)


@contextlib.contextmanager
def each_once() -> Iterator[None]:
    """Give the block's warnings at its end, each once, even if an error ends it."""
    try:
        with gathering() as notes:
            yield
    finally:
        announce(notes)
