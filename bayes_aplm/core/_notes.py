"""Remarks that travel with a result and, when they matter enough, are issued as warnings."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from bayes_aplm.errors import APLMError, APLMWarning

_INSIDE = str(Path(__file__).parents[1]), contextlib.__file__
_LISTENER: ContextVar[Callable[["Note"], None] | None] = ContextVar("listener", default=None)


class Note(NamedTuple):
    """A line for the summary. With a `category` it is a warning as well."""

    text: str
    category: type[APLMWarning] | None = None


def warn(text: str, category: type[APLMWarning]) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    if (listener := _LISTENER.get()) is not None:
        listener(Note(text, category))
        return
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(text, category, stacklevel=depth)


def announce(notes: Iterable[Note]) -> tuple[str, ...]:
    """Issue the notes that are warnings, and return the text of all."""
    unique = dict.fromkeys(notes)
    for note in unique:
        if note.category is not None:
            warn(note.text, note.category)
    return tuple(note.text for note in unique)


@contextlib.contextmanager
def explained_by(notes: list[Note]) -> Iterator[None]:
    """If an error ends the block, it quotes the warnings so far, which often hold its cause."""
    try:
        yield
    except APLMError as error:
        if texts := list(dict.fromkeys(note.text for note in notes if note.category)):
            error.args = (f"{error} This may be the cause: {' '.join(texts)}",)
        raise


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
