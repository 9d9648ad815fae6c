"""The user's choice of covariance. Bound to a schedule, it gives the `Structure` that computes."""

from dataclasses import dataclass, fields
from typing import ClassVar

from bayes_aplm.core._arguments import number
from bayes_aplm.covariance._nested import Nested
from bayes_aplm.covariance._scaled import Scaled
from bayes_aplm.covariance._structure import Structure
from bayes_aplm.design.table._clusters import Schedule


@dataclass(frozen=True)
class Covariance:
    """Base of the covariance structures."""

    _structure: ClassVar[type[Structure]]
    _meaning: ClassVar[str]
    """In plain words, for reports."""
    _orderless: ClassVar[bool] = False
    """Whether it treats all the rows of a subject alike, whatever their order."""

    def __post_init__(self) -> None:
        for name, value in self._fixed().items():
            what = f"{type(self).__name__}'s {name}"
            if name == "rho":
                checked = number(what, value, -1, 1)
            else:
                checked = number(what, value, 0, closed=name not in ("variance", "decay"))
            object.__setattr__(self, name, checked)

    def _fixed(self) -> dict[str, float]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def _bind(self, schedule: Schedule, scale: float) -> Structure:
        inner: Structure
        if schedule.unequal and not self._structure.scales_noise:
            inner = Scaled(self._structure, self._fixed(), schedule, scale)
        else:
            inner = self._structure(self._fixed(), schedule, scale)
        return Nested(inner) if schedule.nested_in else inner

    @property
    def _short_name(self) -> str:
        """The covariance's `repr`, without the brackets if it fixes nothing."""
        return repr(self) if self._fixed() else type(self).__name__

    def __repr__(self) -> str:
        fixed = ", ".join(f"{name}={value:.6g}" for name, value in self._fixed().items())
        return f"{type(self).__name__}({fixed})"
