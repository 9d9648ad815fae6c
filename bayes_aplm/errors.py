"""The package's errors and warnings."""

__all__ = [
    "APLMError",
    "APLMWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "LimitError",
    "StorageError",
]


class APLMError(ValueError):
    """Base of every error that the package raises on purpose."""


class FormulaError(APLMError):
    """The formula cannot be read, or asks for something outside the model."""


class DataError(APLMError):
    """The data cannot support the model as written."""


class LimitError(APLMError):
    """The request exceeds one of the stated size limits."""


class StorageError(APLMError):
    """A file cannot be written, or is not a result that this version can read."""


class APLMWarning(UserWarning):
    """Base of every warning that the package issues."""


class DataWarning(APLMWarning):
    """The data were used in a way that the analyst should know about."""


class ConvergenceWarning(APLMWarning):
    """An optimiser or the sampler may not have reached the right answer."""
