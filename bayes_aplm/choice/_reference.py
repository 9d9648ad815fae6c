"""The model on which the choices are made."""

from dataclasses import replace

import numpy as np

from bayes_aplm.covariance._exchangeable import Exchangeable
from bayes_aplm.covariance._independence import Independence
from bayes_aplm.design._blocks import read_scope
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.frequentist.paths._settings import Settings
from bayes_aplm.frequentist.routes._wide import WideRoute
from bayes_aplm.penalties import SCAD
from bayes_aplm.working._full_model import has_many_candidates
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reference import Reference, with_firth


def reference_model(expansion: Expansion) -> Reference:
    """The full model, or among many candidates a calibrated selection.

    That selection keeps the smooths, if they leave room.
    """
    expansion = expansion.lines_first()
    if not has_many_candidates(expansion):
        return Reference(expansion, None)
    design = expansion.design
    moving = ~design.rows.clusters.constant(design.rows.z)
    kept = [term for term, moves in zip(expansion.smooth_terms, moving, strict=True) if moves]
    room = 3 * sum(len(term.columns) for term in kept) < design.n_rows
    scope = read_scope(design, "terms", [term.label for term in kept] if room else [])
    alone = design.schedule.largest == 1 or design.absorbs_subjects
    covariance = Independence() if alone else Exchangeable()
    settings = Settings(SCAD(), None, "unit-free", None, False, trust=False, wide=True)
    finite = replace(expansion, design=with_firth(design))
    route = WideRoute(WorkingModel.of(finite, covariance), scope, settings)
    return Reference(expansion, np.flatnonzero(route.select().path.estimate))
