"""Which route a fit takes."""

from dataclasses import replace

import numpy as np

from bayes_aplm.core._types import Ints
from bayes_aplm.covariance._exchangeable import Exchangeable
from bayes_aplm.covariance._independence import Independence
from bayes_aplm.design._blocks import Scope, read_scope
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.frequentist.paths._path import Settings
from bayes_aplm.frequentist.routes._full import FullRoute
from bayes_aplm.frequentist.routes._route import RefitRoute, Route
from bayes_aplm.frequentist.routes._wide import WideRoute
from bayes_aplm.penalties import SCAD
from bayes_aplm.working._full_model import why_no_full_model
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reference import with_firth

_MOST_COLUMNS = 200


def choose_route(model: WorkingModel, scope: Scope, settings: Settings) -> Route:
    """Whole terms go the wide way if their columns exceed 200, or half the rows, or have no fit."""
    many = model.expansion.n_linear - 1 > min(_MOST_COLUMNS, model.design.n_rows / 2)
    wide = scope.whole and settings.selects and bool(many or why_no_full_model(model.expansion))
    return route_of(model, scope, replace(settings, wide=wide))


def route_of(model: WorkingModel, scope: Scope, settings: Settings) -> Route:
    """The route that `settings` record."""
    if settings.model is not None:
        return RefitRoute(model, scope, settings)
    return (WideRoute if settings.wide else FullRoute)(model, scope, settings)


def reference_columns(expansion: Expansion) -> Ints | None:
    """The columns on which covariances are compared: all (None) if there is a full model, and
    else those of a calibrated selection. That keeps the smooths, if they leave room.

    They are columns of `expansion.lines_first()`, since a smooth may have its line alone.
    """
    if not why_no_full_model(expansion):
        return None
    design = expansion.design
    moving = ~design.rows.clusters.constant(design.rows.z)
    kept = [term for term, moves in zip(expansion.smooth_terms, moving, strict=True) if moves]
    room = 3 * sum(len(term.columns) for term in kept) < design.n_rows
    scope = read_scope(design, "terms", [term.label for term in kept] if room else [])
    covariance = Exchangeable() if design.schedule.largest > 1 else Independence()
    settings = Settings(SCAD(), None, "unit-free", None, False, trust=False, wide=True)
    finite = replace(expansion.lines_first(), design=with_firth(design))
    route = WideRoute(WorkingModel.of(finite, covariance), scope, settings)
    return np.flatnonzero(route.select().path.estimate)
