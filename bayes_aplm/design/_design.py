"""The checked data as arrays: what both engines start from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import as_list
from bayes_aplm.core._memory import Memory
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design._fixed_effects import FixedEffects
from bayes_aplm.design._imputed import Imputation, Imputed, filled
from bayes_aplm.design._jacobian import Jacobian
from bayes_aplm.design._modifiers import Modifier
from bayes_aplm.design.formula._encoder import Encoder
from bayes_aplm.design.formula._parser import Smooth
from bayes_aplm.design.formula._terms import Term, with_margins
from bayes_aplm.design.table._clusters import Clusters, Grouping, Partition, Schedule
from bayes_aplm.design.table._columns import in_user_units
from bayes_aplm.design.table._subjects import Key, key_columns
from bayes_aplm.design.table._times import read_new_times
from bayes_aplm.errors import APLMError
from bayes_aplm.response._family import Family
from bayes_aplm.response._links import LOG
from bayes_aplm.storage._refusal import not_saved
from bayes_aplm.storage._tags import stored, unsaved


@stored("rows")
@dataclass(frozen=True, eq=False)
class Rows:
    """The subjects' data in the data's units, sorted by cluster and time."""

    x: Floats
    """(n, d₁) linear columns, the intercept first."""
    z: Floats
    """(n, d₂) arguments of the smooths."""
    y: Floats
    clusters: Clusters
    source: Ints
    """Each row's position in the input."""
    labels: pd.Index
    """Each row's index label in the input."""
    columns: dict[str, Any] = field(default_factory=dict)
    """The predictors that x and z do not hold as they are; `Predictors.values` reads them."""
    offset: Floats | None = None
    """The sum of the formula's offsets."""
    trials: Floats | None = None
    """With these, y is the share of successes."""
    jacobian: Jacobian | None = None
    """For a continuous response that the formula transforms."""
    imputed: Imputed | None = None
    """With several imputed tables, the other fields are those of the first."""

    def completed(self, k: int) -> "Rows":
        """The rows of imputed table number k."""
        assert self.imputed is not None
        rows = self._changed(lambda whole, at, values: filled(whole, at, values[k]))
        weights: dict[str, Any] = {
            name: own[k]
            for name, own in self.imputed.weights.items()
            if getattr(self.clusters, name) is not None
        }
        return replace(rows, clusters=replace(self.clusters, **weights)) if weights else rows

    @property
    def sampling_weights(self) -> Floats | None:
        """If imputed tables differ in them, their means."""
        if self.imputed and "sampling" in self.imputed.weights:
            return self.imputed.weights["sampling"].mean(axis=0)
        return self.clusters.sampling

    def stacked(self, count: int) -> tuple["Rows", Ints, Floats]:
        """The rows of the first `count` imputed tables, with those that they share only once.

        It also returns which row each stands for, and its share of that row. Only the arrays of
        the stack may be read, and not its clusters.
        """
        assert self.imputed is not None
        origin = np.r_[np.arange(len(self.y)), np.tile(self.imputed.at, count - 1)]
        rows = self._changed(lambda whole, _, values: np.concatenate([whole, *values[1:count]]))
        return rows, origin, 1 / np.bincount(origin)[origin]

    def _changed(self, change: Callable[[np.ndarray, Ints, np.ndarray], np.ndarray]) -> "Rows":
        """These rows, with `change(array, at, imputed values)` in place of each array."""
        imputed = self.imputed
        assert imputed is not None
        arrays: dict[str, Any] = {
            name: change(getattr(self, name), imputed.at, own)
            for name, own in imputed.arrays.items()
        }
        columns = dict[str, Any]()
        for name, own in imputed.columns.items():
            if isinstance(packed := self.columns[name], tuple):
                columns[name] = change(packed[0], imputed.at, own), packed[1]
            else:
                columns[name] = change(packed, imputed.at, own)
        return replace(self, **arrays, columns=columns, imputed=None)

    @property
    def offsets(self) -> Floats | float:
        return 0.0 if self.offset is None else self.offset

    @cached_property
    def grouping(self) -> Grouping:
        """The independent units are the outer ones, or else the clusters."""
        clusters = self.clusters
        if clusters.unit is None:
            return Grouping(clusters, clusters)
        firsts = clusters.membership[clusters.unit_starts[:-1]]
        labels = clusters.labels.get_level_values(0)[firsts]
        return Grouping(clusters, Partition(clusters.unit_starts, labels))

    def series(self, values: Any, name: str) -> pd.Series:
        """One value for each row, back in the input's order."""
        order = np.argsort(self.source)
        return pd.Series(values[order], index=self.labels[order], name=name)


@stored("scaling")
@dataclass(frozen=True, eq=False)
class Scaling:
    """The linear columns' centres and scales, which make the engines' arithmetic free of units."""

    x_center: Floats
    x_scale: Floats


@stored("design")
@dataclass(frozen=True, eq=False)
class Design:
    """A formula applied to data. Only `stored_rows` holds anything about single subjects."""

    formula: str
    encoder: Encoder
    names: tuple[str, ...]
    term_sizes: tuple[int, ...]
    """How many of those columns each linear term has. They follow the intercept, in order."""
    cluster: Key
    time: str | None
    time_unit: str
    schedule: Schedule
    scaling: Scaling
    family: Family
    n_rows: int
    n_clusters: int
    signature: dict[str, Floats]
    """A few moments of each column, by which two results are known to share their data."""
    notes: tuple[Note, ...]
    stored_rows: Rows | None
    rests_on_one: bool = False
    """Whether some column or level has a single subject, which a note then names."""
    covariance_choice: str = ""
    """What `covariance="auto"` chose, as a sentence."""
    modifiers: tuple[Modifier, ...] = ()
    """One for each smooth that has a `by`."""
    two_valued: dict[str, Floats] = field(default_factory=dict)
    """The values of each number that takes only two."""
    products: tuple[tuple[str, str, str], ...] = ()
    """Each column that is a product of two predictors, and those two."""
    n_outer: int = 0
    """The number of outer units, if the clusters are nested. Their column is the key's first."""
    noun: tuple[str, str] = "subject", "subjects"
    """What reports call one cluster, and several."""
    imputation: Imputation | None = None
    fixed_effects: FixedEffects | None = None
    memory: Memory = unsaved(lambda: Memory(1_000))
    """REML's answers. A model makes it with its design, and shares it with its results."""

    @property
    def rows(self) -> Rows:
        if self.stored_rows is None:
            raise not_saved("the subjects' rows")
        return self.stored_rows

    def completed(self) -> list["Design"]:
        """The design of each imputed table, all in this one's coordinates."""
        assert self.imputation is not None
        tables = map(self.rows.completed, range(self.imputation.count))
        return [replace(self, stored_rows=rows, imputation=None) for rows in tables]

    def unweighted(self) -> "Design":
        """The design without sampling weights, for what concerns single subjects."""
        if not self.schedule.sampling:
            return self
        rows = replace(self.rows, clusters=replace(self.rows.clusters, sampling=None))
        return replace(self, stored_rows=rows, schedule=replace(self.schedule, sampling=""))

    def needs_calibration(self, trust: bool | None) -> bool:
        """Whether model-based errors must be widened: for the covariance, or for imputed values."""
        return not trust or self.imputation is not None

    def require_one_table(self, what: str, remedy: str) -> None:
        """Refuse what cannot be pooled over imputed tables."""
        if self.imputation is not None:
            also = f"With {self.imputation.way_out}, it is allowed."
            raise APLMError(f"{what} cannot be pooled over imputed tables. {remedy} {also}")

    @property
    def lacks_likelihood(self) -> str:
        """Why the data have no single likelihood, whatever the family; empty if they have."""
        if self.imputation is not None:
            return (
                f"Unlike a model with {self.imputation.way_out}, the {self.imputation.count} "
                "imputed tables have no single likelihood"
            )
        if item := self.schedule.crossed_with:
            return f"Rows that share a value of {item} have no likelihood here"
        return "Rows with sampling weights have no likelihood" if self.schedule.sampling else ""

    def require_independent_units(self, what: str, remedy: str) -> None:
        """Refuse what resamples the units, if items cross them."""
        if item := self.schedule.crossed_with:
            raise APLMError(
                f"{what} takes the {self.unit_noun} to be independent, but they share the values "
                f"of {item}. {remedy}"
            )

    @property
    def absorbs_subjects(self) -> bool:
        """Whether each subject has a free intercept."""
        return bool(self.fixed_effects and self.fixed_effects.subjects)

    @property
    def cluster_label(self) -> str:
        return " and ".join(as_list(self.subject_columns))

    @property
    def subject_columns(self) -> str | list[str]:
        """What names the subjects in an argument."""
        names = key_columns(self.cluster)[bool(self.n_outer) :]
        return list(names) if names[1:] else names[0]

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        return self.n_outer or self.n_clusters

    @property
    def unit_noun(self) -> str:
        """What messages call the independent units."""
        return "outer units" if self.n_outer else self.noun[1]

    @property
    def one_unit(self) -> str:
        """What messages call one of the independent units."""
        return "outer unit" if self.n_outer else self.noun[0]

    @property
    def unit_columns(self) -> tuple[str, ...]:
        return key_columns(self.schedule.nested_in or self.cluster)

    @property
    def nesting(self) -> str:
        """What follows the number of clusters in a summary."""
        outer = self.schedule.nested_in
        return f", within {self.n_outer:,} units of {outer}" if outer else ""

    @property
    def has_exposure(self) -> bool:
        """Whether the mean is a rate times the exponential of an offset."""
        return self.family.link_function is LOG and bool(self.encoder.terms.offsets)

    @property
    def intercept(self) -> bool:
        return self.encoder.terms.intercept

    @property
    def slopes(self) -> slice:
        """The place of the linear terms among the coefficients, but for the intercept and the
        absorbed ones."""
        absorbed = sum(self.term_sizes[: self.encoder.terms.absorbed])
        return slice(self.intercept + absorbed, len(self.names))

    @property
    def shown(self) -> slice:
        """The place of the linear columns that tables list. Fixed effects hide the intercept."""
        return self.slopes if self.fixed_effects else slice(0, len(self.names))

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The linear terms that have columns. `Expansion.terms` adds the smooths."""
        terms, start, first = [], self.slopes.start, self.encoder.terms.absorbed
        pairs = zip(self.encoder.terms.linear, self.term_sizes, strict=True)
        for variables, size in islice(pairs, first, None):
            label = ":".join(variable.name for variable in variables)
            if size:
                columns = range(start, start + size)
                terms.append(Term(label, variables, columns, recoded=self.encoder.terms.recoded))
            start += size
        return with_margins(terms)

    @property
    def smooth_terms(self) -> tuple[Term, ...]:
        """The smooths, as yet without columns, which depend on their bases."""
        return tuple(Term(s.label, s.variables, range(0), j) for j, s in enumerate(self.smooths))

    def smooth_unit(self, j: int) -> str:
        """The unit of smooth j's column, if it holds dates or durations."""
        return self.encoder.units.get(self.smooths[j].name, "")

    def time_label(self, time: float) -> str:
        if self.schedule.visits:
            return self.schedule.visits[int(time)]
        shown = in_user_units(np.array([time]), self.time_unit)[0]
        return str(shown).removesuffix(" 00:00:00") if self.time_unit else f"{shown:g}"

    def times_of(self, frame: pd.DataFrame) -> Floats | None:
        """The times of new rows, if the model has a time."""
        if self.time is None:
            return None
        return read_new_times(frame, self.time, self.time_unit, self.schedule.visits)

    def modifier(self, smooth: int) -> Modifier | None:
        first = len(self.smooths) - len(self.modifiers)
        return self.modifiers[smooth - first] if smooth >= first else None

    @property
    def smooths(self) -> tuple[Smooth, ...]:
        return self.encoder.terms.smooths

    @property
    def response(self) -> str:
        return self.encoder.terms.response.name
