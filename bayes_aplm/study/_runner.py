"""Running a study's replicates through joblib."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Integral
from os import PathLike
from typing import Any

import pandas as pd
from tqdm import tqdm

from bayes_aplm.core._arguments import LEVEL, as_list, choice, count, coverage
from bayes_aplm.core._limits import MAX_REPLICATES
from bayes_aplm.core._notes import Note, announce
from bayes_aplm.core._progress import is_shown
from bayes_aplm.datasets import Truth
from bayes_aplm.errors import APLMError, ConvergenceWarning
from bayes_aplm.study._checkpoint import Checkpoint
from bayes_aplm.study._conditions import Condition, read_conditions
from bayes_aplm.study._replicate import Method, Record, Task, fingerprint, run_replicate
from bayes_aplm.study._study import TAKEN, Study

_RESULTS = ["replicate", "method", "term", "truth", "estimate", "se", "lower", "upper", "selected"]
_RESULTS += ["formula_term", "needed"]
_RUNS = [
    *("replicate", "method", "linear_error", "mean_error", "curve_error"),
    *("divergences", "r_hat", "seconds", "warnings", "error", "select", "classed"),
]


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
) -> Study:
    """Apply named methods to repeated samples, and score them against the truth.

    Parameters
    ----------
    generate
        `generate(seed)` returns `(data, Truth)`.
    methods
        Each `method(data, seed)` returns a fit, a posterior, or a table by term with `estimate` and
        any of `se, lower, upper, selected`. One that raises is recorded as a failure, and the study
        goes on.
    replicates, seed
        Replicate r depends on `seed` and r alone, so results do not depend on the workers, and
        every condition gets the same seeds.
    reference
        The method that model errors are relative to, usually the unpenalised fit.
    n_jobs
        joblib's workers; −1 is every core. Inside `joblib.parallel_config(backend="dask")` the
        replicates go to the Dask cluster.
    checkpoint
        A folder that keeps each finished replicate. Calling again resumes, or extends, the study,
        and tries failed runs again. A change of seed, data, level or method names is refused.
        A change in a method's code cannot be seen: use a new folder.
    conditions
        Such as `{"n": [50, 200], "rho": [0, 0.5]}`. Each combination is run, with the data of
        `generate(seed, n=50, rho=0)`. A list of dictionaries gives chosen combinations.
    effects
        The methods whose fits are scored on the estimates and intervals of their `effects`, which
        come from the full model; True for all. The selection stays the fit's.
    """
    if not (isinstance(methods, Mapping) and methods and all(map(callable, methods.values()))):
        raise APLMError('methods must map names to functions, as {"scad": lambda data, seed: ...}.')
    if not all(isinstance(name, str) for name in methods):
        raise APLMError("The methods' names must be strings.")
    if reference is not None:
        choice("reference method", reference, methods)
    replicates, seed = count("replicates", replicates), count("seed", seed, 0)
    level = coverage(level)
    names = (methods if effects else ()) if isinstance(effects, bool) else as_list(effects)
    on_effects = sorted({choice("method in effects", name, methods) for name in names})
    cases = read_conditions({} if conditions is None else conditions, {*_RESULTS, *_RUNS, *TAKEN})
    count("replicates times the conditions", replicates * len(cases), most=MAX_REPLICATES)
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise APLMError(
            f"n_jobs must be a number of workers, or -1 for every core, not {n_jobs!r}."
        )
    tasks = [
        Task(partial(generate, **case.arguments), dict(methods), seed, level, on_effects)
        for case in cases
    ]
    stores = [_checkpoint(checkpoint, *pair) for pair in zip(cases, tasks, strict=True)]
    records = [{} if store is None else store.read(replicates) for store in stores]
    # Replicate by replicate, so that an interrupted study has about as many of each condition.
    wanted = [
        (k, r, own.get(r))
        for r in range(replicates)
        for k, own in enumerate(records)
        if r not in own or len(own[r]["runs"]) < len(methods)
    ]
    total, finished = replicates * len(cases), _run(tasks, wanted, n_jobs)
    for k, record in tqdm(
        finished, "Replicates", total, initial=total - len(wanted), disable=not is_shown(progress)
    ):
        records[k][record["replicate"]] = record
        if (store := stores[k]) is not None:
            store.add(record)

    def table(part: str, columns: list[str]) -> pd.DataFrame:
        rows = [
            case.labels | row
            for case, own in zip(cases, records, strict=True)
            for r in range(replicates)
            for row in own[r][part]
        ]
        return pd.DataFrame(rows, columns=[*cases[0].labels, *columns])

    study = Study(table("rows", _RESULTS), table("runs", _RUNS), reference, level)
    if len(failures := study.failures):
        finding = (
            f"{len(failures)} of {len(study.runs)} runs failed; see failures. The first, of "
            f"{failures['method'].iloc[0]!r}: {failures['error'].iloc[0]}"
        )
        announce([Note("failed_runs", finding, category=ConvergenceWarning)])
    return study


def _checkpoint(
    folder: str | PathLike[str] | None, case: Condition, task: Task
) -> Checkpoint | None:
    """A condition's checkpoint, if one is wanted. The generator is checked either way."""
    if (data := fingerprint(task.generate, task.seed)) != fingerprint(task.generate, task.seed):
        raise APLMError(
            "The generator gives different data for the same seed. Make it use its seed."
        )
    identity = {"seed": task.seed, "methods": list(task.methods), "level": task.level, "data": data}
    further = {"condition": case.labels, "effects": task.on_effects}
    identity |= {name: value for name, value in further.items() if value}
    return None if folder is None else Checkpoint(folder, case.folder, identity)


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
