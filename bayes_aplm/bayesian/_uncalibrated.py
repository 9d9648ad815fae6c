"""The draws of the model that stands behind a calibrated posterior.

`loo` and the predictive checks judge a model of the data, and widened draws follow none.
"""

from dataclasses import replace

import numpy as np

from bayes_aplm.bayesian._coding import Coding, decoded
from bayes_aplm.bayesian._collapsed import Sampled, draw_collapsed
from bayes_aplm.bayesian._laws import Law
from bayes_aplm.bayesian.chains._diagnostics import Diagnostics, diagnose
from bayes_aplm.bayesian.chains._run import LONGER, Run
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Floats
from bayes_aplm.results._uncertainty import Draws
from bayes_aplm.working._model import WorkingModel


@one_blas_thread()
def draw_uncalibrated(
    model: WorkingModel, coding: Coding, run: Run, seed: int, must_mix: bool
) -> tuple[Sampled, Draws, Diagnostics]:
    """As many draws as `run` has. If they `must_mix` and do not, a longer run is thinned."""
    for times in (1, LONGER):
        longer = replace(run, draws=times * run.draws, tune=times * run.tune)
        *arrays, statistics, own, _ = draw_collapsed(model, coding, longer, seed)
        theta, scales, coded, freedom = (np.asarray(values)[::times] for values in arrays)
        own = {name: values[::times] for name, values in own.items()}
        statistics = {name: values[:, ::times] for name, values in statistics.items()}
        draws = Draws(decoded(coded, coding.recoding), theta)
        diagnostics = diagnose(Law(model, draws), statistics, run.sampler, own)
        if diagnostics.has_mixed or not must_mix:
            break
    return Sampled(theta, scales, coded, freedom, statistics, own), draws, diagnostics


def in_step(log_likelihood: Floats, model: WorkingModel, matrix: Floats, draws: Draws) -> Floats:
    """The `log_likelihood` of other draws (S, units), reordered to go with calibrated `draws`.

    Each total gets the rank that the flattened likelihood, of the regression `matrix`, has in the
    same draw. The two totals have nearly the same law, so power-scaling then describes the
    calibrated draws. Leaving one unit out does not depend on the order.
    """
    totals, clusters = np.empty(len(log_likelihood)), model.grouping.clusters
    for s in tracked(range(len(totals)), "Log-likelihood"):
        residuals = matrix @ np.append(-draws.coefficients[s], 1)
        white, diagonal = model.structure.whiten(draws.theta[s], residuals[:, None], clusters)
        totals[s] = -(white**2).sum() / 2 - np.log(diagonal).sum()
    return log_likelihood[np.argsort(log_likelihood.sum(axis=1))[np.argsort(np.argsort(totals))]]
