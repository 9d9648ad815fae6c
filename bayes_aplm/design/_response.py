"""Reading the response as its family needs it, and refusing what the family cannot describe."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._design import Rows
from bayes_aplm.design.formula._cells import two_valued
from bayes_aplm.design.formula._encoder import Encoder
from bayes_aplm.design.formula._expressions import Coded
from bayes_aplm.design.table._columns import Values, is_factor
from bayes_aplm.errors import DataError, DataWarning
from bayes_aplm.response._families import Binomial, Family

_WITH_TRIALS = 'Give the number of successes as the response, and pass trials="column".'


class Response(NamedTuple):
    y: Floats
    family: Family
    trials: Floats | None = None


class Reader(NamedTuple):
    """For the rows used, which have these labels."""

    encoder: Encoder
    values: dict[str, Values]
    index: pd.Index

    @property
    def name(self) -> str:
        return self.encoder.terms.response.name

    def read(
        self, family: Family, trials: Values | None, weighted: bool, logical: bool
    ) -> Response:
        """`logical` says that the response's column held booleans."""
        if isinstance(family, Binomial):
            found = self._binary(family, weighted, logical) if trials is None else None
            found = found or self._successes(family, trials)
            if found.y.min() == 1:
                raise DataError(
                    f"Every row of {self.name!r} is an event, so no effect can be estimated. Check "
                    "the response's coding, and which rows were dropped."
                )
        else:
            found = Response(self._numbers(family), family)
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
        y = self.encoder.response(self.values, self.index)
        if family.discrete:
            fix = (
                "For a rate, give the count as the response and add offset(log(exposure)). For an "
                'amount, use family="gamma".'
            )
            self._refuse(y < 0, "is negative", "A count is 0 or more: correct those rows.")
            self._refuse(_fractional(y), "is not a whole number", fix)
        elif not family.linear:
            fix = (
                "The gamma family needs amounts above 0. Use a count family or the default one, or "
                "model whether the amount is 0 apart."
            )
            self._refuse(y <= 0, "is 0 or negative", fix)
        return y

    def _binary(self, family: Binomial, weighted: bool, logical: bool) -> Response:
        value = self.encoder.value(self.encoder.terms.response, self.values)
        if isinstance(value, Coded) or is_factor(value):
            return self._second_level(family, value if isinstance(value, Coded) else Coded(value))
        y = self.encoder.response(self.values, self.index)
        if two_valued(y) and np.ptp(y) == 1:
            fix = f"Code the event as 1 and the rest as 0, as in I({self.name} == {y.max():g})."
        else:
            fix = f"For a proportion or a count: {_WITH_TRIALS[0].lower()}{_WITH_TRIALS[1:]}"
            fix += " weights= is a precision, and does not count trials." if weighted else ""
        self._refuse((y != 0) & (y != 1), "is neither 0 nor 1", fix)
        truth = logical or np.asarray(value).dtype == np.bool_
        return Response(y, replace(family, event="True" if truth else "1"))

    def _second_level(self, family: Binomial, coded: Coded) -> Response:
        """It is the event, as in R."""
        factor = pd.Categorical(coded.values)
        declared = list(factor.categories) if coded.levels is None else coded.levels
        present = set(factor.unique())
        levels = declared if len(declared) <= 2 else [k for k in declared if k in present]
        if len(levels) > 2 or not present.issubset(levels):
            raise DataError(
                f"The binomial family needs two levels, and the response {self.name!r} has "
                f"{listing(sorted(present, key=str), 10)}. Choose the event, as in "
                f"I({self.name} == {levels[-1]!r})."
            )
        event = levels[1] if len(levels) == 2 else None
        y = 1.0 * (np.asarray(factor, dtype=object) == event)
        return Response(
            y, replace(family, event=f"{event:g}" if isinstance(event, float) else repr(event))
        )

    def _successes(self, family: Binomial, trials: Any) -> Response:
        y = self.encoder.response(self.values, self.index)
        if is_factor(trials):
            raise DataError(
                f"The trials {family.trials!r} are text. Convert them with pandas.to_numeric."
            )
        wrong = ~np.isfinite(trials) | (trials < 1)
        wrong |= _fractional(np.where(wrong, 1, trials))
        fix = "Correct those rows, or remove those that have no trials."
        self._refuse(wrong, "is not a whole number above 0", fix, f"trials={family.trials!r}")
        fix = "With trials, the response counts successes: multiply a proportion by them."
        self._refuse(_fractional(y), "is not a whole number", fix)
        self._refuse(y < 0, "is negative", "It counts successes: correct those rows.")
        fix = "trials counts successes and failures together: correct those rows, or add the two."
        self._refuse(y > trials, f"exceeds the trials {family.trials!r}", fix)
        return Response(np.rint(y) / np.rint(trials), family, np.rint(trials))

    def _refuse(self, wrong: Bools, what: str, fix: str, subject: str = "") -> None:
        if wrong.any():
            raise DataError(
                f"{subject or f'The response {self.name!r}'} {what} in {wrong.sum():,} row(s), "
                f"with index {listing(self.index[wrong])}. {fix}"
            )


def _fractional(values: Floats) -> Bools:
    return np.abs(values - np.rint(values)) > 1e-8


def centred_family(family: Family, rows: Rows, intercept: bool) -> Family:
    """Under a link, the centre is about the intercept of a model without terms."""
    if not intercept:
        return family
    offset, overall = np.atleast_1d(rows.offsets), np.average(rows.y, weights=rows.trials)
    typical = offset.mean()
    if not isinstance(family, Binomial):
        typical = offset.max() + np.log(np.exp(offset - offset.max()).mean())
    return replace(family, centre=float(family.link(overall) - typical))


def response_notes(name: str, rows: Rows, family: Family) -> list[Note]:
    notes = _gaussian_notes(name, rows.y) if family.linear else []
    if rows.clusters.follows.sum() >= 10 and rows.clusters.constant(rows.y[:, None])[0]:
        text = (
            f"The response {name!r} never changes within a subject, so the repeated rows add "
            "nothing, and their correlation of 1 makes errors unreliable. Keep one row for each."
        )
        notes.append(Note(text, DataWarning))
    return notes


def _gaussian_notes(name: str, y: Floats) -> list[Note]:
    """Remarks on a response that looks as if it belonged to another family."""
    if two_valued(y):
        text = (
            f"The response {name!r} has only two values, so this is a linear probability model. "
            "Its predictions can leave their range, and its errors are not normal: rely on robust "
            'standard errors, or pass family="binomial".'
        )
        return [Note(text)]
    if y.min() < 0 or _fractional(y[:100]).any() or _fractional(y).any():
        return []
    if y.min() > 1 and ((y - y.mean()) ** 3).mean() < y.std() ** 3:
        return []
    text = (
        f"The response {name!r} holds whole numbers that are small or skewed. If it is a count, "
        'family="negative_binomial" or "poisson" keeps its means above 0, and gives rate ratios.'
    )
    return [Note(text)]
