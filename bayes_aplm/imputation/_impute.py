"""From a table with missing covariates to a design with its imputed tables."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Ints
from bayes_aplm.covariance import Covariance
from bayes_aplm.design._build import build_design
from bayes_aplm.design._default_bases import default_bases
from bayes_aplm.design._design import Design
from bayes_aplm.design._imputed import Imputation
from bayes_aplm.design._missing import harm_of_dropping, usable_rows
from bayes_aplm.design._request import Columns, Request, read_table
from bayes_aplm.design.table._columns import NotFiniteError, as_frame
from bayes_aplm.design.table._groups import Unused
from bayes_aplm.design.table._subjects import number_subjects
from bayes_aplm.errors import APLMError, DataError
from bayes_aplm.imputation._draws import draw_imputations
from bayes_aplm.imputation._holes import CannotImputeError, first_filling
from bayes_aplm.imputation._identified import beyond_reach
from bayes_aplm.imputation._tables import with_imputations, with_tables
from bayes_aplm.working._full_model import why_no_full_model

_OR_DROP = 'With missing="drop", the incomplete rows are left out.'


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
    request: Request, data: Any, covariance: str | Covariance, count: int | None, seed: int
) -> tuple[Design, Unused, Completed]:
    """The design of the argument `data`: one table, which may need imputing, or imputed ones."""
    given = data if isinstance(data, list | tuple) else [data]
    if not (frames := [as_frame(own) for own in given]):
        raise DataError("data is an empty list. Pass a table, or a list of imputed tables.")
    wanted = request.missing == "impute" or bool(request.auxiliary)
    if wanted and frames[1:]:
        raise APLMError(
            'A list of tables is imputed already. Leave out missing="impute" and auxiliary.'
        )
    table, reason = read_table(request, frames[0]), ""
    if request.missing == "auto" and not (wanted or frames[1:]):
        reason = harm_of_dropping(request, table)
    try:
        if wanted or reason:
            return _impute(request, frames[0], table, covariance, count, seed, reason)
    except NotFiniteError as error:
        raise DataError(
            f"{error} If only imputed values make an expression of several columns so, compute it "
            f"as a column, which is then imputed itself. {_OR_DROP}"
        ) from None
    except CannotImputeError as error:
        raise DataError(f"{reason} {error} {_OR_DROP}".strip()) from None
    design, unused = build_design(request, frames[0], table)
    if frames[1:]:
        _require_full_model(design)
        design = with_tables(design, request, frames)
    return design, unused, Completed(pd.DataFrame(), [])


def _require_full_model(design: Design) -> None:
    """Refuse imputed values where there is no full model, on which imputing and pooling rest."""
    if reason := why_no_full_model(default_bases(design)):
        raise CannotImputeError(
            f"{reason}, so there is no full model, which imputing and pooling need. Use fewer "
            "terms, or leave out the candidates that have missing values."
        )


@one_blas_thread()
def _impute(
    request: Request,
    frame: pd.DataFrame,
    table: Columns,
    covariance: str | Covariance,
    count: int | None,
    seed: int,
    reason: str,
) -> tuple[Design, Unused, Completed]:
    """The design with its imputations, or a plain one if no covariate is missing."""
    frame, rng, wider = frame.copy(), np.random.default_rng(seed), _with_auxiliary(request, table)
    whole = read_table(wider, frame) if request.auxiliary else table
    usable, groupings = usable_rows(request, table), [table.codes]
    if request.roles.nested_in is not None:
        groupings.append(number_subjects(request.roles.nested_in, frame)[0])
    starts = {
        name: first_filling(name, whole.columns[name], usable, groupings, rng)
        for name in whole.covariates
        if whole.absent[name].any() and usable.any()
    }

    def build(donors: dict[str, Ints]) -> Design:
        return build_design(wider, Completed(frame, [donors])(0))[0]

    def holes_of(rows: Ints) -> dict[str, Ints]:
        names = (name for name in starts if name in table.columns)
        return {k: at for k in names if len(at := np.flatnonzero(table.absent[k][rows]))}

    drawn, notes = [{name: start.donors for name, start in starts.items()}], list[Note]()
    if holes_of(np.flatnonzero(usable)):
        if item := request.roles.crossed_with:
            raise CannotImputeError(f"Imputing would ignore what the rows of one {item} share.")
        _require_full_model(design := build(drawn[0]))
        beyond, notes = beyond_reach(design, whole, starts)
        for name, rows in beyond.items():  # a row that is its own donor stays blank
            drawn[0][name][rows] = np.flatnonzero(rows)
        try:
            design = build(drawn[0]) if beyond else design
        except DataError as error:
            raise CannotImputeError(f"{notes[0].finding} Then: {error}") from None
        if holes_of(design.rows.source):
            drawn = draw_imputations(design, build, whole, starts, covariance, count, rng)
    found = Completed(frame, drawn)
    design, unused = build_design(request, found(0))
    if holes := holes_of(source := design.rows.source):
        constant = tuple(name for name in holes if starts[name].depth is not None)
        cells = {name: len(at) for name, at in holes.items()}
        about = Imputation(len(drawn), cells, seed, constant, request.auxiliary, reason)
        tables = (
            {k: c.take(own[k][source] if k in own else source) for k, c in table.columns.items()}
            for own in drawn
        )
        design = with_imputations(design, request, tables, holes, about, {})
    return replace(design, notes=(*design.notes, *notes)), unused, found


def _with_auxiliary(request: Request, table: Columns) -> Request:
    """The request for the model that imputes. It has each auxiliary column as one more term."""
    if taken := [name for name in request.auxiliary if name in table.absent]:
        raise APLMError(
            f"{listing(taken)} is in the model, so it informs the imputations already. Leave it "
            "out of auxiliary, or out of the formula."
        )
    formula = " + ".join([request.formula, *(f"`{name}`" for name in request.auxiliary)])
    return request._replace(formula=formula, auxiliary=())
