"""What reports and plots need to know of the predictors, in the rows used."""

from collections.abc import Collection
from itertools import combinations, filterfalse
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._types import Ints
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.design.table._columns import read_points


class Variables(Predictors):
    """The predictors, with the questions that only reports and plots ask."""

    def kinds(self, terms: Collection[str] | None) -> pd.DataFrame:
        """For the predictors of some terms, or of all: whether each is a `number`, is `binary`
        and is `bent`; and the `time` with which it shares a term."""
        rows = {}
        names = self.explanatory if terms is None else self.read_by(terms)
        for name in filterfalse(self.is_absorbed, names):
            number, time = self.levels(name) is None, None
            if name not in self.plain and not self.follows_time(name):
                partners = sorted(self.partners(name), key=lambda own: own != self.design.time)
                time = next(filter(self.follows_time, partners), None)
            rows[name] = number, number and bool(self.groups(name)), self.is_bent(name), time
        table = pd.DataFrame(list(rows.values()), list(rows), ["number", "binary", "bent", "time"])
        return table.astype({"number": bool, "binary": bool, "bent": bool})

    def differences_in_differences(self) -> list[tuple[str, dict[str, Any]]]:
        """For each interaction whose two parts are absorbed: one of them, and a `change` in the
        other from its first value to its last."""
        found = []
        for pair in combinations(filter(self.is_absorbed, self.explanatory), 2):
            name, other = sorted(pair, key=self.follows_time)
            if self.interactions(*pair) and not self.is_absorbed(*pair):
                found.append((name, {other: tuple(self.span(other)[k] for k in (0, -1))}))
        return found

    def term_labels(self, name: str) -> list[str]:
        return [term.label for term in self.terms_of(name)]

    def interactions(self, name: str, other: str) -> list[str]:
        """The labels of the terms that hold these two predictors and no other."""
        return [own for own in self.term_labels(name) if set(self.read_by([own])) == {name, other}]

    def is_ordered(self, name: str) -> bool:
        """Whether its values have an order."""
        named = any(isinstance(level, str | bool) for level in self.levels(name) or ())
        return not named or self.follows_time(name)

    def groups(self, name: str) -> list[Any]:
        """A factor's levels, the reference first, or a number's two values; else nothing."""
        if (levels := self.levels(name)) is not None:
            return levels
        values = np.unique(self.values(name))
        return values.tolist() if len(values) == 2 else []

    def subjects_seen(self, name: str, time: str | None, times: list[Any] | None) -> Ints:
        """The numbers of subjects by group and time, shape (`groups` or 1, times or 1).

        An irregular time counts for the nearest. `time` may be a factor.
        """
        subject, values = self.design.rows.clusters.membership, np.asarray(self.values(name))
        when = np.ones((1, len(subject)), dtype=np.bool_)
        if time is not None and times is not None:
            own = np.asarray(self.values(time))
            if self.levels(time) is not None:
                when = np.array([own == value for value in times])
            else:
                gaps = np.abs(own - read_points(time, times, self.encoder.units[time])[:, None])
                when = gaps <= (1e-9 * np.ptp(own) if self.has_visits(time) else gaps.min(axis=0))
        groups = [values == group for group in self.groups(name)] or [True]
        return np.array([[len(np.unique(subject[g & at])) for at in when] for g in groups])

    def quartile_range(self, name: str) -> float:
        """A number's interquartile range to two digits; 1 if it has two values, or no rows."""
        if self.design.stored_rows is None or self.groups(name):
            return 1.0
        values = np.asarray(self.values(name))
        return float(f"{np.ptp(np.quantile(values, [0.25, 0.75])) or values.std():.2g}")
