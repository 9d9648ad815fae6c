"""What the posterior learns from the sandwich of the full model, with the fit's bases."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_aplm.bayesian._trends import split_trends
from bayes_aplm.core._notes import UNCALIBRATED, Note
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats
from bayes_aplm.design._blocks import Blocks, Scope, recode
from bayes_aplm.errors import DataError
from bayes_aplm.working._calibration import Calibration, calibrate
from bayes_aplm.working._deviance import for_selection
from bayes_aplm.working._full_model import why_no_full_model
from bayes_aplm.working._gls import Point
from bayes_aplm.working._leverage import EXACT, describe_full_leverage, find_full_leverage
from bayes_aplm.working._model import Linearisation, WorkingModel
from bayes_aplm.working._reference import Reference, reference_fit
from bayes_aplm.working._reweighting import Solved
from bayes_aplm.working._sandwich import robust_meats


class FullFit(NamedTuple):
    """The full model's calibration and linearisation, and what its checks have found."""

    calibration: Calibration | None
    unseen: str
    notes: list[Note]
    solved: Sequence[Solved] = ()
    """The full model as the calibration saw it: of the data, or of each imputed table. Under a
    link it is the reference model, if there is no full one."""

    @property
    def linearisation(self) -> Linearisation | None:
        """Under a link, that of the likelihood."""
        return self.solved[0].model.linearisation if self.solved else None

    @property
    def thetas(self) -> Floats:
        return np.array([own.theta for own in self.solved])

    def tables(self, model: WorkingModel) -> Iterator[tuple[WorkingModel, Floats]]:
        """Each table of a model with other bases, at its own linearisation, with its own θ."""
        for table, own in zip(model.completed(), self.solved, strict=True):
            yield replace(table, linearisation=own.model.linearisation), own.theta


def _uncalibrated(model: WorkingModel, reference: Reference, cause: str) -> FullFit:
    """What a posterior gets where the full model cannot be fitted, for this `cause`."""
    model.design.require_one_table("A posterior without the full model", cause)
    model.design.require_independent_units("A posterior without the full model", cause)
    finding = (
        "The posterior trusts the covariance, because it can be calibrated only on the full model."
    )
    remedy = f"If the covariance is wrong, rely on the fit's selection. {cause}"
    notes = [Note(UNCALIBRATED, finding, remedy)]
    if not model.design.family.reweighted:
        return FullFit(None, "", notes)
    return FullFit(None, "", notes, [reference_fit(model, reference.columns)])


def look_at_full_model(
    model: WorkingModel, reference: Reference, scope: Scope, trust: bool | None
) -> FullFit:
    """Calibrate, unless the covariance is trusted and nothing is imputed.

    If `trust` is None, it calibrates unless the full model cannot be fitted.

    Under a link this only fits the first table, as a start for `relinearised`, which calibrates.
    """
    model = replace(model, expansion=reference.expansion)
    expansion, reweighted = model.expansion, model.design.family.reweighted
    if not expansion.design.needs_calibration(trust):
        return FullFit(None, "", [])
    lack = why_no_full_model(expansion)
    try:
        if lack and trust is False and not reweighted:
            model.regression()  # more columns than rows are refused
        if lack:
            return _uncalibrated(model, reference, f"{lack}.")
        models = model.completed()[: 1 if reweighted else None]
        tables = list(map(reference_fit, tracked(models, "Imputed tables")))
    except DataError as error:
        if reweighted and (lack or reference.columns is None):
            raise
        if trust is None:
            return _uncalibrated(model, reference, str(error))
        raise DataError(
            "trust_covariance=False needs the full model to be fitted without a prior, so use "
            f"fewer terms or leave that argument out. {error}"
        ) from None
    return FullFit(None, "", [], tables) if reweighted else _calibrated(tables, scope, bool(trust))


def relinearised(
    start: FullFit, model: WorkingModel, draws: Floats, reference: Reference, scope: Scope
) -> FullFit:
    """Under a link, `start` with each table linearised for `draws` of `model`'s coefficients."""
    first, tables = start.solved[0], []
    blocks = Blocks(reference.expansion, scope)
    bases = replace(model, expansion=reference.expansion).completed()
    notes = for_selection(first, blocks)[1]
    for own, fitted in zip(tracked(model.completed(), "Imputed tables"), bases, strict=True):
        near = replace(fitted, linearisation=own.around(draws).linearisation)
        regression = near.regression(first.regression.support)
        solved = Solved(near, regression, regression.estimate_covariance().theta, [])
        # Near separation the likelihood is so lopsided that no draw comes close to the null.
        tables.append(for_selection(solved, blocks, ratio=1)[0] if notes else solved)
    if any(note.kind == UNCALIBRATED for note in start.notes):
        return FullFit(None, "", start.notes + notes, tables)
    return _calibrated(tables, scope, trust=False)._replace(notes=notes)


def _calibrated(tables: list[Solved], scope: Scope, trust: bool) -> FullFit:
    model, regression, theta, *_ = tables[0]
    expansion, full = model.expansion, regression.solve(theta)
    thin = ""
    if not trust:
        meat = robust_meats(regression, full.theta, [full.coefficients])[0]
        unseen = find_full_leverage(regression, Point.unpenalised(full), meat, EXACT)
        thin = describe_full_leverage(expansion, regression, full, unseen)
    blocks = Blocks(expansion, scope)
    recoding, trends = split_trends(model, blocks, recode(blocks, regression.matrix))
    to_blocks = np.linalg.inv(recoding.matrix.toarray()).astype(np.float64)
    seen = [(own.regression, own.regression.solve(own.theta)) for own in tables]
    calibration = calibrate(seen, blocks, to_blocks, trends, trust)
    return FullFit(calibration, thin, [], tables)
