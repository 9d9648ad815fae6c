"""Running a study's replicates through joblib."""

from collections.abc import Iterator, Mapping
from os import PathLike

import pandas as pd
from tqdm import tqdm

from bayes_aplm.core._arguments import LEVEL, choice, count, coverage
from bayes_aplm.core._notes import Note, warn
from bayes_aplm.core._progress import is_shown
from bayes_aplm.errors import APLMError, ConvergenceWarning
from bayes_aplm.study._checkpoint import Checkpoint
from bayes_aplm.study._replicate import Generator, Method, Record, fingerprint, run_replicate
from bayes_aplm.study._study import Study

_RESULTS = ["replicate", "method", "term", "truth", "estimate", "se", "lower", "upper", "selected"]
_RESULTS += ["formula_term", "needed"]
_RUNS = [
    *("replicate", "method", "linear_error", "mean_error", "curve_error"),
    *("divergences", "r_hat", "seconds", "warnings", "error", "select", "classed"),
]


def run_study(
    generate: Generator,
    methods: Mapping[str, Method],
    replicates: int = 100,
    *,
    seed: int = 0,
    reference: str | None = None,
    level: float = LEVEL,
    n_jobs: int = -1,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool = True,
) -> Study:
    """Apply named methods to repeated samples, and score them against the truth.

    Parameters
    ----------
    generate
        `generate(seed)` returns `(data, Truth)`.
    methods
        Each `method(data, seed)` returns a fit or a posterior. One that raises is recorded as a
        failure, and the study goes on.
    replicates, seed
        Replicate r depends on `seed` and r alone, so results do not depend on the workers.
    reference
        The method that model errors are relative to, usually the unpenalised fit.
    n_jobs
        joblib's workers; −1 is every core. Inside `joblib.parallel_config(backend="dask")` the
        replicates go to the Dask cluster.
    checkpoint
        A folder that keeps each finished replicate. Calling again resumes, or extends, the study.
        A change of seed, data, level or method names is refused. A change in a method's code
        cannot be seen: use a new folder.
    """
    if not (isinstance(methods, Mapping) and methods and all(map(callable, methods.values()))):
        raise APLMError('methods must map names to functions, as {"scad": lambda data, seed: ...}.')
    if not all(isinstance(name, str) for name in methods):
        raise APLMError("The methods' names must be strings.")
    if reference is not None:
        choice("reference method", reference, methods)
    replicates, seed = count("replicates", replicates), count("seed", seed, 0)
    level = coverage(level)
    identity = {"seed": seed, "methods": list(methods), "level": level}
    if (data := fingerprint(generate, seed)) != fingerprint(generate, seed):
        raise APLMError(
            "The generator gives different data for the same seed. Make it use its seed."
        )
    store = None if checkpoint is None else Checkpoint(checkpoint, identity | {"data": data})
    records = {} if store is None else store.read(replicates)
    wanted = [r for r in range(replicates) if r not in records]
    finished = _run(generate, dict(methods), seed, wanted, level, n_jobs)
    for record in tqdm(
        finished, "Replicates", replicates, initial=len(records), disable=not is_shown(progress)
    ):
        records[record["replicate"]] = record
        if store is not None:
            store.add(record)

    def table(part: str, columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(
            [row for r in range(replicates) for row in records[r][part]], columns=columns
        )

    study = Study(table("rows", _RESULTS), table("runs", _RUNS), reference)
    if len(failures := study.failures):
        finding = (
            f"{len(failures)} of {len(study.runs)} runs failed; see failures. The first, of "
            f"{failures['method'].iloc[0]!r}: {failures['error'].iloc[0]}"
        )
        warn(Note("failed_runs", finding, category=ConvergenceWarning))
    return study


def _run(
    generate: Generator,
    methods: dict[str, Method],
    seed: int,
    wanted: list[int],
    level: float,
    n_jobs: int,
) -> Iterator[Record]:
    from joblib import Parallel, delayed

    if wanted:
        tasks = (delayed(run_replicate)(generate, methods, seed, r, level) for r in wanted)
        try:
            workers = Parallel(n_jobs, return_as="generator_unordered")
        except ValueError as error:
            raise APLMError(
                f"joblib cannot hand over replicates as they finish ({error}). Use its default "
                "backend, 'loky', or 'threading' or 'dask'."
            ) from None
        yield from workers(tasks)
