"""The parts of a summary that only a fit has."""

from collections.abc import Callable
from contextlib import suppress

from bayes_aplm.core._notes import Note, Noted
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist.paths._path import Path
from bayes_aplm.frequentist.paths._settings import CRITERIA
from bayes_aplm.frequentist.routes._route import Route
from bayes_aplm.response._family import Family
from bayes_aplm.results._report import Section, and_list, interval_text
from bayes_aplm.results._result import Result
from bayes_aplm.results._sections import covariance_section, describe_kept

_DEBIASED = (
    "estimate is the selected model's. debiased is found {}. The error, the interval and the "
    "p-value belong to it, so they hold whatever was selected."
)
_SELECTION_CAVEAT = "The intervals and p-values ignore the selection, and a dropped term has none."
CALIBRATED = (
    "The selection took each term's standard errors to be factor times the model-based ones."
)
_ONE_SUBJECT = (
    "An estimate that rests on one subject has no robust error. It gets the model-based one, and "
    "no p-value."
)
_SHRUNK = "shrunk marks an estimate that the penalty has pulled towards 0."


def coefficient_section(fit: Result, route: Route, level: float) -> Section:
    settings = route.settings
    table, notes = fit._coefficients(level, fit._listed)
    lines: list[str | Note] = [*notes]
    if settings.wide:
        lines.append("These are the selected columns.")
    if settings.selects and settings.debiased:
        lines.append(_DEBIASED.format(route.source))
    elif settings.selects or settings.model is not None:
        lines.append(_SELECTION_CAVEAT)
    else:
        table = table.drop(columns="debiased", errors="ignore")
    if "shrunk" in table and table["shrunk"].any():
        lines.append(_SHRUNK)
    if settings.selects and not (settings.debiased or settings.wide):
        with suppress(APLMError):  # the section of effects says what is missing
            source = fit._inference
            full = source.infer(source.expansion.coefficients(fit._shown), level, False).table
            table["full_model"] = interval_text(full)
            lines.append("Those of full_model hold whatever was selected.")
    if (table["se"].notna() & table["p_value"].isna()).any():
        lines.append(_ONE_SUBJECT)
    return Section(f"Linear terms, {100 * level:g}% intervals", table, lines)


def test_section(
    heading: str, tests: Callable[[], Noted], has_freedom: bool, selects: bool
) -> Section:
    """The tests, with their warnings as remarks."""
    try:
        table, remarks = tests()
    except APLMError:
        return Section(heading)
    if not has_freedom:
        table = table.drop(columns="df_denominator")
    key = "Each term is tested as if the terms above it were left out (type II)."
    key += " So a term below an interaction has another p-value here than among the effects."
    if selects:
        key += " The selection asks for more than p < 0.05, and so may drop what a test finds."
    return Section(heading, table, [key, *remarks] if len(table) else [])


def describe_penalty(route: Route, path: Path) -> str:
    settings, whole = route.settings, route.scope.whole
    if settings.model is not None:
        return "No penalty: the selected model, refitted with its own covariance."
    if settings.penalty is None:
        return "No penalty: the full model."
    what = "on whole terms" if whole else f"{settings.tuning} tuning"
    text = f"Penalty {settings.penalty}, {what}, λ = {path.lams[path.best]:.4g}"
    if len(path.lams) > 1:
        extended = settings.wide and path.scores is None
        name = CRITERIA["ebic"] if extended else settings.criterion.name
        text += f", the least {name} of {len(path.lams)} values"
    text += ". The selected model is refitted without the penalty." if whole else "."
    if weights := [f"{value:g} for {name}" for name, value in settings.weights.items()]:
        text += f" λ is multiplied by {and_list(weights)}."
    if not settings.trust:
        text += " The selection is calibrated by the sandwich."
    text += describe_kept(route.blocks)
    if route.model.structure.free.any():
        fitted = "selected" if settings.reestimate else route.fitted
        text += f" Covariance by REML on the {fitted} model."
    return text


def describe_equations(family: Family, se: str) -> list[str]:
    if not family.reweighted:
        return []
    text = "The fit solves generalised estimating equations, so it has no likelihood, AIC or BIC."
    if family.reduces_bias:
        text += " They have Firth's adjustment, which reduces bias and keeps estimates finite."
        text += " No error is below the model-based one." if se == "corrected" else ""
    return [text]


def describe_likelihood(criteria: Callable[[], dict[str, float]], route: Route) -> str:
    """Empty if there is none."""
    try:
        found = criteria()
    except APLMError:
        return ""
    return (
        f"REML on the {route.fitted} model: log-likelihood {found['log_likelihood']:.1f}, AIC "
        f"{found['aic']:.1f}, BIC {found['bic']:.1f}. These compare covariances under one formula; "
        "they cannot compare formulas."
    )


def covariance_section_of(fit: Result, level: float, likelihood: str) -> Section:
    """The section on the covariance, with intervals if the result has what they need."""
    table, lines = fit.covariance_parameters.to_frame(), [likelihood] if likelihood else []
    with suppress(APLMError):
        table = fit.covariance_intervals(level)
        if table["se"].notna().any():
            lines.insert(0, "The intervals assume normal errors and the right covariance.")
    section = covariance_section(fit, table)
    return section._replace(lines=[*section.lines, *lines])
