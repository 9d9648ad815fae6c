"""The refusal of a question that needs what a saved file does not hold."""

from bayes_aplm.errors import APLMError


def not_saved(what: str, remedy: str = "Fit or sample the model again.") -> APLMError:
    return APLMError(
        f"This needs {what}, which the result's file lacks: it was saved with rows=False, or by a "
        f"release that did not keep that. {remedy}"
    )
