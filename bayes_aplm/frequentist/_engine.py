"""From a design and checked options to a `Fit`."""

from collections.abc import Sequence
from dataclasses import replace

from bayes_aplm.core._notes import Note, announce
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Ints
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
from bayes_aplm.working._checks import Checked, Fitted, run_checks
from bayes_aplm.working._model import WorkingModel


@one_blas_thread()
def fit(
    design: Design,
    covariance: Covariance,
    scope: Scope,
    settings: Settings,
    se: str,
    knots: int | tuple[Sequence[int], Ints] | Expansion,
    unused: Unused,
) -> Fit:
    """Fit a design. `knots` is a number, candidates with their folds, or what "auto" chose."""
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
    found = route.estimate(se)
    columns = found.normal.mean != 0 if settings.selects and not scope.whole else None
    fitted = Fitted(route.model, found.normal.theta[0], found.normal.mean)
    checked = Checked(
        design, columns, found.understated, found.unseen, found.no_full_model, found.misfit, se
    )
    table = found.calibration.table(route.blocks) if found.calibration else None
    notes += (
        basis_notes + found.notes + run_checks(checked._replace(fitted=fitted, calibration=table))
    )
    return Fit(
        _expansion=expansion,
        _covariance=covariance,
        _uncertainty=found.normal,
        _scope=scope,
        _calibration=found.calibration,
        _notes=design.notes + announce(notes),
        _settings=route.settings,
        _se=se,
        _path=found.path,
        _full=found.full,
        _knot_scores=knot_scores,
        _statistics=found.statistics,
        _nesting=nesting(fitted, unused),
    )
