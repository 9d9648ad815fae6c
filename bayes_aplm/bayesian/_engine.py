"""From a design and checked options to a `Posterior`."""

from dataclasses import replace

import numpy as np

from bayes_aplm.bayesian._coding import coded_matrix, credible_levels, decoded, widen
from bayes_aplm.bayesian._conditional import draw_coefficients
from bayes_aplm.bayesian._diagnostics import diagnose
from bayes_aplm.bayesian._gibbs import run_gibbs
from bayes_aplm.bayesian._hierarchy import Hierarchy, Priors
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.bayesian._psplines import pspline
from bayes_aplm.bayesian._run import Run
from bayes_aplm.core._limits import MAX_DRAW_BYTES, require_joint, require_memory
from bayes_aplm.core._native import one_blas_thread
from bayes_aplm.core._notes import Note, announce
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._blocks import Blocks, Scope
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import expand
from bayes_aplm.errors import APLMError
from bayes_aplm.results._calibration import Calibration
from bayes_aplm.results._symptoms import coding_notes
from bayes_aplm.results._uncertainty import Draws


def sample(
    design: Design,
    covariance: Covariance,
    scope: Scope,
    priors: Priors,
    run: Run,
    seed: int | None,
    calibration: Calibration | None,
    doubts: list[Note],
) -> Posterior:
    """Run the Gibbs sampler, or NUTS on the collapsed model and then exact draws given it.

    The sandwich gives either a `calibration`, or `doubts` about the covariance that is trusted.
    """
    structure = covariance._bind(design.schedule, design.scaling.y_scale)
    expansion, notes = expand(design, pspline)
    require_joint(expansion.width - 1)
    cells = run.chains * (run.draws + run.tune) * (3 * expansion.width + 3 * len(structure.fixed))
    require_memory("The draws", cells, "Lower draws, tune or chains.", MAX_DRAW_BYTES)
    blocks, clusters = Blocks(expansion, scope), design.rows.clusters
    hierarchy = Hierarchy(priors, blocks, structure, design.n_rows, design.n_clusters)
    matrix, recoding = coded_matrix(expansion, blocks)
    if calibration is not None:
        widen(matrix, blocks, calibration, structure, clusters)
    reduced = structure.reduce(matrix, clusters)
    if seed is None:
        seed = int(np.random.default_rng().integers(2**31))
    rng = np.random.default_rng(seed)

    with one_blas_thread():
        if run.sampler == "gibbs":
            found, coefficients, freedom, statistics = run_gibbs(hierarchy, reduced, run, rng)
        else:
            from bayes_aplm.bayesian._nuts import run_nuts

            found, statistics = run_nuts(hierarchy, reduced, run, int(rng.integers(2**63)))
            coefficients, freedom = draw_coefficients(hierarchy, reduced, found, rng, run.threads)
    if not np.isfinite(coefficients).all():
        raise APLMError(
            "The sampler returned incomplete or undefined draws. Check whether the predictors "
            "reproduce the response exactly, and the covariance's fixed parameters."
        )
    draws = Draws(decoded(coefficients, recoding), found.theta)
    diagnostics = diagnose(expansion, structure, draws, statistics, run.sampler)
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
        _levels=credible_levels(matrix, blocks, coefficients) if by_regions else None,
    )
    notes += [*diagnostics.problems(), *doubts]
    notes += [] if scope.whole else coding_notes(design, posterior._chosen)
    return replace(posterior, notes=design.notes + announce(notes))
