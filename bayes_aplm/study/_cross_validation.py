"""Whole analyses, judged by how they predict subjects that they have not seen."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import count, listing
from bayes_aplm.core._folds import assign_folds, held_out, require_folds
from bayes_aplm.core._notes import Note, announce, first_of_each_topic, gathering
from bayes_aplm.core._outside import blaming
from bayes_aplm.core._progress import showing
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design.table._columns import as_frame, read_column
from bayes_aplm.design.table._subjects import number_subjects, read_key
from bayes_aplm.errors import APLMError, DataError
from bayes_aplm.results._evidence import Evidence
from bayes_aplm.results._report import Reported, Section, Summary, render
from bayes_aplm.results._result import Result
from bayes_aplm.study._replicate import read_methods, seeds

_CONTRACT = (
    "A method takes (data, seed) and returns something whose predict(data) gives a number for each "
    "row."
)


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Reported):
    """What `cross_validate` returns."""

    performance: pd.DataFrame
    """By method: the mean `error` of a held-out row, and its paired `difference` from the best
    method's. Their standard errors, in `…_se`, take the subjects as independent."""
    frequency: pd.DataFrame
    """Terms by methods: the share of the folds in which a fit or a posterior selects the term."""
    predictions: pd.DataFrame
    """On the data's index, each method's prediction for the row when it was held out."""
    fold: pd.Series
    """Each row's fold."""
    loss: str
    """The error's name."""

    def summary(self) -> Summary:
        """The errors, and how often each term was selected."""
        key = (
            f"error is the mean {self.loss} of a held-out row, and difference its distance from "
            "the best method's. A difference within two of its standard errors may be chance."
        )
        chosen = self.frequency[self.frequency.any(axis=1)]
        return render(
            [
                Section(
                    f"Cross-validation in {self.fold.nunique()} folds", self.performance, [key]
                ),
                Section("Share of the folds that select each term", chosen),
            ]
        )


def cross_validate(
    methods: Mapping[str, Callable[[Any, int], Any]],
    data: Any,
    *,
    cluster: str | Sequence[str],
    folds: int = 5,
    seed: int = 0,
    response: str | None = None,
    progress: bool = True,
) -> CrossValidation:
    """Each method's error on held-out subjects: the squared error, or under a link the deviance.

    A method is given the other subjects' rows alone, so it makes every choice again in each fold.
    Rows count by any sampling weights.

    Parameters
    ----------
    methods
        As for `run_study`, each `method(data, seed)` analyses a table. It returns a fit, a
        posterior, or anything whose `predict(data)` gives a number for each row.
    data, cluster
        As for `APLM`. For subjects within sites, pass the sites as `cluster`.
    folds, seed
        The number of folds, and the seed that assigns the subjects and is the source of the
        methods' seeds.
    response
        A column whose squared error is wanted. By default the response and its family are those of
        the fits and posteriors, which must agree.
    progress
        Show a progress bar if it takes more than two seconds.
    """
    methods, frame, seed = read_methods(methods), as_frame(data), count("seed", seed, 0)
    subject, labels = number_subjects(read_key(cluster), frame)
    if (subject < 0).any():
        raise DataError(f"{(subject < 0).sum():,} row(s) have no {cluster!r}. Leave them out.")
    fold = assign_folds(len(labels), require_folds(folds, len(labels)), seed)[subject]
    predictions = pd.DataFrame(np.nan, range(len(frame)), list(methods))
    selections: dict[str, list[pd.Series]] = {name: [] for name in methods}
    sides = list[Evidence]()
    with showing(progress), gathering() as notes:
        for k, held in enumerate(held_out(fold)):
            for name, method in methods.items():
                with _in_fold(name, k), showing(False):
                    result = method(frame[~held].copy(), seeds(seed, k)[1])
                    predictions.loc[held, name] = _predicted(result, frame[held].copy())
                if isinstance(result, Result):
                    selections[name].append(result.selection["selected"])
                    sides += [Evidence(result)] if k == 0 else []
            if k == 0:
                outcomes, loss, of_rows = _outcomes(sides, frame, response)
    known = predictions.join(outcomes.add_prefix(" ")).notna().all(axis=1).to_numpy()
    if not known.any():
        raise DataError("No row has a response and a prediction from every method.")
    if not known.all():
        finding = f"{(~known).sum():,} row(s) lack a response or a prediction, and are not scored."
        notes.append(Note("dropped_rows", finding, terms=("cross-validation",)))
    # Some held-out row always lies beyond the others' range, and the score allows for that.
    announce(first_of_each_topic([note for note in notes if note.kind != "extrapolation"]))
    y, trials, weights = outcomes[known].to_numpy().T[..., None]
    errors = trials * of_rows(y, predictions[known].to_numpy())
    shares = {k: pd.concat(own, axis=1).sum(axis=1) / folds for k, own in selections.items() if own}
    return CrossValidation(
        _performance(errors, weights, subject[known]).set_axis(pd.Index(methods, name="method")),
        pd.concat(shares, axis=1).fillna(0.0).astype(float) if shares else pd.DataFrame(),
        predictions.set_axis(frame.index),
        pd.Series(fold, frame.index, name="fold"),
        loss,
    )


@contextmanager
def _in_fold(name: str, k: int) -> Iterator[None]:
    """Say where an error arose."""
    try:
        with blaming("It", _CONTRACT):
            yield
    except APLMError as error:
        raise type(error)(f"The method {name!r} failed in fold {k}. {error}") from error


def _predicted(result: Any, rows: pd.DataFrame) -> Floats:
    found = result.predict(rows)
    found = found["estimate"] if isinstance(found, pd.DataFrame) and "estimate" in found else found
    return np.asarray(found, dtype=np.float64).reshape(len(rows))


def _outcomes(
    sides: list[Evidence], frame: pd.DataFrame, response: str | None
) -> tuple[pd.DataFrame, str, Callable[[Floats, Floats], Floats]]:
    """The rows' `y, trials, sampling`; the error's name; and the error of one trial."""

    def squared(y: Floats, mean: Floats) -> Floats:
        return (y - mean) ** 2

    if len(names := {side.response for side in sides} | ({response} - {None})) > 1:
        raise APLMError(
            f"The errors of {listing(sorted(map(str, names)))} cannot be compared. Give every "
            "method the same response."
        )
    if response is not None and not sides:
        y = np.asarray(read_column(frame, response).values, dtype=np.float64)
        return pd.DataFrame({"y": y, "trials": 1.0, "sampling": 1.0}), "squared error", squared
    if not sides:
        raise APLMError("No method returns a fit or a posterior. Name the column as response=.")
    outcomes, family = sides[0].outcomes(frame), sides[0].family
    if response is None and len(families := {side.family.name for side in sides}) > 1:
        raise APLMError(
            f"The deviances of {listing(sorted(families))} cannot be compared. For the squared "
            "error, name the column as response=."
        )
    if response is not None or not family.reweighted:
        return outcomes, "squared error", squared
    return outcomes, f"{family.name} deviance", family.deviance


def _performance(errors: Floats, weights: Floats, subject: Ints) -> pd.DataFrame:
    """Weighted means of the errors (n, methods), and of their distances from the best method's."""
    shares, found = weights / weights.sum(), {}
    best = (shares * errors).sum(axis=0).argmin()
    for name, values in (("error", errors), ("difference", errors - errors[:, [best]])):
        found[name] = (shares * values).sum(axis=0)
        sums = pd.DataFrame(shares * (values - found[name])).groupby(subject).sum()
        found[f"{name}_se"] = np.sqrt(len(sums) * sums.var().to_numpy())
    return pd.DataFrame(found)
