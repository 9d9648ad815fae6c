"""The kinds of object that a saved file may hold. Loading builds these and nothing else.

A file names each object by its tag, and each field by its name less any leading underscore.
docs/architecture.md says how to add or change a field.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

CLASSES: dict[str, type] = {}
TAGS: dict[type, str] = {}


def stored(tag: str) -> Callable[[T], T]:
    """Allow instances of a dataclass in saved files, under a tag that never changes."""

    def register(cls: T) -> T:
        if tag in CLASSES and _path(CLASSES[tag]) != _path(cls):  # a reload is no duplicate
            raise TypeError(f"{_path(cls)} and {_path(CLASSES[tag])} share the tag {tag!r}.")
        CLASSES[tag], TAGS[cls] = cls, tag
        return cls

    return register


def unsaved(factory: Callable[[], Any]) -> Any:
    """A field that belongs to this process. A file leaves it out, and loading makes it anew."""
    return dataclasses.field(default_factory=factory, metadata={"unsaved": True})


def saved_fields(cls: type) -> dict[str, "dataclasses.Field[Any]"]:
    """The fields of a stored class, by their key in a file."""
    return {
        field.name.lstrip("_"): field
        for field in dataclasses.fields(cls)
        if "unsaved" not in field.metadata
    }


def _path(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"
