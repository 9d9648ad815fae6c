"""From a design and checked options to a `Posterior`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_aplm.bayesian import _coding
from bayes_aplm.bayesian._coding import Coding
from bayes_aplm.bayesian._hierarchy import Hierarchy, Priors
from bayes_aplm.bayesian._intercept import with_heavy_tails, with_shifted_intercept
from bayes_aplm.bayesian._laws import OutsideDraws, law_of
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
from bayes_aplm.core._notes import Note, announce
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._structure import Reduced
from bayes_aplm.design._blocks import Blocks, Scope
from bayes_aplm.design._design import Design
from bayes_aplm.design.table._unequal import sampling_varies
from bayes_aplm.errors import APLMError
from bayes_aplm.results._scenarios import Workers
from bayes_aplm.results._uncertainty import Draws
from bayes_aplm.working._checks import Checked, Fitted, run_checks
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reference import Reference


class Sampled(NamedTuple):
    """The draws in the priors' coding, chain after chain."""

    theta: Floats
    scales: Floats
    coefficients: Floats
    freedom: Floats
    statistics: dict[str, Any]
    latent: LatentDraws | OutsideDraws | None = None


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
    if covariance._is_code:  # threads would only queue for the interpreter
        run = replace(run, cores=1)
    require_joint(expansion.width - 1)
    latent = None if design.family.has_likelihood or not trust else _latent(covariance, design, run)
    if latent is None:
        robust = look_at_full_model(model, reference, scope, trust)
        model = replace(model, linearisation=robust.linearisation)
    structure, calibration = (latent or model).structure, robust.calibration
    cells = run.chains * (run.draws + run.tune) * (3 * expansion.width + 3 * len(structure.fixed))
    require_memory("The draws", cells, "Lower draws, tune or chains.", MAX_DRAW_BYTES)
    blocks = Blocks(expansion, scope)
    coding = Coding.of(model, blocks, priors, structure)
    if calibration is not None:
        matrix = _coding.widened(model, coding, blocks, calibration, robust.imputed)
        coding = coding._replace(matrix=matrix)
    if seed is None:
        seed = int(np.random.default_rng().integers(2**31))
    rng = np.random.default_rng(seed)
    if latent is None:
        reduced = structure.reduce(coding.matrix, model.grouping.clusters)
        found = _collapsed(coding.hierarchy, reduced, run, rng)
    else:
        found = _generative(model, coding, latent, run, rng)
    if not np.isfinite(found.coefficients).all():
        raise APLMError(
            "The sampler returned incomplete or undefined draws. Check whether the predictors "
            "reproduce the response exactly, and the covariance's fixed parameters."
        )
    model = replace(model, linearisation=robust.reference)
    draws = Draws(_coding.decoded(found.coefficients, coding.recoding), found.theta)
    draws, heavy = with_heavy_tails(model, draws)
    draws, unshifted = with_shifted_intercept(model, draws)
    posterior = assembled(model, covariance, scope, coding, draws, found, run.sampler)
    posterior = replace(
        posterior, _calibration=calibration, seed=seed, _workers=Workers.of(run.cores)
    )
    if robust.imputed:
        thetas = np.array([own.theta for own in robust.imputed])
        posterior = replace(posterior, _uncertainty=replace(draws, imputed_theta=thetas))
    columns = None if scope.whole else posterior._chosen
    fitted = None if latent else Fitted(model, draws.theta.mean(axis=0), draws.mean)
    notes += posterior._problems + robust.notes + heavy + unshifted + _weight_notes(design)
    notes += excess_variation(posterior._law, rng) if latent else []
    checked = Checked(design, columns, robust.understated, robust.unseen, fitted=fitted)
    notes += run_checks(checked._replace(calibration=posterior.calibration))
    return replace(posterior, _notes=design.notes + announce(notes))


def assembled(
    model: WorkingModel,
    covariance: Covariance,
    scope: Scope,
    coding: Coding,
    draws: Draws,
    found: Sampled,
    sampler: str,
) -> Posterior:
    """The posterior of some draws, with its diagnostics, and as yet without notes or a seed."""
    hierarchy, levels = coding.hierarchy, None
    if scope.whole and not hierarchy.priors.linear._exact_zeros:
        blocks = Blocks(model.expansion, scope)
        levels = _coding.credible_levels(coding.matrix, blocks, found.coefficients)
    law = law_of(model, covariance, draws, found.latent)
    return Posterior(
        _expansion=model.expansion,
        _covariance=covariance,
        _uncertainty=draws,
        _scope=scope,
        _notes=(),
        seed=0,
        _priors=hierarchy.priors,
        _scales=found.scales,
        _smooth_freedom=hierarchy.by_smooth(found.freedom),
        _diagnostics=diagnose(law, found.statistics, sampler),
        _recoding=coding.recoding,
        _trends=coding.trends,
        _levels=levels,
        _latent=found.latent,
    )


def with_working_covariance(
    model: WorkingModel,
    coding: Coding,
    scales: Floats,
    coefficients: Floats,
    own: LatentDraws | OutsideDraws,
    statistics: dict[str, Any],
) -> Sampled:
    """Draws of a model that has no working covariance, with REML's at their mean in its place."""
    from bayes_aplm.bayesian.generative._sampler import effective_freedom, working_covariance

    mean = _coding.decoded(coefficients, coding.recoding).mean(axis=0)
    theta = working_covariance(model, mean)
    freedom = effective_freedom(
        model.at(mean).whiten(theta, coding.matrix), coding.hierarchy, scales
    )
    return Sampled(np.tile(theta, (len(scales), 1)), scales, coefficients, freedom, statistics, own)


def _weight_notes(design: Design) -> list[Note]:
    if not sampling_varies(design.rows.clusters):
        return []
    finding = (
        "The posterior is widened by one factor for each term. So its intervals can be too narrow "
        "at the visits with large sampling weights, and too wide at the others. The fit's are not."
    )
    return [Note("uneven_weights", finding, category=None)]


def _latent(covariance: Covariance, design: Design, run: Run) -> Latent:
    design.require_one_table("The generative model under a link", "Pass trust_covariance=False.")
    if run.sampler == "gibbs":
        raise APLMError(
            f"Under the {design.family.name} family the Gibbs sampler draws from the calibrated "
            'quasi-posterior. Pass trust_covariance=False, or sampler="nuts" for the generative '
            "model."
        )
    if covariance._is_code:
        raise APLMError(
            f"Under the {design.family.name} family, sample takes {covariance} as a working "
            "covariance: pass trust_covariance=False. For a latent process with it, use to_pymc."
        )
    return Latent(covariance, design)


def _collapsed(
    hierarchy: Hierarchy, reduced: Reduced, run: Run, rng: np.random.Generator
) -> Sampled:
    """The Gibbs sampler, or NUTS on the collapsed model and then exact draws given it."""
    if run.sampler == "gibbs":
        found, coefficients, freedom, statistics = run_gibbs(hierarchy, reduced, run, rng)
    else:
        from bayes_aplm.bayesian.nuts._sampler import run_nuts

        found, statistics = run_nuts(hierarchy, reduced, run, int(rng.integers(2**63)))
        coefficients, freedom = draw_coefficients(hierarchy, reduced, found, rng, run.threads)
    return Sampled(found.theta, found.scales, coefficients, freedom, statistics)


def _generative(
    model: WorkingModel, coding: Coding, latent: Latent, run: Run, rng: np.random.Generator
) -> Sampled:
    from bayes_aplm.bayesian.generative._sampler import run_generative

    seed = int(rng.integers(2**63))
    found = run_generative(model, coding.hierarchy, latent, coding.matrix[:, :-1], run, seed)
    return with_working_covariance(model, coding, *found)
