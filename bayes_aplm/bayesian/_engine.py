"""From a design and checked options to a `Posterior`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_aplm.bayesian import _coding
from bayes_aplm.bayesian._hierarchy import Hierarchy, Priors
from bayes_aplm.bayesian._intercept import with_heavy_tails, with_shifted_intercept
from bayes_aplm.bayesian._laws import law_of
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.bayesian._predictive import excess_variation
from bayes_aplm.bayesian._psplines import Bases
from bayes_aplm.bayesian._robust import Robust, look_at_full_model
from bayes_aplm.bayesian.chains._conditional import draw_coefficients
from bayes_aplm.bayesian.chains._diagnostics import diagnose
from bayes_aplm.bayesian.chains._run import Run
from bayes_aplm.bayesian.generative._latent import Latent, LatentDraws
from bayes_aplm.bayesian.gibbs._sampler import run_gibbs
from bayes_aplm.core._limits import MAX_DRAW_BYTES, require_joint, require_memory
from bayes_aplm.core._notes import announce
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._structure import Reduced
from bayes_aplm.design._blocks import Blocks, Recoding, Scope
from bayes_aplm.design._design import Design
from bayes_aplm.errors import APLMError
from bayes_aplm.results._scenarios import Workers
from bayes_aplm.results._uncertainty import Draws
from bayes_aplm.working._checks import Checked, Fitted, run_checks
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reference import Reference


class _Sampled(NamedTuple):
    """The draws in the priors' coding, chain after chain."""

    theta: Floats
    scales: Floats
    coefficients: Floats
    freedom: Floats
    statistics: dict[str, Any]
    latent: LatentDraws | None = None


@one_blas_thread()
def sample(
    bases: Bases,
    covariance: Covariance,
    scope: Scope,
    priors: Priors,
    run: Run,
    seed: int | None,
    trust: bool,
    reference: Reference,
) -> Posterior:
    """Draw from the posterior. `reference` has the fit's bases, and calibrates it."""
    expansion, notes, design = bases.expansion, list(bases.notes), bases.expansion.design
    model, robust = WorkingModel.of(expansion, covariance), Robust(None, {}, "", [])
    require_joint(expansion.width - 1)
    latent = None if design.family.has_likelihood or not trust else _latent(covariance, design, run)
    if latent is None:
        robust = look_at_full_model(model, reference, scope, trust)
        model = replace(model, linearisation=robust.linearisation)
    structure, calibration = (latent or model).structure, robust.calibration
    cells = run.chains * (run.draws + run.tune) * (3 * expansion.width + 3 * len(structure.fixed))
    require_memory("The draws", cells, "Lower draws, tune or chains.", MAX_DRAW_BYTES)
    blocks = Blocks(expansion, scope)
    matrix, recoding, trends = _coding.coded_matrix(model, blocks)
    hierarchy = Hierarchy(priors, blocks, structure, design, trends)
    if calibration is not None:
        matrix = _coding.widened(model, matrix, blocks, calibration, trends)
    if seed is None:
        seed = int(np.random.default_rng().integers(2**31))
    rng = np.random.default_rng(seed)
    if latent is None:
        found = _collapsed(hierarchy, structure.reduce(matrix, model.grouping.clusters), run, rng)
    else:
        found = _generative(model, hierarchy, latent, matrix, recoding, run, rng)
    if not np.isfinite(found.coefficients).all():
        raise APLMError(
            "The sampler returned incomplete or undefined draws. Check whether the predictors "
            "reproduce the response exactly, and the covariance's fixed parameters."
        )
    model = replace(model, linearisation=robust.reference)
    draws = Draws(_coding.decoded(found.coefficients, recoding), found.theta)
    draws, heavy = with_heavy_tails(model, draws)
    draws, unshifted = with_shifted_intercept(model, draws)
    law = law_of(model, covariance, draws, found.latent)
    diagnostics = diagnose(law, found.statistics, run.sampler)
    by_regions = scope.whole and not priors.linear._exact_zeros
    posterior = Posterior(
        _expansion=expansion,
        _covariance=covariance,
        _uncertainty=draws,
        _scope=scope,
        _calibration=calibration,
        _notes=(),
        seed=seed,
        _workers=Workers.of(run.cores),
        _priors=priors,
        _scales=found.scales,
        _smooth_freedom=hierarchy.by_smooth(found.freedom),
        _diagnostics=diagnostics,
        _recoding=recoding,
        _trends=trends,
        _levels=_coding.credible_levels(matrix, blocks, found.coefficients) if by_regions else None,
        _latent=found.latent,
    )
    columns = None if scope.whole else posterior._chosen
    fitted = None if latent else Fitted(model, draws.theta.mean(axis=0), draws.mean)
    notes += diagnostics.problems(latent is not None) + robust.notes + heavy + unshifted
    notes += excess_variation(law, rng) if latent else []
    notes += run_checks(Checked(design, columns, robust.understated, robust.unseen, fitted=fitted))
    return replace(posterior, _notes=design.notes + announce(notes))


def _latent(covariance: Covariance, design: Design, run: Run) -> Latent:
    if run.sampler == "gibbs":
        raise APLMError(
            f"Under the {design.family.name} family the Gibbs sampler draws from the calibrated "
            'quasi-posterior. Pass trust_covariance=False, or sampler="nuts" for the generative '
            "model."
        )
    return Latent(covariance, design)


def _collapsed(
    hierarchy: Hierarchy, reduced: Reduced, run: Run, rng: np.random.Generator
) -> _Sampled:
    """The Gibbs sampler, or NUTS on the collapsed model and then exact draws given it."""
    if run.sampler == "gibbs":
        found, coefficients, freedom, statistics = run_gibbs(hierarchy, reduced, run, rng)
    else:
        from bayes_aplm.bayesian.nuts._sampler import run_nuts

        found, statistics = run_nuts(hierarchy, reduced, run, int(rng.integers(2**63)))
        coefficients, freedom = draw_coefficients(hierarchy, reduced, found, rng, run.threads)
    return _Sampled(found.theta, found.scales, coefficients, freedom, statistics)


def _generative(
    model: WorkingModel,
    hierarchy: Hierarchy,
    latent: Latent,
    matrix: Floats,
    recoding: Recoding | None,
    run: Run,
    rng: np.random.Generator,
) -> _Sampled:
    from bayes_aplm.bayesian.generative import _sampler

    scales, coefficients, own, statistics = _sampler.run_generative(
        model, hierarchy, latent, matrix[:, :-1], run, int(rng.integers(2**63))
    )
    mean = _coding.decoded(coefficients, recoding).mean(axis=0)
    theta = _sampler.working_covariance(model, mean)
    freedom = _sampler.effective_freedom(model.at(mean).whiten(theta, matrix), hierarchy, scales)
    return _Sampled(
        np.tile(theta, (len(scales), 1)), scales, coefficients, freedom, statistics, own
    )
