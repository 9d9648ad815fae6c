"""The list of dataclasses that a saved file may hold. Loading builds these and nothing else.

A class's name and field names are part of the file format: changing one needs a migration.
"""

from typing import TypeVar

T = TypeVar("T", bound=type)

CLASSES: dict[str, type] = {}


def stored(cls: T) -> T:
    """Allow instances of a dataclass in saved files."""
    CLASSES[cls.__name__] = cls
    return cls
