"""The user's choice of covariance. Bound to a schedule, it gives the `Structure` that computes."""

from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, ClassVar, Self

from bayes_aplm.core._arguments import number
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._absorbed import Absorbed
from bayes_aplm.covariance._nested import Nested
from bayes_aplm.covariance._scaled import Scaled
from bayes_aplm.covariance._structure import Structure
from bayes_aplm.design.table._clusters import Clusters, Schedule
from bayes_aplm.errors import APLMError


@dataclass(frozen=True)
class Covariance:
    """Base of the covariance structures."""

    _structure: ClassVar[type[Structure]]
    _meaning: ClassVar[str]
    """In plain words, for reports."""
    _is_code: ClassVar[bool] = False
    """Whether it is a user's function, which a saved file lacks."""
    _orderless: ClassVar[bool] = False
    """Whether it treats all the rows of a subject alike, whatever their order."""
    _level: ClassVar[str | None] = ""
    """The parameter that gives a subject a level of their own, if it has one. None if that level
    is spread over its parameters, which fixed effects then leave unidentified."""

    def __post_init__(self) -> None:
        if not hasattr(self, "_structure"):
            raise APLMError(
                "For a covariance of your own, use covariance.Custom(matrix, parameters)."
            )
        for name, value in self._fixed().items():
            what = f"{type(self).__name__}'s {name}"
            if name == "rho":
                checked = number(what, value, -1, 1)
            else:
                checked = number(what, value, 0, closed=name not in ("variance", "decay"))
            object.__setattr__(self, name, checked)

    def _fixed(self) -> dict[str, float]:
        values = {
            f.name: getattr(self, f.name) for f in fields(self) if "setting" not in f.metadata
        }
        return {name: value for name, value in values.items() if value is not None}

    def _plain(self, schedule: Schedule, scale: float) -> Structure:
        """The structure before it is scaled or nested."""
        return self._structure(self._fixed(), schedule, scale)

    def _bind(self, schedule: Schedule, scale: float) -> Structure:
        if schedule.level_spread and (own := self._beside_fixed_effects()) is not self:
            return own._bind(schedule, scale)
        if schedule.unequal and not self._structure.scales_noise:
            plain = self._plain(replace(schedule, levels=()), scale)
            inner: Structure = Scaled(plain, schedule)
        else:
            inner = self._plain(schedule, scale)
        if schedule.level_spread:
            return Absorbed(inner)
        return Nested(inner) if schedule.nested_in else inner

    def _beside_fixed_effects(self) -> Self:
        """The covariance without the level that a subject's free intercept replaces."""
        if not self._level or self._level in self._fixed():
            return self
        return replace(self, **dict[str, Any]({self._level: 0.0}))

    def _with_numbers(self, schedule: Schedule, clusters: Clusters | None, thetas: Floats) -> Self:
        """The covariance as a file must hold it, to serve these clusters at these θ."""
        return self

    @property
    def _lacks_code(self) -> bool:
        """Whether it was a user's function, and has been loaded without it."""
        return False

    @property
    def _short_name(self) -> str:
        """The covariance's `repr`, without the brackets if they are empty."""
        return repr(self).removesuffix("()")

    def __repr__(self) -> str:
        values = ((f.name, getattr(self, f.name), f.default) for f in fields(self))
        given = (f"{name}={value:.6g}" for name, value, default in values if value != default)
        return f"{type(self).__name__}({', '.join(given)})"


def setting(default: Any = MISSING) -> Any:
    """A field of a covariance that is not one of its parameters."""
    return field(default=default, metadata={"setting": True})
