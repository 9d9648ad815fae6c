"""Which route a fit takes."""

from dataclasses import replace

from bayes_aplm.design._blocks import Scope
from bayes_aplm.frequentist.paths._settings import Settings
from bayes_aplm.frequentist.routes._full import FullRoute
from bayes_aplm.frequentist.routes._route import RefitRoute, Route
from bayes_aplm.frequentist.routes._wide import WideRoute
from bayes_aplm.working._full_model import has_many_candidates
from bayes_aplm.working._model import WorkingModel


def choose_route(model: WorkingModel, scope: Scope, settings: Settings) -> Route:
    """A selection of whole terms goes the wide way if it has many candidates."""
    wide = scope.whole and settings.selects and has_many_candidates(model.expansion)
    if wide:
        model.design.require_one_table("A selection among so many candidates", "Use fewer terms.")
        model.design.require_independent_units(
            "A selection among so many candidates", "Use fewer terms."
        )
    return route_of(model, scope, replace(settings, wide=wide))


def route_of(model: WorkingModel, scope: Scope, settings: Settings) -> Route:
    """The route that `settings` record."""
    if settings.model is not None:
        return RefitRoute(model, scope, settings)
    return (WideRoute if settings.wide else FullRoute)(model, scope, settings)
