"""Running a study's replicates through joblib."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from bayes_aplm.core._arguments import LEVEL, as_list, choice, count, coverage, listing
from bayes_aplm.core._limits import MAX_REPLICATES
from bayes_aplm.core._notes import Note, announce
from bayes_aplm.core._progress import is_shown
from bayes_aplm.datasets import Truth
from bayes_aplm.errors import APLMError, ConvergenceWarning
from bayes_aplm.study._checkpoint import Checkpoint
from bayes_aplm.study._code import code_digest
from bayes_aplm.study._conditions import read_conditions
from bayes_aplm.study._replicate import (
    RUNS,
    Measure,
    Method,
    Record,
    Task,
    fingerprint,
    generated,
    read_methods,
    run_replicate,
    seeds,
)
from bayes_aplm.study._study import TAKEN, Study

_RESULTS = ["replicate", "method", "term", "truth", "estimate", "se", "lower", "upper", "selected"]
_RESULTS += ["formula_term", "needed", "score"]


def run_study(
    generate: Callable[..., tuple[Any, Truth]],
    methods: Mapping[str, Method],
    replicates: int = 100,
    *,
    seed: int = 0,
    reference: str | None = None,
    level: float = LEVEL,
    n_jobs: int = -1,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool = True,
    conditions: Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]] | None = None,
    effects: bool | str | Iterable[str] = False,
    measures: Mapping[str, Measure] | None = None,
) -> Study:
    """Apply named methods to repeated samples, and score them against the truth.

    Parameters
    ----------
    generate
        `generate(seed)` returns `(data, Truth)`.
    methods
        Each `method(data, seed)` returns a fit, a posterior, or a table by term with `estimate` and
        any of `se, lower, upper, selected, score`. One that raises is recorded as a failure, and
        the study goes on.
    replicates, seed
        Replicate r depends on `seed` and r alone, so results do not depend on the workers, and
        every condition gets the same seeds.
    reference
        The method that model errors are relative to, usually the unpenalised fit.
    n_jobs
        joblib's workers; −1 is every core. Inside `joblib.parallel_config(backend="dask")` the
        replicates go to the Dask cluster.
    checkpoint
        A folder that keeps each finished run. Calling again resumes or extends the study. It runs
        the methods that failed, are new, or have changed in their code or the values that they
        read. A new or changed measure, or another true mean or curve, runs them all. A change of
        seed, data or level is refused.
    conditions
        Such as `{"n": [50, 200], "rho": [0, 0.5]}`. Each combination is run, with the data of
        `generate(seed, n=50, rho=0)`. A list of dictionaries gives chosen combinations.
    effects
        The methods whose fits are scored on the estimates and intervals of their `effects`, which
        come from the full model; True for all. The selection stays the fit's.
    measures
        Each `measure(result, data, truth)` returns a number, which joins `runs` and `performance`.
    """
    methods = read_methods(methods)
    own = read_methods(measures, "measures", "result, data, truth") if measures else {}
    taken = {*_RESULTS, *RUNS, *TAKEN}
    if clash := [k for k in own if k in (*taken, "code", "measured") or k.endswith("_mcse")]:
        raise APLMError(f"The study's tables have {listing(clash)} already. Rename that measure.")
    if reference is not None:
        choice("reference method", reference, methods)
    replicates, seed = count("replicates", replicates), count("seed", seed, 0)
    level = coverage(level)
    names = (methods if effects else ()) if isinstance(effects, bool) else as_list(effects)
    on_effects = sorted({choice("method in effects", name, methods) for name in names})
    cases = read_conditions({} if conditions is None else conditions, {*taken, *own})
    count("replicates times the conditions", replicates * len(cases), most=MAX_REPLICATES)
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise APLMError(
            f"n_jobs must be a number of workers, or -1 for every core, not {n_jobs!r}."
        )
    tasks, stores = [], []
    for case in cases:
        task = Task(
            partial(generate, **case.arguments), methods, seed, level, on_effects, own, {}, {}
        )
        _require_seeded(task, replicates)
        tasks.append(task if checkpoint is None else _with_digests(task))
        stores.append(None if checkpoint is None else Checkpoint(checkpoint, case, tasks[-1]))
    records = [{} if store is None else store.read(replicates) for store in stores]
    # Replicate by replicate, so that an interrupted study has about as many of each condition.
    wanted = [
        (k, r, done.get(r))
        for r in range(replicates)
        for k, done in enumerate(records)
        if r not in done or len(done[r]["runs"]) < len(methods)
    ]
    total, finished = replicates * len(cases), _run(tasks, wanted, n_jobs)
    for k, record in tqdm(
        finished, "Replicates", total, initial=total - len(wanted), disable=not is_shown(progress)
    ):
        records[k][record["replicate"]] = record
        if (store := stores[k]) is not None:
            store.add(record)

    places = {name: k for k, name in enumerate(methods)}

    def table(part: str, columns: list[str]) -> pd.DataFrame:
        rows = [
            row | case.labels
            for case, done in zip(cases, records, strict=True)
            for r in range(replicates)
            for row in sorted(done[r][part], key=lambda row: places[row["method"]])
        ]
        return pd.DataFrame(rows, columns=[*cases[0].labels, *columns])

    sources = tuple((case, task.generate, seed) for case, task in zip(cases, tasks, strict=True))
    study = Study(table("rows", _RESULTS), table("runs", [*RUNS, *own]), reference, level, sources)
    if len(failures := study.failures):
        finding = (
            f"{len(failures)} of {len(study.runs)} runs failed; see failures. The first, of "
            f"{failures['method'].iloc[0]!r}: {failures['error'].iloc[0]}"
        )
        announce([Note("failed_runs", finding, category=ConvergenceWarning)])
    return study


def _require_seeded(task: Task, replicates: int) -> None:
    first, again, second = (fingerprint(task.generate, task.seed, r) for r in (0, 0, 1))
    if first != again:
        raise APLMError(
            "The generator gives different data for the same seed. Make it use its seed."
        )
    if first == second and replicates > 1:
        raise APLMError(
            "The generator gives the same data for different seeds, so the replicates would not "
            "vary. Make it use its seed."
        )


def _with_digests(task: Task) -> Task:
    truth = generated(task.generate, seeds(task.seed, 0)[0])[1]
    about = code_digest(truth.curves, None if truth.mean is None else np.asarray(truth.mean))
    return task._replace(
        digests={k: code_digest(f, about, k in task.on_effects) for k, f in task.methods.items()},
        measure_digests={name: code_digest(f) for name, f in task.measures.items()},
    )


def _run(
    tasks: list[Task], wanted: list[tuple[int, int, Record | None]], n_jobs: int
) -> Iterator[tuple[int, Record]]:
    from joblib import Parallel, delayed

    if wanted:
        calls = (delayed(run_replicate)(tasks[k], k, r, earlier) for k, r, earlier in wanted)
        try:
            workers = Parallel(n_jobs, return_as="generator_unordered")
        except ValueError as error:
            raise APLMError(
                f"joblib cannot hand over replicates as they finish ({error}). Use its default "
                "backend, 'loky', or 'threading' or 'dask'."
            ) from None
        yield from workers(calls)
