"""From a table with missing covariates to a design with its imputed tables."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.choice._choices import Choices
from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._thresholds import MOST_AUTOCORRELATION
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance import Covariance
from bayes_aplm.design._build import build_design
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import with_knots
from bayes_aplm.design._imputed import Imputation
from bayes_aplm.design._missing import usable_rows
from bayes_aplm.design._request import Columns, Request, read_table
from bayes_aplm.design.table._columns import NotFiniteError, as_frame
from bayes_aplm.design.table._groups import Unused
from bayes_aplm.design.table._subjects import number_subjects
from bayes_aplm.errors import APLMError, ConvergenceWarning, DataError
from bayes_aplm.imputation._chain import Chain
from bayes_aplm.imputation._holes import Start, first_filling
from bayes_aplm.imputation._response import Response
from bayes_aplm.imputation._tables import with_imputations, with_tables
from bayes_aplm.working._full_model import why_no_full_model
from bayes_aplm.working._model import WorkingModel

_FIRST_SWEEPS = 8
"""Before the covariance and the bases are chosen."""
_MOST_APART = 30
"""The most sweeps between two imputations."""
_LEAST_JUDGED = 15
"""The chain runs for at least so many imputations, or its autocorrelation could not be judged."""


class Completed(NamedTuple):
    """A table, and for each imputation the donors of its imputed columns."""

    frame: pd.DataFrame
    donors: list[dict[str, Ints]]

    def __call__(self, k: int) -> pd.DataFrame:
        """Imputed table number k. Every imputed value is a copy of an observed one."""
        frame = self.frame.copy(deep=False)
        for name, donors in self.donors[k].items():
            place = list(map(str, frame.columns)).index(name)
            frame.isetitem(place, frame.iloc[:, place].array.take(donors))
        return frame

    def tables(self, rows: Ints) -> list[pd.DataFrame]:
        """These rows of each imputed table."""
        if not self.donors:
            raise APLMError('This model has imputed nothing. Build it with missing="impute".')
        return [self(k).iloc[rows].copy() for k in range(len(self.donors))]


def read_design(
    request: Request, data: Any, covariance: str | Covariance, count: int, seed: int
) -> tuple[Design, Unused, Completed]:
    """The design of the argument `data`: one table, which may need imputing, or imputed ones."""
    given = data if isinstance(data, list | tuple) else [data]
    if not (frames := [as_frame(own) for own in given]):
        raise DataError("data is an empty list. Pass a table, or a list of imputed tables.")
    if request.missing == "impute":
        if frames[1:]:
            raise APLMError('A list of tables is imputed already. Leave out missing="impute".')
        return _impute(request, frames[0], covariance, count, seed)
    design, unused = build_design(request, frames[0])
    if frames[1:]:
        _require_full_model(design)
        design = with_tables(design, request, frames)
    return design, unused, Completed(pd.DataFrame(), [])


def _require_full_model(design: Design) -> None:
    """Refuse imputed values where there is no full model, on which imputing and pooling rest."""
    if reason := why_no_full_model(with_knots(design)[0]):
        raise DataError(
            f"{reason}, so there is no full model, which imputing and pooling need. Use fewer "
            "terms, or leave out the candidates that have missing values, or pass one table with "
            'missing="drop".'
        )


@one_blas_thread()
def _impute(
    request: Request, frame: pd.DataFrame, covariance: str | Covariance, count: int, seed: int
) -> tuple[Design, Unused, Completed]:
    """The design with `count` imputations, or a plain one if no covariate is missing."""
    table, rng = read_table(request, frame), np.random.default_rng(seed)
    usable, groupings = usable_rows(request, table), [table.codes]
    if request.roles.nested_in is not None:
        groupings.append(number_subjects(request.roles.nested_in, frame)[0])
    starts = {
        name: first_filling(name, table.columns[name], usable, groupings, rng)
        for name in table.covariates
        if table.absent[name].any() and usable.any()
    }
    frame = frame.copy()
    first = Completed(frame, [{name: start.donors for name, start in starts.items()}])
    if not any((table.absent[name] & usable).any() for name in starts):
        return *build_design(request, first(0)), first
    try:
        drawn, notes = _draw(request, table, first, starts, covariance, count, rng)
    except NotFiniteError as error:
        raise DataError(
            f"{error} If only imputed values make an expression of several columns so, compute it "
            "as a column, which is then imputed itself."
        ) from None
    found = Completed(frame, drawn)
    design, unused = build_design(request, found(0))
    source = design.rows.source
    holes = {name: np.flatnonzero(table.absent[name][source]) for name in starts}
    holes = {name: at for name, at in holes.items() if len(at)}
    constant = tuple(name for name in holes if starts[name].depth is not None)
    about = Imputation(count, {name: len(at) for name, at in holes.items()}, seed, constant)
    tables = (
        {
            k: column.take(own[k][source] if k in own else source)
            for k, column in table.columns.items()
        }
        for own in drawn
    )
    design = with_imputations(design, request, tables, holes, about)
    return replace(design, notes=(*design.notes, *notes)), unused, found


def _draw(
    request: Request,
    table: Columns,
    first: Completed,
    starts: Mapping[str, Start],
    covariance: str | Covariance,
    count: int,
    rng: np.random.Generator,
) -> tuple[list[dict[str, Ints]], list[Note]]:
    """The donors of each imputation, and any warning about them."""
    design = build_design(request, first(0))[0]
    _require_full_model(design)
    responses = table.terms.response.columns(list(table.columns))
    chain = Chain(
        design, table.columns, [k for k in table.columns if k not in responses], starts, rng
    )
    simple = "exchangeable" if design.schedule.largest > 1 else "independence"
    chain.follow(_response(design, simple if covariance == "auto" else covariance, False))
    for _ in range(_FIRST_SWEEPS):
        chain.sweep()
    shares = {name: float(own.unknown[design.rows.source].mean()) for name, own in starts.items()}
    design = build_design(request, first._replace(donors=[chain.all_donors()])(0))[0]
    return _run(chain, _response(design, covariance, True), count, shares)


def _response(design: Design, covariance: str | Covariance, choose_knots: bool) -> Response:
    """The full model that the imputations must agree with."""
    choices = Choices(design.unweighted(), covariance)
    if choose_knots:
        return Response(WorkingModel.of(*choices.automatic_knots))
    return Response(WorkingModel.of(with_knots(choices.design)[0], choices.covariance))


def _run(
    chain: Chain, response: Response, count: int, shares: Mapping[str, float]
) -> tuple[list[dict[str, Ints]], list[Note]]:
    """The donors of each imputation. If they are too alike, they are drawn again, further apart."""
    memory = min(max(shares.values()) + 0.25, 0.95)  # about what one sweep keeps of the last
    apart = min(math.ceil(math.log(0.1) / math.log(memory)), _MOST_APART)
    chain.follow(response)
    for _ in range(2):
        drawn, states = [], list[Floats]()
        for _ in tracked(range(3 + max(count, _LEAST_JUDGED)), "Imputing"):
            states += _sweeps(chain, apart)
            response.estimate_covariance()
            drawn.append(chain.all_donors())
        alike = _autocorrelation(np.array(states[3 * apart :]), apart)
        if alike - 2 / math.sqrt(len(drawn)) < MOST_AUTOCORRELATION:
            return drawn[-count:], []
        apart *= 3
    emptiest = sorted(shares, key=shares.__getitem__, reverse=True)[:2]
    finding = (
        f"The imputations have not settled: {apart // 3} sweeps apart, they still correlate by "
        f"{alike:.2f}. The intervals may be too narrow."
    )
    remedy = f"Leave out the columns that are nearly empty. The emptiest are {listing(emptiest)}."
    return drawn[-count:], [Note("unsettled_imputations", finding, remedy, ConvergenceWarning)]


def _sweeps(chain: Chain, count: int) -> Iterator[Floats]:
    for _ in range(count):
        chain.sweep()
        yield chain.state()


def _autocorrelation(states: Floats, lag: int) -> float:
    """The largest autocorrelation at this lag, among the columns that move."""
    centred = (states - states.mean(axis=0))[:, np.ptp(states, axis=0) > 1e-12]
    found = (centred[lag:] * centred[:-lag]).mean(axis=0) / centred.var(axis=0)
    return float(found.max(initial=0))
