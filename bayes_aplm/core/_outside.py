"""What users' own penalties, priors and covariances share: their names, and their errors."""

import contextlib
import dataclasses
from collections.abc import Iterator
from numbers import Real

from bayes_aplm.errors import APLMError


class NeedsCodeError(APLMError):
    """A loaded result is asked for something that only a user's own code can give."""


def needs_code(piece: object) -> NeedsCodeError:
    return NeedsCodeError(
        f"This needs the code of {piece}, and a saved file holds only its name and numbers. Fit or "
        "sample the model again with that code."
    )


def described(piece: object) -> str:
    """An object's class with its public numbers and names, such as `Log(gamma=0.1)`."""
    values = dict(getattr(piece, "__dict__", {}))
    if dataclasses.is_dataclass(piece):
        values = {field.name: getattr(piece, field.name) for field in dataclasses.fields(piece)}
    shown = (
        f"{name}={value!r}" if isinstance(value, str | bool) else f"{name}={float(value):.6g}"
        for name, value in values.items()
        if isinstance(value, Real | str) and not name.startswith("_")
    )
    return f"{type(piece).__name__}({', '.join(shown)})"


@contextlib.contextmanager
def blaming(what: str, contract: str) -> Iterator[None]:
    """Turn any error of a user's code into one that names the code, and says what it must do."""
    try:
        yield
    except APLMError:
        raise
    except Exception as error:
        raise APLMError(f"{what} raised {type(error).__name__}: {error}. {contract}") from error
