"""Validation of arguments, with messages that name the fix."""

import difflib
import math
from collections.abc import Collection, Iterable, Mapping
from itertools import islice
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from bayes_aplm.errors import APLMError, LimitError

T = TypeVar("T")

LEVEL = 0.95
"""The default coverage of every interval and band."""


def listing(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, quoted, and a count of the rest."""
    items = list(map(_plain, values))
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def _plain(value: Any) -> Any:
    """A value without NumPy's types, which would print their names."""
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.item() if hasattr(value, "item") else value


def as_list(given: Any) -> list[Any]:
    """One value or several. Text is one."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def unknown(what: str, given: object, valid: Collection[str]) -> str:
    """A message for a name that is not among the valid ones, with the nearest of them."""
    folded = {name.casefold(): name for name in valid}
    nearest = difflib.get_close_matches(str(given).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    choices = f"Choose from {listing(valid, 12)}." if valid else "There is none to choose from."
    given = given.item() if isinstance(given, np.number) else given
    return f"Unknown {what} {given!r}.{hint} {choices}"


def choice(what: str, given: object, valid: Collection[str]) -> str:
    """`given`, if it is one of the valid names."""
    if not isinstance(given, str) or given not in valid:
        raise APLMError(unknown(what, given, valid))
    return given


def named_or_instance(
    what: str, given: object, registry: Mapping[str, type[T]], base: Any = None
) -> T:
    """The default instance for a registered name, or else the instance that was given.

    That must be of a registered class, or of any subclass of a `base`.
    """
    classes = (base,) if base else tuple(registry.values())
    if isinstance(given, classes):
        return given
    if isinstance(given, type) and issubclass(given, classes):
        raise APLMError(f"Pass an instance as the {what}: write {given.__name__}().")
    if base and not isinstance(given, str) and given is not None:
        raise APLMError(
            f"The {what} must be one of {listing(registry, 12)}, or an instance of a subclass of "
            f"{base.__name__}, not {given!r}."
        )
    return registry[choice(what, given, registry)]()


def number(
    what: str,
    given: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    closed: bool = False,
) -> float:
    """`given` as a finite float in (low, high), or in [low, high) if `closed`."""
    if isinstance(given, Real) and not isinstance(given, bool):
        value = float(given)
        if low < value < high or (closed and value == low):
            return value
    bounds = [f"{'at least' if closed else 'above'} {low:g}"] if math.isfinite(low) else []
    bounds += [f"below {high:g}"] if math.isfinite(high) else []
    wanted = f"a finite number {' and '.join(bounds)}".strip()
    raise APLMError(f"{what} must be {wanted}, not {given!r}.")


def count(what: str, given: object, least: int = 1, most: float = math.inf) -> int:
    """`given` as an integer of at least `least`. The limit is `most`."""
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise APLMError(f"{what} must be a whole number of at least {least}, not {given!r}.")
    if int(given) > most:
        raise LimitError(f"{what} is {given:,}; the limit is {most:,}. Lower it.")
    return int(given)


def bounded_list(what: str, given: Iterable[T], most: int) -> list[T]:
    """The values as a list. No more are read than show that they exceed the limit `most`."""
    if len(values := list(islice(given, most + 1))) > most:
        raise LimitError(f"There are more than {most:,} {what}, which is the limit. Give fewer.")
    return values


def flag(what: str, given: object) -> bool:
    """`given`, if it is True or False. Text such as "no" would count as true."""
    if not isinstance(given, bool | np.bool_):
        raise APLMError(f"{what} must be True or False, not {given!r}.")
    return bool(given)


def seed_or_none(given: object) -> int | None:
    """A seed for NumPy's generators."""
    return None if given is None else count("seed", given, 0)


def coverage(level: object) -> float:
    """The level of an interval."""
    return number("level (a share, such as 0.95)", level, 0, 1)
