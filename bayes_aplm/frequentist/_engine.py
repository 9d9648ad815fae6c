"""From a design and checked options to a `Fit`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from bayes_aplm.core._notes import Note, announce
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._blocks import Scope
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion, chosen_notes, with_knots
from bayes_aplm.design._swings import with_swings
from bayes_aplm.design.table._groups import Unused
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.frequentist._knots import cross_validate
from bayes_aplm.frequentist.assumptions._nesting import nesting
from bayes_aplm.frequentist.paths._settings import Settings
from bayes_aplm.frequentist.routes._choice import choose_route
from bayes_aplm.frequentist.routes._route import Route
from bayes_aplm.working._checks import Checked, Fitted, run_checks
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reference import require_finite_estimates, with_firth
from bayes_aplm.working._reweighting import DivergenceError
from bayes_aplm.working._separation import SeparationError


@one_blas_thread()
def fit(
    design: Design,
    covariance: Covariance,
    scope: Scope,
    settings: Settings,
    se: str,
    knots: int | tuple[Sequence[int], Ints] | Expansion,
    firth: tuple[bool, ...],
    unused: Unused,
) -> Fit:
    """Fit a design. `knots` is a number, candidates with their folds, or what "auto" chose.

    `firth` says whether each attempt has Firth's adjustment. A second is made if the first
    separates or diverges, or has so many candidates that the model of some question may.
    """

    def attempt(adjusted: bool, last: bool) -> Fit:
        own = with_firth(design) if adjusted else design
        route, knot_scores, notes = _route(own, covariance, scope, settings, knots)
        if route.selects_again and not last:
            return attempt(True, True)
        fit, notes = _fitted(route, covariance, se, knot_scores, notes, unused)
        if not last:
            require_finite_estimates(notes)
        return replace(fit, _notes=design.notes + announce(notes))

    if firth[1:]:
        with suppress(SeparationError, DivergenceError):
            return attempt(firth[0], False)
    return attempt(firth[-1], True)


def _route(
    design: Design,
    covariance: Covariance,
    scope: Scope,
    settings: Settings,
    knots: int | tuple[Sequence[int], Ints] | Expansion,
) -> tuple[Route, Floats | None, list[Note]]:
    """The route on the chosen bases, any scores of the knots, and the notes on those bases."""
    knot_scores, notes = None, list[Note]()
    if isinstance(knots, tuple):
        knots, knot_scores, notes = cross_validate(design, covariance, *knots)
    if isinstance(knots, Expansion):
        expansion, basis_notes = replace(knots, design=design), chosen_notes(knots)
    else:
        expansion, basis_notes = with_knots(design, knots)
    expansion = with_swings(expansion)
    if scope.whole or not settings.trust or design.imputation:
        expansion = expansion.lines_first()
    route = choose_route(WorkingModel.of(expansion, covariance), scope, settings)
    return route, knot_scores, notes + basis_notes


def _fitted(
    route: Route,
    covariance: Covariance,
    se: str,
    knot_scores: Floats | None,
    notes: list[Note],
    unused: Unused,
) -> tuple[Fit, list[Note]]:
    """The fit as yet without notes, and those that it adds to the design's."""
    expansion, scope, settings = route.model.expansion, route.scope, route.settings
    design, found = expansion.design, route.estimate(se)
    fitted = Fitted(route.model, found.normal.theta[0], found.normal.mean)
    table = found.calibration.table(route.blocks) if found.calibration else None
    checked = Checked(design, found.unseen, found.no_full_model, found.misfit, se, fitted, table)
    fit = Fit(
        _expansion=expansion,
        _covariance=covariance,
        _uncertainty=found.normal,
        _scope=scope,
        _calibration=found.calibration,
        _notes=(),
        _settings=settings,
        _se=se,
        _path=found.path,
        _full=found.full,
        _knot_scores=knot_scores,
        _statistics=found.statistics,
        _nesting=nesting(fitted, unused),
    )
    return fit, notes + found.notes + run_checks(checked)
