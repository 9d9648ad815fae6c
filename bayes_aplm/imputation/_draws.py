"""The chains that give the imputations: how many there are, and how long each runs."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from bayes_aplm.choice._choices import Choices
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._thresholds import FEW_OUTER_UNITS
from bayes_aplm.core._types import Ints
from bayes_aplm.covariance import Covariance
from bayes_aplm.design._design import Design
from bayes_aplm.design._request import Columns
from bayes_aplm.imputation._chain import Chain
from bayes_aplm.imputation._holes import Start
from bayes_aplm.imputation._response import Response
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._rubin import FEWEST_IMPUTATIONS, between, enough_imputations

_FIRST_SWEEPS = 8
"""Before the covariance and the bases are chosen."""
_MOST_SWEEPS = 30
"""Of one chain, after its start."""
_FOR_FEW_UNITS = 50
"""With few subjects the missing information is poorly known. So many imputations serve any."""


def draw_imputations(
    design: Design,
    build: Callable[[dict[str, Ints]], Design],
    table: Columns,
    starts: Mapping[str, Start],
    covariance: str | Covariance,
    count: int | None,
    rng: np.random.Generator,
) -> list[dict[str, Ints]]:
    """The donors of each imputation. Without a `count`, there are as many as the answer needs.

    `design` is that of the table which the `starts` have filled, and `build` gives another's.
    """
    simple = "exchangeable" if design.schedule.largest > 1 else "independence"
    responses, clusters = table.terms.response.columns(list(table.columns)), design.rows.clusters
    predictors = [name for name in table.columns if name not in responses]
    response = _response(design, simple if covariance == "auto" else covariance, False)
    chain = Chain(response, table.columns, predictors, starts, rng)
    if design.time not in (None, *predictors):
        chain.add_predictor(" time", clusters.time)
    if clusters.sampling is not None:
        chain.add_predictor(" sampling weight", clusters.sampling)
    for _ in range(_FIRST_SWEEPS):
        chain.sweep()
    chain.follow(response := _response(build(chain.all_donors()), covariance, True))
    # A sweep keeps about this much of the last state. A chain runs until a tenth is left.
    memory = min(max(own.mean() for own in chain.unknown.values()) + 0.25, 0.95)
    sweeps = min(math.ceil(math.log(0.1) / math.log(memory)), _MOST_SWEEPS)
    drawn, estimates, variances = list[dict[str, Ints]](), [], []
    wanted = count or (_FOR_FEW_UNITS if design.n_units < FEW_OUTER_UNITS else FEWEST_IMPUTATIONS)
    while len(drawn) < wanted:
        for _ in tracked(range(wanted - len(drawn)), "Imputing"):
            chain.restart()
            for _ in range(sweeps):
                chain.sweep()
            response.estimate_covariance()
            drawn.append(chain.all_donors())
            estimates.append(response.peak)
            variances.append(response.variances)
        increase = np.diag(between(np.array(estimates))) / np.mean(variances, axis=0)
        most = max((increase[term.columns].mean() for term in response.expansion.terms), default=0)
        wanted = count or enough_imputations(most / (1 + most))
    return drawn


def _response(design: Design, covariance: str | Covariance, choose_knots: bool) -> Response:
    """The full model that the imputations must agree with."""
    choices = Choices(design.unweighted(), covariance)
    if choose_knots:
        return Response(WorkingModel.of(*choices.automatic_knots))
    return Response(WorkingModel.of(choices.default, choices.covariance))
