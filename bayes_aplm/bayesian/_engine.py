"""From a design and checked options to a `Posterior`."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_aplm.bayesian import _coding
from bayes_aplm.bayesian._coding import Coding
from bayes_aplm.bayesian._collapsed import Sampled, draw_collapsed
from bayes_aplm.bayesian._full_fit import FullFit, look_at_full_model, relinearised
from bayes_aplm.bayesian._heavy_tails import with_heavy_tails
from bayes_aplm.bayesian._hierarchy import Priors
from bayes_aplm.bayesian._laws import OutsideDraws, law_of
from bayes_aplm.bayesian._pilot import pilot_draws
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.bayesian._predictive import excess_variation
from bayes_aplm.bayesian._psplines import Bases
from bayes_aplm.bayesian.chains._diagnostics import diagnose, elements
from bayes_aplm.bayesian.chains._run import Run
from bayes_aplm.bayesian.generative._latent import Latent, LatentDraws
from bayes_aplm.core._limits import MAX_DRAW_BYTES, require_joint, require_memory
from bayes_aplm.core._notes import texts, unique
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._blocks import Blocks, Scope
from bayes_aplm.design._design import Design
from bayes_aplm.errors import APLMError
from bayes_aplm.results._scenarios import Workers
from bayes_aplm.results._uncertainty import Draws
from bayes_aplm.working._checks import Checked, Fitted, run_checks
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reference import Reference


@one_blas_thread()
def sample(
    bases: Bases,
    covariance: Covariance,
    scope: Scope,
    priors: Priors,
    runs: tuple[Run, ...],
    seed: int | None,
    trust: bool | None,
    reference: Reference,
) -> Posterior:
    """Draw from the posterior. `reference` has the fit's bases, and calibrates it.

    A further one of the `runs` replaces one that has not mixed or diverges, if its draws can be
    held. If that fails too, nothing is returned.
    """
    expansion, notes, design = bases.expansion, list(bases.notes), bases.expansion.design
    model, full_fit = WorkingModel.of(expansion, covariance), FullFit(None, "", [])
    require_joint(expansion.width - 1)
    generative = trust and not design.family.has_likelihood
    latent = _latent(covariance, design, runs[0]) if generative else None
    blocks = Blocks(expansion, scope)
    if latent is None:
        full_fit = look_at_full_model(model, reference, scope, trust)
        if design.family.reweighted:
            pilot = pilot_draws(model, blocks, priors, full_fit)
            full_fit = relinearised(full_fit, model, pilot, reference, scope)
        model = replace(model, linearisation=full_fit.linearisation)
    structure, calibration = (latent or model).structure, full_fit.calibration
    width = 3 * (expansion.width + len(structure.fixed))
    cells = [run.chains * (run.draws + run.tune) * width for run in runs]
    require_memory("The draws", cells[0], "Lower draws, tune or chains.", MAX_DRAW_BYTES)
    coding = Coding.of(model, blocks, priors, structure)
    if calibration is not None:
        matrix = _coding.widened(coding, blocks, calibration, full_fit.tables(model))
        coding = coding._replace(matrix=matrix)
    if seed is None:
        seed = int(np.random.default_rng().integers(2**31))
    for run in (run for run, own in zip(runs, cells, strict=True) if 8 * own <= MAX_DRAW_BYTES):
        found = _drawn(model, covariance, coding, latent, run, seed)
        draws = Draws(_coding.decoded(found.coefficients, coding.recoding), found.theta)
        draws, heavy = with_heavy_tails(model, draws)
        posterior = assembled(model, covariance, scope, coding, draws, found, run.sampler)
        diagnostics = posterior._diagnostics
        curable = diagnostics.divergences and run.target_accept < runs[-1].target_accept
        if diagnostics.has_mixed and not curable:
            break
    if runs[1:] and diagnostics.has_failed(
        [*posterior._law.parameters, *elements(found.variables)]
    ):
        raise APLMError(
            f"The chains do not agree after {run.draws:,} draws each. "
            f"{' '.join(texts(posterior._problems))} The draws of a run whose length you set with "
            "draws= are returned as they are."
        )
    posterior = replace(
        posterior,
        _uncertainty=replace(draws, imputed_theta=full_fit.thetas),
        _calibration=calibration,
        seed=seed,
        _tune=run.tune,
        _target_accept=run.target_accept,
        _workers=Workers.of(run.cores),
    )
    fitted = None if latent else Fitted(model, draws.theta.mean(axis=0), draws.mean)
    notes += posterior._problems + full_fit.notes + heavy
    notes += excess_variation(posterior._law, np.random.default_rng(seed)) if latent else []
    checked = Checked(design, full_fit.unseen, fitted=fitted, calibration=calibration)
    notes += run_checks(checked)
    return replace(posterior, _notes=unique([*design.notes, *notes]))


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
        _diagnostics=diagnose(law, found.statistics, sampler, found.variables),
        _recoding=coding.recoding,
        _trends=coding.trends,
        _levels=levels,
        _latent=found.latent,
        _variables={k: own for k, own in found.variables.items() if k in hierarchy.own_variables},
    )


def with_working_covariance(
    model: WorkingModel,
    coding: Coding,
    scales: Floats,
    coefficients: Floats,
    own: LatentDraws | OutsideDraws,
    statistics: dict[str, Any],
    variables: dict[str, Floats],
) -> Sampled:
    """Draws of a model that has no working covariance, with REML's at their mean in its place."""
    from bayes_aplm.bayesian.generative._sampler import effective_freedom, working_covariance

    mean = _coding.decoded(coefficients, coding.recoding).mean(axis=0)
    theta = working_covariance(model, mean)
    freedom = effective_freedom(
        model.at(mean).whiten(theta, coding.matrix), coding.hierarchy, scales
    )
    return Sampled(
        np.tile(theta, (len(scales), 1)), scales, coefficients, freedom, statistics, variables, own
    )


def _latent(covariance: Covariance, design: Design, run: Run) -> Latent:
    design.require_one_table("The generative model under a link", "Leave out trust_covariance.")
    if run.sampler == "gibbs":
        raise APLMError(
            f"Under the {design.family.name} family the Gibbs sampler draws from the calibrated "
            "quasi-posterior. Leave out trust_covariance for that, or sampler for the generative "
            "model."
        )
    if covariance._is_code:
        raise APLMError(
            f"Under the {design.family.name} family, sample takes {covariance} as a working "
            "covariance: leave out trust_covariance. For a latent process with it, use to_pymc."
        )
    return Latent(covariance, design)


def _drawn(
    model: WorkingModel,
    covariance: Covariance,
    coding: Coding,
    latent: Latent | None,
    run: Run,
    seed: int,
) -> Sampled:
    """One run of the sampler: on the generative model if there is a `latent` process."""
    if latent is None:
        found = draw_collapsed(model, coding, run.under(covariance), seed)
    else:
        from bayes_aplm.bayesian.generative._sampler import run_generative

        seed = int(np.random.default_rng(seed).integers(2**63))
        own = run_generative(model, coding.hierarchy, latent, coding.matrix[:, :-1], run, seed)
        found = with_working_covariance(model, coding, *own)
    if not np.isfinite(found.coefficients).all():
        raise APLMError(
            "The sampler returned incomplete or undefined draws. Check whether the predictors "
            "reproduce the response exactly, and the covariance's fixed parameters."
        )
    return found
