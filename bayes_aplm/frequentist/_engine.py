"""From a design and checked options to a `Fit`."""

from collections.abc import Sequence
from dataclasses import replace

from bayes_aplm.core._notes import Note, unique
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._blocks import Scope
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion, chosen_notes, with_knots
from bayes_aplm.design.table._groups import Unused
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.frequentist._knots import cross_validate
from bayes_aplm.frequentist.assumptions._nesting import nesting
from bayes_aplm.frequentist.paths._settings import Settings
from bayes_aplm.frequentist.routes._choice import choose_route
from bayes_aplm.frequentist.routes._route import Route
from bayes_aplm.working._checks import Checked, Fitted, run_checks
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reference import firth_if_needed, require_finite_estimates, with_firth


@one_blas_thread()
def fit(
    design: Design,
    covariance: Covariance,
    scope: Scope,
    settings: Settings,
    se: str,
    knots: int | tuple[Sequence[int], Ints] | Expansion,
    firth: bool | None,
    unused: Unused,
) -> Fit:
    """Fit a design. `knots` is a number, candidates with their folds, or what "auto" chose.

    If `firth` is None, Firth's adjustment is used only if the fit without it separates or
    diverges, or has so many candidates that the model of some question may.
    """

    def attempt(adjusted: bool) -> Fit:
        own, tentative = with_firth(design) if adjusted else design, firth is None and not adjusted
        route, knot_scores, notes = _route(own, covariance, scope, settings, knots)
        if tentative and route.selects_again:
            return attempt(True)
        fit = _fitted(route, covariance, se, knot_scores, notes, unused)
        if tentative:
            require_finite_estimates(fit._notes)
        return fit

    return firth_if_needed(attempt) if firth is None else attempt(firth)


def _route(
    design: Design,
    covariance: Covariance,
    scope: Scope,
    settings: Settings,
    knots: int | tuple[Sequence[int], Ints] | Expansion,
) -> tuple[Route, Floats | None, list[Note]]:
    """The route on the chosen bases, any scores of the knots, and the notes on those bases."""
    knot_scores = None
    if isinstance(knots, tuple):
        knots, knot_scores = cross_validate(design, covariance, *knots)
    if isinstance(knots, Expansion):
        expansion, notes = replace(knots, design=design), chosen_notes(knots)
    else:
        expansion, notes = with_knots(design, knots)
    if scope.whole or design.needs_calibration(settings.trust):
        expansion = expansion.lines_first()
    route = choose_route(WorkingModel.of(expansion, covariance), scope, settings)
    return route, knot_scores, notes


def _fitted(
    route: Route,
    covariance: Covariance,
    se: str,
    knot_scores: Floats | None,
    notes: list[Note],
    unused: Unused,
) -> Fit:
    """The fit along a route. `notes` are those on its bases."""
    expansion, scope, settings = route.model.expansion, route.scope, route.settings
    design, found = expansion.design, route.estimate(se)
    fitted = Fitted(route.model, found.normal.theta[0], found.normal.mean)
    checked = Checked(
        design, found.unseen, found.no_full_model, found.misfit, se, fitted, found.calibration
    )
    return Fit(
        _expansion=expansion,
        _covariance=covariance,
        _uncertainty=found.normal,
        _scope=scope,
        _calibration=found.calibration,
        _notes=unique([*design.notes, *notes, *found.notes, *run_checks(checked)]),
        _settings=settings,
        _se=se,
        _path=found.path,
        _full=found.full,
        _knot_scores=knot_scores,
        _statistics=found.statistics,
        _nesting=nesting(fitted, unused),
    )
