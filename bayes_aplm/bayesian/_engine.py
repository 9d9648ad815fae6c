"""From a design and checked options to a `Posterior`."""

import numpy as np

from bayes_aplm.bayesian._conditional import draw_coefficients
from bayes_aplm.bayesian._diagnostics import diagnose
from bayes_aplm.bayesian._hierarchy import Hierarchy, Priors
from bayes_aplm.bayesian._nuts import Run, run_nuts
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.bayesian._psplines import pspline
from bayes_aplm.core._limits import MAX_DRAW_BYTES, require_memory
from bayes_aplm.core._native import one_blas_thread
from bayes_aplm.core._notes import announce
from bayes_aplm.core._types import Bools
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import expand
from bayes_aplm.errors import APLMError
from bayes_aplm.results._uncertainty import Draws


def sample(
    design: Design,
    covariance: Covariance,
    selectable: Bools,
    priors: Priors,
    run: Run,
    seed: int | None,
) -> Posterior:
    """Run NUTS on the collapsed model, then draw the coefficients exactly."""
    structure = covariance._bind(design.schedule, design.scaling.y_scale)
    expansion, notes = expand(design, pspline)
    cells = run.chains * (run.draws + run.tune) * (3 * expansion.width + 3 * len(structure.fixed))
    require_memory("The draws", cells, "Lower draws, tune or chains.", MAX_DRAW_BYTES)
    hierarchy = Hierarchy(priors, expansion, structure, selectable)
    reduced = structure.reduce(expansion.training_matrix(), design.rows.clusters)
    if seed is None:
        seed = int(np.random.default_rng().integers(2**31))
    rng = np.random.default_rng(seed)

    with one_blas_thread():
        found, statistics = run_nuts(hierarchy, reduced, run, int(rng.integers(2**63)))
        coefficients, freedom = draw_coefficients(hierarchy, reduced, found, rng, run.threads)
    if not np.isfinite(coefficients).all():
        raise APLMError(
            "The sampler returned incomplete or undefined draws. Check whether the predictors "
            "reproduce the response exactly, and the covariance's fixed parameters."
        )
    draws = Draws(coefficients, found.theta)
    diagnostics = diagnose(expansion, structure, draws, statistics)
    return Posterior(
        _expansion=expansion,
        _covariance=covariance,
        _uncertainty=draws,
        _selectable=selectable,
        notes=design.notes + announce([*notes, *diagnostics.problems()]),
        seed=seed,
        _priors=priors,
        _scales=found.scales,
        _smooth_freedom=np.add(*hierarchy.smooth_parts(freedom)),
        _diagnostics=diagnostics,
    )
