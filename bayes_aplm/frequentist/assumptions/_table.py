"""The six checks, as the table of `assumptions()`."""

from collections.abc import Callable
from contextlib import suppress
from itertools import compress, filterfalse
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._progress import showing
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Bools
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist.assumptions._covariance import covariance
from bayes_aplm.frequentist.assumptions._dropout import dropout
from bayes_aplm.frequentist.assumptions._finding import Finding, Targets, unchecked
from bayes_aplm.frequentist.assumptions._influence import influence
from bayes_aplm.frequentist.assumptions._shape import shape
from bayes_aplm.frequentist.assumptions._within_between import within_between
from bayes_aplm.frequentist.inference._unpenalised import Unpenalised
from bayes_aplm.frequentist.routes._route import Route
from bayes_aplm.results._averages import Averages, Population
from bayes_aplm.results._effects import Compared, effects_among
from bayes_aplm.working._link_checks import Fitted

_ROWS = "dropout", "within_between", "nesting", "influence", "shape", "covariance"
_MOST_VARIABLES = 50


@one_blas_thread()
def check_assumptions(
    source: Unpenalised | None,
    route: Route,
    chosen: Bools,
    used: Covariance,
    variables: list[str],
    nesting: Finding,
) -> dict[str, Finding]:
    """Each check's finding. The effects of `variables` are the targets.

    `source` is None if the rows were not saved. `chosen` marks the selected blocks.
    """
    found = dict.fromkeys(_ROWS, unchecked("the result was saved with rows=False."))
    found["nesting"] = nesting
    if source is not None:
        fitted = Fitted(source.model, source.point.full.theta, source.normal.mean)
        with showing(False):
            targets = _targets(source, variables[:_MOST_VARIABLES])
            checks: dict[str, Callable[[], Finding]] = {
                "dropout": lambda: dropout(fitted),
                "within_between": lambda: within_between(source, used, variables),
                "influence": lambda: influence(source, targets, route, chosen),
                "shape": lambda: shape(fitted),
                "covariance": lambda: covariance(source, used, targets, found["dropout"].concern),
            }
            for name, check in checks.items():
                try:
                    found[name] = check()
                except APLMError as error:
                    found[name] = unchecked("assumptions() gives the reason.", str(error))
    return found


def table_of_findings(found: dict[str, Finding]) -> pd.DataFrame:
    """The table of `assumptions()`."""
    rows = [
        (f.concern, f.in_full if f.checked else f"Not checked: {f.in_full}") for f in found.values()
    ]
    return pd.DataFrame(rows, pd.Index(_ROWS, name="assumption"), ["concern", "finding"])


def _targets(source: Unpenalised, variables: list[str]) -> Targets:
    """Each variable's effect as a report gives it, and late in the study if it may change."""
    averages, design = Averages(source.expansion, Population()), source.expansion.design
    predictors, labels, rows = averages.predictors, [], [np.empty((0, source.expansion.width))]
    means: list[bool] = []
    for name in filterfalse(predictors.is_absorbed, variables):
        ends = None
        if predictors.is_bent(name):
            ends = predictors.span(name)[0], _late(predictors, name)
        times = [] if predictors.follows_time(name) else predictors.partners(name)
        late = (
            {time: [_late(predictors, time)]} for time in times if predictors.follows_time(time)
        )
        for at in ({}, *late):
            with suppress(APLMError):  # such as a number that the formula cuts
                question = effects_among(averages, name, at, Compared(ends))
                effects = compress(question.effects, question.defined)
                labels += [f"{name} ({effect.in_full})" for effect in effects]
                means += [predictors.has_subject_mean(name)] * int(question.defined.sum())
                rows.append(question.estimand.rows[question.defined])
    link = design.family.link_function.scale
    return Targets(labels, np.concatenate(rows), f" on the {link} scale" if link else "", means)


def _late(predictors: Predictors, name: str) -> Any:
    """The last of the `span` that a twentieth of the rows reach."""
    span, values = predictors.span(name), np.asarray(predictors.values(name))
    if not predictors.has_visits(name):
        return span[-1]
    if predictors.levels(name) is None:
        counts = np.unique(values, return_counts=True)[1]
    else:
        counts = np.array([(values == level).sum() for level in span])
    return span[max(np.flatnonzero(20 * np.cumsum(counts[::-1])[::-1] >= len(values))[-1], 1)]
