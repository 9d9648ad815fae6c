"""One replicate of a study: generate the data, run each method, and score it against the truth."""

import hashlib
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.core._notes import collecting
from bayes_aplm.core._progress import showing
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Floats
from bayes_aplm.datasets import Truth
from bayes_aplm.design.table._columns import as_frame
from bayes_aplm.errors import APLMError
from bayes_aplm.results._evidence import Evidence
from bayes_aplm.results._result import Result

Generator: TypeAlias = Callable[[int], tuple[Any, Truth]]
Method: TypeAlias = Callable[[Any, int], Result]
Record: TypeAlias = dict[str, Any]


def seeds(seed: int, replicate: int) -> list[int]:
    """The seed of the data and that of the methods. They depend on nothing else."""
    return (np.random.SeedSequence(seed, spawn_key=(replicate,)).generate_state(2) >> 1).tolist()


def generated(generate: Generator, seed: int) -> tuple[Any, Truth]:
    """The generator's data and truth, checked."""
    pair = generate(seed)
    if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[1], Truth)):
        raise APLMError(
            "The generator must return (data, Truth), as "
            "datasets.simulate(seed=seed, return_truth=True) does."
        )
    return pair


def fingerprint(generate: Generator, seed: int) -> str:
    """A digest of the first data set, to ten digits, by which a changed generator is noticed."""
    data, truth = generated(generate, seeds(seed, 0)[0])
    text = as_frame(data).head(10_000).to_csv(float_format="%.10g")
    text += repr([(term, float(value)) for term, value in truth.coefficients.items()])
    return hashlib.sha256(text.encode()).hexdigest()


def run_replicate(
    generate: Generator, methods: Mapping[str, Method], seed: int, replicate: int, level: float
) -> Record:
    """Plain JSON data: `runs` has an entry for each method, and `rows` for each of its terms."""
    data_seed, method_seed = seeds(seed, replicate)
    record: Record = {"replicate": replicate, "runs": [], "rows": []}
    for name, method in methods.items():
        key, started = {"replicate": replicate, "method": name}, time.perf_counter()
        with collecting() as warned, one_blas_thread(), showing(False):
            try:
                data, truth = generated(generate, data_seed)  # afresh: a method may change its copy
                run, rows = _score(method(data, method_seed), as_frame(data), truth, level)
            except Exception as error:  # whatever users' code raises is recorded, never hidden
                run, rows = {"error": f"{type(error).__name__}: {error}"}, []
        run |= {"warnings": " ".join(warned), "seconds": time.perf_counter() - started}
        record["runs"].append(key | run)
        record["rows"] += [key | row for row in rows]
    return record


def _score(
    result: Result, data: pd.DataFrame, truth: Truth, level: float
) -> tuple[Record, list[Record]]:
    if not isinstance(result, Result):
        raise APLMError(f"A method must return a fit or a posterior, not {type(result).__name__}.")
    true = pd.Series(truth.coefficients, dtype=float).rename_axis("term")
    evidence, found = Evidence(result), result.coefficients(level)
    if len(unknown := evidence.columns.index.difference(true.index)):
        raise APLMError(
            f"Truth.coefficients has no value for {list(unknown)}. Add them, with 0 if null."
        )
    # A term that the method's formula leaves out, as the oracle's does, counts as dropped.
    table = (
        found[["estimate", "se", "lower", "upper"]].reindex(true.index).fillna({"estimate": 0.0})
    )
    table["selected"] = found["selected"].reindex(true.index, fill_value=False)
    table.insert(0, "truth", true)
    table["formula_term"], table["needed"] = _formula_terms(evidence.columns, true)

    x, error = evidence.linear_columns(), table["estimate"] - true
    linear = x.to_numpy() @ error[x.columns].to_numpy()
    for term in error.index[error != 0].difference(found.index):
        linear += error[term] * (data[term].to_numpy(float)[x.index] if term in data else np.nan)
    run = {"error": "", "linear_error": float(linear.var()), "select": evidence.select}
    run |= _score_curves(evidence, truth)
    if truth.mean is not None:
        gaps = evidence.rows()["fitted"] - np.asarray(truth.mean)[x.index]
        run["mean_error"] = float(np.mean(gaps**2))
    if isinstance(result, Posterior):
        run |= {
            "divergences": result.divergences,
            "r_hat": float(result.diagnostics["r_hat"].max()),
        }
    return run, table.reset_index().to_dict("records")


def _formula_terms(columns: pd.DataFrame, true: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Each column's term, None if the formula lacks it, and whether the true model needs that term.

    It does if one of the term's coefficients is not 0, or if it is the margin of such a term.
    """
    owner = columns["term"].astype(object).reindex(true.index)
    real = set(owner[true != 0])
    margins = set().union(*columns["margins"][columns["term"].isin(real)])
    needed = (true != 0) | (owner.notna() & owner.isin(real | margins))
    return owner.where(owner.notna(), None), needed


def _score_curves(evidence: Evidence, truth: Truth) -> Record:
    """The mean squared error over the rows, each curve centred there, averaged over the curves.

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
    return {
        "curve_error": float(np.mean(errors)) if errors else np.nan,
        "classed": float(np.mean(right)) if right else np.nan,
    }


def _true_class(z: Floats, values: Floats) -> str:
    if values.std() <= 1e-12 * np.abs(values).max():
        return "absent"
    return "linear" if np.corrcoef(z, values)[0, 1] ** 2 > 1 - 1e-10 else "nonlinear"
