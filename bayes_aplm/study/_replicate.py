"""One replicate of a study: generate the data, run each method, and score it against the truth."""

import hashlib
import inspect
import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.comparison._outside import is_table, read_table
from bayes_aplm.core._notes import gathering
from bayes_aplm.core._outside import blaming
from bayes_aplm.core._progress import showing
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Floats
from bayes_aplm.datasets import Truth
from bayes_aplm.design.table._columns import as_frame
from bayes_aplm.errors import APLMError
from bayes_aplm.results._effects import ESTIMATES
from bayes_aplm.results._evidence import Evidence
from bayes_aplm.results._result import Result

Generator: TypeAlias = Callable[[int], tuple[Any, Truth]]
Method: TypeAlias = Callable[[Any, int], Result | pd.DataFrame]
Measure: TypeAlias = Callable[[Any, Any, Truth], float]
Record: TypeAlias = dict[str, Any]
RUNS = [
    *("replicate", "method", "linear_error", "mean_error", "curve_error"),
    *("divergences", "r_hat", "seconds", "warnings", "error", "select", "classed"),
]
"""The columns of `Study.runs`. A user's measures follow them."""
TABLE = "table"
"""What `runs` has under `select` for a method that returns a table."""


def seeds(seed: int, replicate: int) -> list[int]:
    """The seed of the data and that of the methods. They depend on nothing else."""
    return (np.random.SeedSequence(seed, spawn_key=(replicate,)).generate_state(2) >> 1).tolist()


def generated(generate: Generator, seed: int) -> tuple[Any, Truth]:
    """The generator's data and truth, checked."""
    try:
        inspect.signature(generate).bind(seed)
    except (TypeError, ValueError) as error:
        raise APLMError(
            f"The generator must take the seed, and then each condition by name: {error}."
        ) from None
    pair = generate(seed)
    if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[1], Truth)):
        raise APLMError(
            "The generator must return (data, Truth), as "
            "datasets.simulate(seed=seed, return_truth=True) does."
        )
    return pair


def fingerprint(generate: Generator, seed: int, replicate: int, line_end: str = "\n") -> str:
    """A digest of one data set, to ten digits, by which a changed generator is noticed."""
    data, truth = generated(generate, seeds(seed, replicate)[0])
    text = as_frame(data).head(10_000).to_csv(float_format="%.10g", lineterminator=line_end)
    text += repr([(term, float(value)) for term, value in truth.coefficients.items()])
    return hashlib.sha256(text.encode()).hexdigest()


def read_methods(
    methods: Any, what: str = "methods", example: str = "data, seed"
) -> dict[str, Any]:
    """An argument that maps names to functions."""
    if not (isinstance(methods, Mapping) and methods and all(map(callable, methods.values()))):
        raise APLMError(f'{what} must map names to functions, as {{"a": lambda {example}: ...}}.')
    if not all(isinstance(name, str) for name in methods):
        raise APLMError(f"The {what}' names must be strings.")
    return dict(methods)


class Task(NamedTuple):
    """What every replicate of one condition runs."""

    generate: Generator
    methods: dict[str, Method]
    seed: int
    level: float
    on_effects: list[str]
    """The methods whose fits are scored on their full model."""
    measures: dict[str, Measure]
    digests: dict[str, str]
    """For a checkpoint: of each method's code, and of what else decides its scores."""
    measure_digests: dict[str, str]


def run_replicate(
    task: Task, condition: int, replicate: int, earlier: Record | None
) -> tuple[int, Record]:
    """The condition's number, and plain JSON data: `runs` has an entry for each method, and `rows`
    for each of its terms. A method that has a run in the `earlier` record is not run again."""
    data_seed, method_seed = seeds(task.seed, replicate)
    record: Record = {"replicate": replicate, "runs": [], "rows": []}
    for name, method in task.methods.items():
        if earlier and any(run["method"] == name for run in earlier["runs"]):
            for part in ("runs", "rows"):
                record[part] += [entry for entry in earlier[part] if entry["method"] == name]
            continue
        key, seconds = {"replicate": replicate, "method": name}, math.nan
        with gathering() as notes, one_blas_thread(), showing(False):
            try:
                data, truth = generated(task.generate, data_seed)  # afresh: a method may change it
                started = time.perf_counter()
                result = method(data, method_seed)
                seconds = time.perf_counter() - started
                run, table = _score(
                    result, as_frame(data), truth, task.level, name in task.on_effects
                )
                run |= {k: _measured(k, f, result, data, truth) for k, f in task.measures.items()}
                rows = table.reset_index().to_dict("records")
            except Exception as error:  # whatever users' code raises is recorded, never hidden
                run, rows = {"error": f"{type(error).__name__}: {error}"}, []
        warned = " ".join(note.anonymous.text for note in notes)
        run |= {"code": task.digests.get(name), "measured": task.measure_digests}
        record["runs"].append(key | run | {"warnings": warned, "seconds": seconds})
        record["rows"] += [key | row for row in rows]
    return condition, record


def _measured(name: str, measure: Measure, result: Any, data: Any, truth: Truth) -> float:
    with blaming(
        f"The measure {name!r}", "It must take (result, data, truth), and return a number."
    ):
        return float(measure(result, data, truth))


def _score(
    result: Any, data: pd.DataFrame, truth: Truth, level: float, on_effects: bool
) -> tuple[Record, pd.DataFrame]:
    """A run's entry, and its rows by term."""
    true = pd.Series(truth.coefficients, dtype=float).rename_axis("term")
    if is_table(result):
        table = _beside_truth(read_table(result, list(true.index), level), true)
        error = _linear_error(table, pd.DataFrame(index=pd.RangeIndex(len(data))), data)
        run = {"error": "", "linear_error": error, "select": TABLE}
        return run, table.assign(formula_term=None, needed=true != 0)
    if not isinstance(result, Result):
        raise APLMError(
            f"A method must return a fit, a posterior or a table, not {type(result).__name__}."
        )
    evidence, found = Evidence(result), result.coefficients(level)
    if len(unknown := evidence.columns.index.difference(true.index)):
        raise APLMError(
            f"Truth.coefficients has no value for {list(unknown)}. Add them, with 0 if null."
        )
    if on_effects:
        found[ESTIMATES] = evidence.coefficients_of_effects(level)[ESTIMATES].to_numpy()
    table, x = _beside_truth(found.assign(score=evidence.scores), true), evidence.linear_columns()
    table["formula_term"], table["needed"] = _formula_terms(evidence.columns, true)
    error = _linear_error(
        table[table.index.isin(x.columns) | ~table.index.isin(found.index)], x, data
    )
    run = {"error": "", "linear_error": error, "select": evidence.select}
    run |= _score_curves(evidence, truth, data.iloc[x.index])
    if truth.mean is not None:
        gaps = evidence.rows()["fitted"] - np.asarray(truth.mean)[x.index]
        run["mean_error"] = float(np.mean(gaps**2))
    if isinstance(result, Posterior):
        run |= {
            "divergences": result.divergences,
            "r_hat": float(result.diagnostics["r_hat"].max()),
        }
    return run, table


def _beside_truth(found: pd.DataFrame, true: pd.Series) -> pd.DataFrame:
    """A term that a method leaves out, as the oracle does, counts as dropped."""
    table = found[ESTIMATES].reindex(true.index)
    table.loc[~true.index.isin(found.index), "estimate"] = 0.0
    table["selected"] = found["selected"].reindex(true.index, fill_value=False)
    if "score" in found:
        table["score"] = found["score"].reindex(true.index, fill_value=-np.inf)
    table.insert(0, "truth", true)
    return table


def _linear_error(table: pd.DataFrame, x: pd.DataFrame, data: pd.DataFrame) -> float:
    """The variance over the rows of the linear part's error.

    `x` has some of the columns, by the rows' places in `data`. It is NaN if another is not there.
    """
    error = table["estimate"] - table["truth"]
    linear = x.to_numpy(float) @ error[x.columns].to_numpy()
    for term in error.index[error != 0].difference(x.columns):
        if term not in data or not pd.api.types.is_numeric_dtype(data[term]):
            return math.nan
        linear += error[term] * data[term].to_numpy(float)[x.index]
    return float(linear.var())


def _formula_terms(columns: pd.DataFrame, true: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Each column's term, None if the formula lacks it, and whether the true model needs that term.

    It does if one of the term's coefficients is not 0, or if it is the margin of such a term.
    """
    owner = columns["term"].astype(object).reindex(true.index)
    real = set(owner[true != 0])
    margins = set().union(*columns["margins"][columns["term"].isin(real)])
    needed = (true != 0) | (owner.notna() & owner.isin(real | margins))
    return owner.where(owner.notna(), None), needed


def _score_curves(evidence: Evidence, truth: Truth, rows: pd.DataFrame) -> Record:
    """The mean squared error over the rows, each curve centred there, averaged over the curves.

    A true curve that the model lacks is estimated by its column's straight line, or else by 0.
    Where smooths are selected, also the share of the common ones that are classed rightly.
    """
    errors, right = [], []
    for name, by in evidence.curves["by"].items():
        if name in truth.curves:
            z, fitted = evidence.curve_rows(name)[["number", "estimate"]].to_numpy().T
            true = np.broadcast_to(truth.curves[name](z), z.shape)
            errors.append(np.var(fitted - true))
            if evidence.judges_smooths and not by:
                right.append(evidence.result.smooths["class"][name] == _true_class(z, true))
    for name in rows.columns.intersection(
        [k for k in truth.curves if k not in evidence.curves.index]
    ):
        z = rows[name].to_numpy(float)
        errors.append(np.var(evidence.estimates.get(name, 0) * z - truth.curves[name](z)))
    return {
        "curve_error": float(np.mean(errors)) if errors else np.nan,
        "classed": float(np.mean(right)) if right else np.nan,
    }


def _true_class(z: Floats, values: Floats) -> str:
    if values.std() <= 1e-12 * np.abs(values).max():
        return "absent"
    return "linear" if np.corrcoef(z, values)[0, 1] ** 2 > 1 - 1e-10 else "nonlinear"
