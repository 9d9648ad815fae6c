"""The conditions of a study: the arguments that its generator gets, and their labels."""

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayes_aplm.core._arguments import bounded_list, listing
from bayes_aplm.core._limits import MAX_CONDITIONS
from bayes_aplm.errors import APLMError

_FORM = 'conditions must be a dictionary of lists, as {"n": [50, 200]}, or a list of dictionaries.'


class Condition(NamedTuple):
    """One combination."""

    arguments: dict[str, Any]
    labels: dict[str, Any]
    """Numbers and text stand for themselves, and anything else for its `repr` or its name."""

    @property
    def folder(self) -> str:
        """The name of its checkpoint, which the other conditions do not affect."""
        text = json.dumps(self.labels, sort_keys=True)
        return f"condition-{hashlib.sha256(text.encode()).hexdigest()[:16]}" if self.labels else ""


def read_conditions(given: Any, taken: Collection[str]) -> list[Condition]:
    """Every combination of a dictionary's values, or the combinations that a list holds."""
    if isinstance(given, Mapping):
        if any(isinstance(v, str | Mapping) or not isinstance(v, Iterable) for v in given.values()):
            raise APLMError(_FORM)
        lists = (bounded_list("conditions", values, MAX_CONDITIONS) for values in given.values())
        every = (dict(zip(given, values, strict=True)) for values in product(*lists))
        given = bounded_list("conditions", every, MAX_CONDITIONS)
    if not (
        isinstance(given, list | tuple) and given and all(isinstance(c, Mapping) for c in given)
    ):
        raise APLMError(f"{_FORM} It cannot be empty.")
    names = list(given[0])
    if any(set(own) != set(names) for own in given):
        raise APLMError("Every condition in the list must give the same arguments.")
    if odd := [name for name in names if not isinstance(name, str) or name in taken]:
        raise APLMError(
            f"{listing(odd)} cannot name a condition, since the study's tables have such a column. "
            "Rename that argument of the generator."
        )
    found = [
        Condition(dict(own), {name: label(name, own[name]) for name in names}) for own in given
    ]
    if len({tuple(own.labels.values()) for own in found}) < len(found):
        raise APLMError("Two conditions have the same values or labels. Remove or rename one.")
    return found


def label(name: str, value: Any) -> Any:
    """What stands for a value of a condition in the tables."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str) or (isinstance(value, Real) and value == value):
        return value if isinstance(value, str | int | float) else float(value)
    if " at 0x" in (text := getattr(value, "__name__", None) or repr(value)):
        raise APLMError(
            f"A value of the condition {name!r} has no name that lasts: {text}. Pass names, and "
            "let the generator look them up."
        )
    return text
