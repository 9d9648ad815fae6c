"""The columns of only those terms that read some predictors."""

from collections.abc import Collection
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.design.formula._expressions import extrapolation_notes
from bayes_aplm.design.formula._parser import ParsedFormula, Variable
from bayes_aplm.design.table._columns import Values

Table: TypeAlias = dict[str, Values]


class Part:
    """The terms that read some predictors. It computes their columns alone, which is quicker.

    The offset counts as one more column, after all the others.
    """

    def __init__(
        self, expansion: Expansion, predictors: Predictors, focus: Collection[str]
    ) -> None:
        self.expansion, self.design = expansion, expansion.design
        moved = {variable for name in focus for variable in predictors.readers[name]}
        terms = [term for term in expansion.terms if not moved.isdisjoint(term.variables)]
        self.columns = [k for term in terms for k in term.columns]
        smooths = [term.smooth for term in terms]
        self.seen = {curve: np.empty(0) for curve in expansion.curves if curve.smooth in smooths}
        involved = {variable for term in terms for variable in term.variables}
        if not moved.isdisjoint(offsets := self.design.encoder.terms.offsets):
            self.columns.append(expansion.width)
            involved.update(offsets)
        self.varied = {name for variable in involved for name in predictors.reads[variable]}
        encoder, whole = self.design.encoder, self.design.encoder.terms
        some = replace(
            whole,
            linear=tuple(term for term in whole.linear if involved.issuperset(term)),
            absorbed=0,
            smooths=tuple(s for s in whole.smooths if involved.issuperset(s.variables)),
            offsets=offsets if involved.issuperset(offsets) else (),
        )
        alone = not encoder.aliases and _coded_alike(some, encoder.levels)
        self.encoder = replace(encoder, terms=some) if alone else encoder
        self.notes: list[Note] = []
        self.reads = self.encoder.terms.columns(list(encoder.units), response=False)

    def __call__(self, table: Table, rows: int) -> Floats:
        """The part's standardised columns (rows, ·). A row in an empty cell is NaN.

        `seen` gathers the points at which each curve has been evaluated, and `notes` where a
        spline of the formula was extrapolated.
        """
        design, index = self.design, pd.RangeIndex(rows)
        x, z = np.zeros((rows, len(design.names))), np.empty((rows, len(design.smooths)))
        z[:] = [basis.limits[0] for basis in self.expansion.bases]
        if self.encoder.terms.linear:
            linear = self.encoder.linear(table, index, strict=False)
            x[:, pd.Index(design.names).get_indexer(linear.names)] = linear.x
        at = [design.smooths.index(smooth) for smooth in self.encoder.terms.smooths]
        z[:, at] = self.encoder.smooths(table, index)
        for curve, values in self.seen.items():
            self.seen[curve] = np.union1d(values, self.expansion.arguments(curve, x, z))
        self.notes += extrapolation_notes(table, self.encoder.state)
        columns = self.expansion.columns(x, z, self.encoder.offset(table, index))
        return columns[:, self.columns] + 0 * x[:, :1]


def _coded_alike(terms: ParsedFormula, factors: Collection[str]) -> bool:
    """Whether every factor is coded against a margin, and so whatever other terms there are."""
    present = {frozenset(term) for term in [*terms.linear, *((v,) for v in terms.implied)]}
    present |= {frozenset[Variable]()} if terms.intercept else set()
    return all(
        frozenset(term) - {variable} in present
        for term in terms.linear
        for variable in term
        if variable.name in factors or not variable.is_column
    )


def distinct_rows(table: Table) -> tuple[Table, Ints]:
    """A table's distinct rows, and which of them each row is."""
    codes = np.column_stack([pd.factorize(values)[0] for values in table.values()])
    _, first, which = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    return {name: values.take(first) for name, values in table.items()}, which.ravel()
