"""Reading the response as its family needs it, and refusing what the family cannot describe."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._design import Rows
from bayes_aplm.design._response_notes import grade_remedies, ordinal_remedy
from bayes_aplm.design.formula._encoder import Encoder
from bayes_aplm.design.formula._expressions import Coded
from bayes_aplm.design.table._columns import Values, is_factor
from bayes_aplm.design.table._labels import refuse_cases
from bayes_aplm.errors import DataError
from bayes_aplm.response._families import is_fractional
from bayes_aplm.response._family import Family

_ABSENCES = re.compile(
    r"(no|non|not|never|without)\b.*|n|none|false|absent|neg(ative)?|controls?|normal|healthy"
    r"|alive|living|lived|surviv(ed|or)|unaffected|censored"
)
"""Values that usually mean that nothing happened."""


class Response(NamedTuple):
    """The response in the rows used, and its family, which has learnt what it counts."""

    y: Floats
    family: Family
    trials: Floats | None = None


class Reader(NamedTuple):
    """Reads the response in the rows used, which have the labels `index`."""

    encoder: Encoder
    values: dict[str, Values]
    index: pd.Index
    trials_column: str | None

    @property
    def name(self) -> str:
        return self.encoder.terms.response.name

    def read(self, family: Family, trials: Values | None, logical: bool) -> Response:
        """The response as the family needs it. `logical` says that its column held booleans."""
        if trials is not None:
            found = self._successes(family, trials)
        elif family.is_share:
            found = self._binary(family, logical)
        else:
            found = Response(self._numbers(family), family)
        if family.is_share and found.y.min() == 1:
            raise DataError(
                f"Every row of {self.name!r} is an event, so no effect can be estimated. Check "
                "the response's coding, and which rows were dropped."
            )
        if family.discrete and not found.y.any():
            raise DataError(
                f"{self.name!r} has no events at all, so no effect can be estimated. Check the "
                "response's coding, and which rows were dropped."
            )
        return found

    def _numbers(self, family: Family) -> Floats:
        value = self.encoder.value(self.encoder.terms.response, self.values)
        if is_factor(value) and value.nunique() == 2:
            raise DataError(
                f"The response {self.name!r} is text or a factor with two levels, where the "
                f'{family.name} family needs numbers. Pass family="binomial", or convert it with '
                "pandas.to_numeric."
            )
        if is_factor(value) and value.cat.ordered:
            levels = value.cat.categories
            raise DataError(
                f"The response {self.name!r} is an ordered factor. Number its levels first, with "
                f".cat.codes. {ordinal_remedy(self.name, len(levels) // 2)}"
            )
        return self._checked(family, None)

    def _checked(self, family: Family, trials: Floats | None) -> Floats:
        y = self.encoder.response(self.values, self.index)
        for fault in family.faults(y, trials):
            self._refuse(*fault)
        return y

    def _binary(self, family: Family, logical: bool) -> Response:
        value = self.encoder.value(self.encoder.terms.response, self.values)
        if isinstance(value, Coded) or is_factor(value):
            return self._second_level(family, value if isinstance(value, Coded) else Coded(value))
        y = self.encoder.response(self.values, self.index)
        fix = (
            f"Code the event as 1 and the rest as 0, as in I({self.name} == {y.max():g}), and a "
            "missing value as NaN. For a proportion or a count, give the number of successes as "
            'the response, and pass trials="column": weights= does not count trials.'
        )
        fix = " ".join([fix, *grade_remedies(self.name, y)])
        self._refuse((y != 0) & (y != 1), "is neither 0 nor 1", fix)
        truth = logical or np.asarray(value).dtype == np.bool_
        return Response(y, family.counting("True" if truth else "1", ""))

    def _second_level(self, family: Family, coded: Coded) -> Response:
        """The response of a factor, whose second level is the event, as in R."""
        factor = pd.Categorical(coded.values)
        declared = list(factor.categories) if coded.levels is None else coded.levels
        present = set(factor.unique())
        levels = declared if len(declared) <= 2 else [k for k in declared if k in present]
        if len(levels) > 2 or not present.issubset(levels):
            fix = f"Choose the event, as in I({self.name} == {levels[-1]!r})."
            refuse_cases(self.name, present)  # a choice would make the others non-events
            raise DataError(
                f"The binomial family needs two levels, and the response {self.name!r} has "
                f"{listing(sorted(present, key=str), 10)}. {fix}"
            )
        if coded.levels is None:
            self._refuse_reversal(levels)
        event = levels[1] if len(levels) == 2 else None
        y = 1.0 * (np.asarray(factor, dtype=object) == event)
        label = f"{event:g}" if isinstance(event, float) else repr(event)
        return Response(y, family.counting(label, ""))

    def _refuse_reversal(self, levels: list[Any]) -> None:
        """Refuse a second level, which would be the event, that reads like the absence of one."""
        if [bool(_ABSENCES.fullmatch(str(level).casefold())) for level in levels] == [False, True]:
            raise DataError(
                f"The event would be {levels[1]!r}, the second level of {self.name!r}, which reads "
                f"like the absence of one. Choose the event: write I({self.name} == {levels[0]!r}) "
                f"or I({self.name} == {levels[1]!r}) as the response."
            )

    def _successes(self, family: Family, trials: Any) -> Response:
        column = self.trials_column
        if is_factor(trials):
            raise DataError(f"The trials {column!r} are text. Convert them with pandas.to_numeric.")
        wrong = ~np.isfinite(trials) | (trials < 1)
        wrong |= is_fractional(np.where(wrong, 1, trials))
        fix = "Correct those rows, or remove those that have no trials."
        self._refuse(wrong, "is not a whole number above 0", fix, f"trials={column!r}")
        y = self._checked(family := family.counting("", str(column)), trials)
        return Response(np.rint(y) / np.rint(trials), family, np.rint(trials))

    def _refuse(self, wrong: Bools, what: str, fix: str, subject: str = "") -> None:
        if wrong.any():
            raise DataError(
                f"{subject or f'The response {self.name!r}'} {what} in {wrong.sum():,} row(s), "
                f"with index {listing(self.index[wrong])}. {fix}"
            )


def centred_family(family: Family, rows: Rows, intercept: bool) -> Family:
    """The family, which under a link is centred near the intercept of an empty model."""
    if not intercept:
        return family
    offset, overall = np.atleast_1d(rows.offsets), np.average(rows.y, weights=rows.trials)
    typical = offset.mean()
    if not family.is_share:
        typical = offset.max() + np.log(np.exp(offset - offset.max()).mean())
    return family.standardised(float(family.link_function(overall) - typical))
