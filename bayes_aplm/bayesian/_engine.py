"""From a design and checked options to a `Posterior`."""

from dataclasses import replace

import numpy as np

from bayes_aplm.bayesian import _coding
from bayes_aplm.bayesian._hierarchy import Hierarchy, Priors
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.bayesian._psplines import Bases
from bayes_aplm.bayesian._robust import look_at_full_model
from bayes_aplm.bayesian.chains._conditional import draw_coefficients
from bayes_aplm.bayesian.chains._diagnostics import diagnose
from bayes_aplm.bayesian.chains._run import Run
from bayes_aplm.bayesian.gibbs._sampler import run_gibbs
from bayes_aplm.core._limits import MAX_DRAW_BYTES, require_joint, require_memory
from bayes_aplm.core._notes import announce
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._blocks import Blocks, Scope
from bayes_aplm.errors import APLMError
from bayes_aplm.results._uncertainty import Draws
from bayes_aplm.working._checks import Checked, run_checks
from bayes_aplm.working._model import WorkingModel


@one_blas_thread()
def sample(
    bases: Bases,
    covariance: Covariance,
    scope: Scope,
    priors: Priors,
    run: Run,
    seed: int | None,
    trust: bool,
) -> Posterior:
    """Run the Gibbs sampler, or NUTS on the collapsed model and then exact draws given it."""
    expansion, notes, design = bases.expansion, list(bases.notes), bases.expansion.design
    model = WorkingModel.of(expansion, covariance)
    require_joint(expansion.width - 1)
    structure = model.structure
    robust = look_at_full_model(replace(model, expansion=bases.fits), scope, trust)
    calibration = robust.calibration
    cells = run.chains * (run.draws + run.tune) * (3 * expansion.width + 3 * len(structure.fixed))
    require_memory("The draws", cells, "Lower draws, tune or chains.", MAX_DRAW_BYTES)
    blocks = Blocks(expansion, scope)
    matrix, recoding, trends = _coding.coded_matrix(model, blocks)
    hierarchy = Hierarchy(priors, blocks, structure, design, trends)
    if calibration is not None:
        matrix = _coding.widened(model, matrix, blocks, calibration, trends)
    reduced = structure.reduce(matrix, model.grouping.clusters)
    if seed is None:
        seed = int(np.random.default_rng().integers(2**31))
    rng = np.random.default_rng(seed)

    if run.sampler == "gibbs":
        found, coefficients, freedom, statistics = run_gibbs(hierarchy, reduced, run, rng)
    else:
        from bayes_aplm.bayesian.nuts._sampler import run_nuts

        found, statistics = run_nuts(hierarchy, reduced, run, int(rng.integers(2**63)))
        coefficients, freedom = draw_coefficients(hierarchy, reduced, found, rng, run.threads)
    if not np.isfinite(coefficients).all():
        raise APLMError(
            "The sampler returned incomplete or undefined draws. Check whether the predictors "
            "reproduce the response exactly, and the covariance's fixed parameters."
        )
    draws = Draws(_coding.decoded(coefficients, recoding), found.theta)
    diagnostics = diagnose(model, draws, statistics, run.sampler)
    by_regions = scope.whole and not priors.linear._exact_zeros
    posterior = Posterior(
        _expansion=expansion,
        _covariance=covariance,
        _uncertainty=draws,
        _scope=scope,
        _calibration=calibration,
        notes=(),
        seed=seed,
        _priors=priors,
        _scales=found.scales,
        _smooth_freedom=hierarchy.by_smooth(freedom),
        _diagnostics=diagnostics,
        _recoding=recoding,
        _trends=trends,
        _levels=_coding.credible_levels(matrix, blocks, coefficients) if by_regions else None,
    )
    columns = None if scope.whole else posterior._chosen
    notes += diagnostics.problems() + robust.notes
    notes += run_checks(Checked(design, columns, robust.understated, robust.unseen))
    return replace(posterior, notes=design.notes + announce(notes))
