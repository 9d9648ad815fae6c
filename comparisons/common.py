"""What the studies share: their folders, the paper's formulas, and Markdown output."""

import argparse
import json
import shutil
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayes_aplm as ba

HERE = Path(__file__).parent
SIMULATED = "y ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + s(z1) + s(z2)"
ORACLE = "y ~ x1 + x2 + x5 + s(z1) + s(z2)"
CD4 = "sqrt(cd4) ~ (age + smoke + drug + sexp)**2 + s(year) + s(cesd)"
RERUN_LINKS = (
    "These seeds were run twice. After the first run, a random study showed a fault in the "
    "posterior's start, which was mended."
)
SHORT_RUN: dict[str, Any] = {"chains": 1, "draws": 500, "cores": 1, "progress": False}
BY_COLUMNS: dict[str, Any] = {
    "select": "columns",
    "trust_covariance": True,
    "knots": 4,
    "se": "robust",
    "bias_reduction": False,
}
"""The paper's estimator, but with the tuning that is free of units."""
PLAIN_MODEL: dict[str, Any] = {"select": "columns", "knots": None}
PLAIN_POSTERIOR: dict[str, Any] = PLAIN_MODEL | {"trust_covariance": True}
"""A prior scale for each column and 16 knots, with nothing chosen or calibrated by the data."""
_SIX = [f"x{k}" for k in range(1, 7)]
SCENARIOS: dict[str, tuple[dict[str, Any], str]] = {
    "paper": ({}, "The paper's design at n = 100."),
    "weak": ({"signal": 0.1}, "Its coefficients stand 1.6 to 3.3 standard errors from 0."),
    "correlated": (
        {"signal": 0.3, "correlation": 0.9},
        "Neighbours among x1 to x6 correlate by 0.9.",
    ),
    "wrong covariance": (
        {"cluster_size": 5, "bend": "persist", "working": "independence"},
        "Errors, and x1 to x6, correlate by 0.9 within clusters of 5. Analysed as independent.",
    ),
    "random slopes": (
        {"cluster_size": 5, "bend": "fan", "subject_level": _SIX, "slope_sd": 0.3},
        "x1 to x6 are baseline values times time. Analysed as exchangeable.",
    ),
}


def arguments(description: str | None, replicates: int | None = None) -> argparse.Namespace:
    """`--out`, `--checkpoints`, and `--replicates` for the studies that repeat."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=HERE / "results", help="folder for the results")
    parser.add_argument("--checkpoints", type=Path, default=HERE / "checkpoints")
    if replicates is not None:
        parser.add_argument("--replicates", type=int, default=replicates)
        parser.add_argument("--jobs", type=int, default=-1, help="workers; -1 is every core")
    parsed = parser.parse_args()
    for folder in (parsed.out, parsed.checkpoints):
        folder.mkdir(parents=True, exist_ok=True)
    parsed.command = f"python -m {sys.orig_argv[sys.orig_argv.index('-m') + 1]}"
    if replicates is not None and parsed.replicates != replicates:
        parsed.command += f" --replicates {parsed.replicates}"
    return parsed


def logged(
    name: str, options: argparse.Namespace, score: Callable[[int], Any], seeds: Sequence[int]
) -> list[dict[str, Any]]:
    """Each seed's record, which holds its `seed`. Those in the checkpoint are not run again."""
    log = options.checkpoints / f"{name}.jsonl"
    log.touch()
    done = {record["seed"]: record for record in map(json.loads, log.read_text().splitlines())}
    tasks = (delayed(score)(seed) for seed in seeds if seed not in done)
    with log.open("a") as file:
        for record in Parallel(options.jobs, return_as="generator_unordered")(tasks):
            done[record["seed"]] = record
            print(json.dumps(record), file=file, flush=True)
    return [done[seed] for seed in seeds]


def simulated_model(data: pd.DataFrame, covariance: Any, formula: str = SIMULATED) -> ba.APLM:
    return ba.APLM(formula, data, cluster="id", time="time", covariance=covariance)


def fit(
    data: pd.DataFrame, seed: int, working: Any = None, formula: str = SIMULATED, **options: Any
) -> ba.Fit:
    """A method for `run_study`, whose working covariance is by default the sample's."""
    return simulated_model(data, working or data.attrs["working"], formula).fit(**options)


def with_columns(
    data: pd.DataFrame, truth: ba.Truth, new: pd.DataFrame
) -> tuple[pd.DataFrame, ba.Truth]:
    """A Gaussian sample with some covariates replaced, and the response to match."""
    change = (new - data[new.columns]).to_numpy() @ [truth.coefficients[name] for name in new]
    return data.assign(**new, y=data["y"] + change), replace(truth, mean=truth.mean + change)


def scenario(seed: int, name: str) -> tuple[pd.DataFrame, ba.Truth]:
    """A sample of 100 subjects from one of `SCENARIOS`. Its `attrs` name the working covariance."""
    design = dict(SCENARIOS[name][0])
    working, bend = design.pop("working", "exchangeable"), design.pop("bend", None)
    data, truth = ba.datasets.simulate(100, seed, return_truth=True, **design)
    if bend == "fan":
        data, truth = with_columns(data, truth, data[_SIX].mul((data["time"] - 3) / 2**0.5, axis=0))
    elif bend == "persist":
        own = 0.25 * np.random.default_rng([seed, 1]).standard_normal((100, 6))[data["id"] - 1]
        data, truth = with_columns(data, truth, 0.9**0.5 * own + 0.1**0.5 * data[_SIX])
    data.attrs["working"] = working
    return data, truth


def scenarios(names: Iterable[str]) -> str:
    return "\n".join(f"- **{name}.** {SCENARIOS[name][1]}" for name in names)


def counting_warnings() -> warnings.catch_warnings:
    """Collect the package's warnings, so that a study can report how many there were."""
    return warnings.catch_warnings(record=True, action="always", category=ba.APLMWarning)


def printed(table: int) -> pd.DataFrame:
    """A table of Ma, Song and Wang (2013), Bernoulli 19(1), 252-274."""
    return pd.read_csv(HERE / "printed" / f"table{table}.csv")


def with_error(table: pd.DataFrame, name: str, digits: int) -> list[str]:
    """Cells such as `4.69 (0.02)`, from a measure and its Monte Carlo error."""
    pairs = zip(table[name], table[f"{name}_mcse"], strict=True)
    return [
        "" if pd.isna(value) else f"{value:.{digits}f} ({error:.{digits}f})"
        for value, error in pairs
    ]


def measures(table: pd.DataFrame, digits: dict[str, int], *plain: str) -> str:
    """Some measures with their Monte Carlo errors, and then the `plain` columns, as Markdown."""
    cells = {name: with_error(table, name, places) for name, places in digits.items()}
    return markdown(table.assign(**cells)[[*cells, *plain]].reset_index())


def run_study(name: str, options: argparse.Namespace, *arguments: Any, **more: Any) -> ba.Study:
    """`ba.run_study`, with the command line's replicates, workers and checkpoints."""
    settings = {"replicates": options.replicates, "checkpoint": options.checkpoints / name} | more
    return ba.run_study(*arguments, n_jobs=options.jobs, **settings)


def repeat(
    run: Callable[..., dict[str, Any]], cases: Iterable[Any], replicates: int, jobs: int
) -> pd.DataFrame:
    """A row for each `run(case, seed)`. It is for what `ba.run_study` does not score, such as
    p-values and findings."""
    tasks = (delayed(run)(case, seed) for case in cases for seed in range(replicates))
    return pd.DataFrame(Parallel(jobs)(tasks))


def means(rows: pd.DataFrame, digits: int = 1, scale: float = 100) -> str:
    """A table of the columns' means by the first, with Monte Carlo errors; by default per cent."""
    groups = (scale * rows.set_index(rows.columns[0]).astype(float)).groupby(level=0, sort=False)
    both = groups.mean().join(groups.sem().add_suffix("_mcse"))
    return measures(both, dict.fromkeys(rows.columns[1:], digits))


def about(function: Any) -> str:
    """A docstring on one line."""
    return " ".join(function.__doc__.split())


def markdown(table: pd.DataFrame, digits: int = 3) -> str:
    """The columns of a table; its index is left out."""

    def cell(value: Any) -> str:
        if pd.isna(value):
            return ""
        return f"{value:.{digits}f}" if isinstance(value, float) else str(value)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)


def _commit() -> str:
    """A phrase for the checkout's commit, if there is one."""

    def git(*arguments: str) -> str:
        done = subprocess.run(["git", *arguments], cwd=HERE.parent, capture_output=True, text=True)
        return done.stdout.strip()

    if not shutil.which("git") or not (commit := git("rev-parse", "--short", "HEAD")):
        return ""
    changed = ", and changes to it" if git("status", "--porcelain", "bayes_aplm") else ""
    return f" at commit {commit}{changed}"


def publish(options: argparse.Namespace, page: str, title: str, *blocks: str) -> None:
    """Print a result and write it as Markdown, with the code that made it."""
    origin = f"Made by `{options.command}`, with version {ba.__version__}{_commit()}."
    text = "\n\n".join([f"# {title}", origin, *blocks]) + "\n"
    (options.out / f"{page}.md").write_text(text, encoding="utf-8")
    print(text)
