"""Three solutions that lie between a fit's full model and a posterior."""

from dataclasses import replace

import numpy as np

from bayes_aplm.bayesian._coding import decoded, widened
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.core._types import Floats
from bayes_aplm.results._result import Result
from bayes_aplm.working._model import WorkingModel

_DRAWS = 50
"""So many draws say where the posterior lies."""


def stages(fit: Result, posterior: Posterior) -> tuple[Floats, Floats, Floats]:
    """The unpenalised linear coefficients in the data's units: with the fit's covariance and bases;
    then with the posterior's mean covariance; and then with its smooths too.

    Under a link, all three are linearised where the posterior lies. Of imputed tables, they are
    those of the first.
    """
    theirs, theta = posterior._model, posterior._uncertainty.theta.mean(axis=0)
    mixed = replace(theirs, expansion=replace(fit._expansion, design=theirs.design))
    return (
        _least_squares(_linearised(fit._model, posterior), fit._uncertainty.theta[0]),
        _least_squares(_linearised(mixed, posterior), theta),
        _with_smooths(_linearised(theirs, posterior), theta, posterior),
    )


def _linearised(model: WorkingModel, posterior: Posterior) -> WorkingModel:
    if not model.design.family.reweighted:
        return model
    design = replace(model.design, family=posterior._design.family)
    own = replace(model, expansion=replace(posterior._expansion, design=design))
    near = own.around(posterior._uncertainty.some(_DRAWS)[1]).linearisation
    return replace(model, expansion=replace(model.expansion, design=design), linearisation=near)


def _least_squares(model: WorkingModel, theta: Floats) -> Floats:
    """(D'V⁻¹D)⁻¹D'V⁻¹y."""
    white = model.whiten(theta, model.matrix)
    gram = white.T @ white
    return model.expansion.linear(np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]).astype(np.float64))


def _with_smooths(model: WorkingModel, theta: Floats, posterior: Posterior) -> Floats:
    """The posterior mean if the linear terms had a flat prior, and the smooths mean scales."""
    blocks, coding, calibration = (
        posterior._blocks,
        posterior._coding(model),
        posterior._calibration,
    )
    matrix = coding.matrix
    if calibration is not None:
        matrix = widened(coding, blocks, calibration, [(model, calibration.theta)])
    smooth = ~np.repeat(blocks.of("linear"), blocks.sizes)
    scales = np.where(smooth, posterior._scales.mean(axis=0)[coding.hierarchy.owners], 1)
    white = model.whiten(theta, matrix) * np.append(scales, 1)
    gram = white.T @ white
    coded = scales * np.linalg.solve(gram[:-1, :-1] + np.diag(smooth), gram[:-1, -1])
    return model.expansion.linear(decoded(coded[None], coding.recoding)[0])
