"""The cluster bootstrap of the whole procedure: REML, tuning and selection."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from tqdm import tqdm

from bayes_aplm.core._arguments import LEVEL, coverage
from bayes_aplm.core._notes import Note, announce, texts
from bayes_aplm.core._outside import NeedsCodeError
from bayes_aplm.core._progress import is_shown, showing
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Floats
from bayes_aplm.errors import APLMError, ConvergenceWarning, DataError
from bayes_aplm.frequentist.routes._route import Route
from bayes_aplm.results._report import Reported, Section, Summary, render


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Reported):
    """What `Fit.bootstrap` returns."""

    estimates: pd.DataFrame
    """One row for each resample that could be fitted, and one column for each term."""
    lams: pd.Series
    """The λ chosen in each of them."""
    failures: pd.Series
    """The error message of each resample that could not be fitted."""
    notes: tuple[str, ...]
    _original: pd.Series = field(repr=False)
    selections: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Whether each of those resamples selects each formula term."""

    @property
    def frequency(self) -> pd.Series:
        """The share of resamples that select each column."""
        return (self.estimates != 0).mean().rename("frequency")

    @property
    def term_frequency(self) -> pd.Series:
        """The share of resamples that select each formula term, smooths included."""
        return self.selections.mean().rename("frequency")

    def coefficients(self, level: float = LEVEL) -> pd.DataFrame:
        """`estimate, se, lower, upper, frequency`. Percentiles count a dropped term as 0."""
        tail = (1 - coverage(level)) / 2
        draws = self.estimates
        columns = [self._original, draws.std(), draws.quantile(tail), draws.quantile(1 - tail)]
        names = ["estimate", "se", "lower", "upper", "frequency"]
        return pd.concat([*columns, self.frequency], axis=1, keys=names)

    def summary(self, level: float = LEVEL) -> Summary:
        """The table with its notes."""
        heading = (
            f"Cluster bootstrap: {len(self.estimates):,} resamples, {100 * level:g}% intervals"
        )
        terms = self.term_frequency
        terms = terms[~terms.index.isin(self.estimates.columns)]
        return render(
            [
                Section(heading, self.coefficients(level)),
                Section("Factors and smooths", terms.to_frame() if (terms < 1).any() else None),
                Section("Notes", None, self.notes),
            ]
        )


@one_blas_thread()
def bootstrap(
    route: Route, original: pd.Series, replicates: int, seed: int | None, progress: bool
) -> Bootstrap:
    """Refit on units drawn with replacement. The knots stay those of the original fit."""
    model, blocks, rng = route.model, route.blocks, np.random.default_rng(seed)
    expansion, units = model.expansion, len(model.grouping.units)
    found: dict[int, Floats] = {}
    lams, failures, doubtful = {}, {}, 0
    for r in tqdm(range(replicates), "Bootstrap", disable=not is_shown(progress), leave=False):
        try:
            with showing(False):
                again = replace(
                    route, model=model.on_units(rng.integers(units, size=units))
                ).select()
        except NeedsCodeError:
            raise
        except APLMError as error:
            failures[r] = str(error)
            continue
        found[r], lams[r] = again.path.estimate, again.path.lams[again.path.best]
        doubtful += any(note.category is ConvergenceWarning for note in again.notes)
    if len(found) < 2:
        raise DataError(f"The resamples cannot be fitted. {next(iter(failures.values()))}")
    notes = []
    if failures:
        finding = (
            f"{len(failures)} of {replicates} resamples could not be fitted and are left out; see "
            "failures."
        )
        named = f"{finding} The first: {next(iter(failures.values()))}"
        notes.append(Note("failed_resamples", finding, category=ConvergenceWarning, named=named))
    if doubtful:
        finding = (
            f"{doubtful} resample(s) reached a boundary or did not converge. They are included."
        )
        notes.append(Note("doubtful_resamples", finding, category=ConvergenceWarning))
    announce(notes)
    index = pd.Index(found, name="resample")
    coefficients, terms = np.array([*found.values()]), [term.label for term in expansion.terms]
    return Bootstrap(
        pd.DataFrame(expansion.linear(coefficients)[:, model.design.shown], index, original.index),
        pd.Series(lams.values(), index, name="lam"),
        pd.Series(failures, dtype=object),
        texts(notes),
        original,
        pd.DataFrame(
            blocks.by_term(blocks.holding(coefficients)), index, pd.Index(terms, name="term")
        ),
    )
