"""The summary of a fit."""

from contextlib import suppress
from typing import TYPE_CHECKING

import pandas as pd

from bayes_aplm.core._notes import collecting
from bayes_aplm.errors import APLMError
from bayes_aplm.results._calibration import calibration_section
from bayes_aplm.results._effects import Question, answer
from bayes_aplm.results._report import Section, Summary, interval_text, render
from bayes_aplm.results._sections import (
    covariance_section,
    describe_data,
    describe_kept,
    own_effects_section,
    selection_section,
)

if TYPE_CHECKING:
    from bayes_aplm.frequentist._fit import Fit

STANDARD_ERRORS = {
    "robust": "cluster-robust (sandwich)",
    "corrected": "cluster-robust with the CR2 correction; t intervals with Satterthwaite's df",
    "model": "model-based, which trusts the covariance",
}
_SELECTION_CAVEAT = (
    "These intervals and p-values ignore the selection, and a dropped term has none. Report the "
    "full model's, which hold whatever was selected."
)
_WIDE_CAVEAT = (
    "These are the selected columns, and their intervals and p-values ignore the selection. "
    "effects gives intervals by double selection."
)
_CALIBRATED = (
    "The selection took each term's standard errors to be factor times the model-based ones."
)
_ONE_SUBJECT = (
    "An estimate that rests on one subject has no robust error. It gets the model-based one, and "
    "no p-value."
)
_SHRUNK = "shrunk marks an estimate that the penalty has pulled towards 0, along with its interval."


def summarise(fit: "Fit", level: float) -> Summary:
    """See `Fit.summary`."""
    smooths = pd.DataFrame(
        [(basis.interior, basis.degree) for basis in fit._expansion.bases],
        fit._smooth_index,
        ["knots", "degree"],
    ).join(fit.smooths.astype({"edf": int}).rename(columns={"edf": "df"}))
    cross_validated = [] if fit._knot_scores is None else ["Knots chosen by cross-validation."]
    method = [describe_penalty(fit), f"Standard errors: {STANDARD_ERRORS[fit._se]}."]
    covariance = covariance_section(fit, fit.covariance_parameters.to_frame())
    return render(
        [
            Section("Penalised spline fit", None, [*describe_data(fit), *method]),
            selection_section(fit),
            _coefficient_section(fit, level),
            Section("Smooths", smooths.rename(index=fit._smooth_labels), cross_validated),
            own_effects_section(fit, level, f"Effects {describe_source(fit)}"),
            test_section(fit),
            calibration_section(fit.calibration, _CALIBRATED),
            covariance._replace(lines=[*covariance.lines, *_describe_likelihood(fit)]),
            Section("Notes", None, fit.notes),
        ]
    )


def _model(fit: "Fit") -> str:
    return "selected" if fit._settings.wide or fit._settings.model is not None else "full"


def describe_source(fit: "Fit") -> str:
    """Where means, effects and tests come from."""
    return "by double selection" if fit._doubly else f"in the {_model(fit)} model"


def _coefficient_section(fit: "Fit", level: float) -> Section:
    table, lines = fit.coefficients(level), [_SELECTION_CAVEAT] * fit._selects
    if fit._settings.wide:
        table, lines = table[table["selected"]], [_WIDE_CAVEAT]
    elif fit._settings.selects:
        lines += [_SHRUNK] * bool(table.get("shrunk", pd.Series()).any())
        with suppress(APLMError), collecting():  # the section of effects says what is missing
            source = fit._inference
            contrasts, offset = source.expansion.coefficient_map()
            full = answer(source, Question(table[[]], contrasts, offset[:, None]), level, False)
            table["full_model"] = interval_text(full)
    lines += [_ONE_SUBJECT] * (fit._uncertainty.unseen is not None)
    return Section(f"Linear terms, {100 * level:g}% intervals", table, lines)


def test_section(fit: "Fit") -> Section:
    """The tests, with their warnings as remarks."""
    heading = f"Tests {describe_source(fit)}"
    try:
        with collecting() as remarks:
            table = fit.tests()
    except APLMError:
        return Section(heading)
    if fit._se != "corrected":
        table = table.drop(columns="df_denominator")
    key = "Each term is tested as if the terms above it were left out (type II)."
    return Section(heading, table, [key, *remarks] if len(table) else [])


def _describe_likelihood(fit: "Fit") -> list[str]:
    with suppress(APLMError):
        return [
            f"REML on the {_model(fit)} model: log-likelihood {fit.log_likelihood:.1f}, AIC "
            f"{fit.aic:.1f}, BIC {fit.bic:.1f}. These compare covariances under one formula; they "
            "cannot compare formulas."
        ]
    return []


def describe_penalty(fit: "Fit") -> str:
    settings, tried = fit._settings, len(fit._path.lams)
    if settings.model is not None:
        return "No penalty: the selected model, refitted with its own covariance."
    if settings.penalty is None:
        return "No penalty: the full model."
    how = f", the least {'extended ' * settings.wide}BIC of {tried} values" if tried > 1 else ""
    source = "the selected" if settings.reestimate or settings.wide else "the full"
    covariance = f" Covariance by REML on {source} model." if fit._structure.free.any() else ""
    what, refit = f"{settings.tuning} tuning", ""
    if fit._scope.whole:
        what, refit = "on whole terms", " The selected model is refitted without the penalty."
    calibrated = " The selection is calibrated by the sandwich." * (not settings.trust)
    return (
        f"Penalty {settings.penalty}, {what}, λ = {fit.lam:.4g}{how}.{refit}{calibrated}"
        f"{describe_kept(fit)}{covariance}"
    )
