"""What the studies share: their folders, the paper's formulas, and Markdown output."""

import argparse
import json
import shutil
import subprocess
import warnings
from collections.abc import Callable, Sequence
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
SHORT_RUN: dict[str, Any] = {"chains": 1, "draws": 500, "cores": 1, "progress": False}
DOUBT = "times the model-based ones"


def arguments(description: str | None, replicates: int | None = None) -> argparse.Namespace:
    """`--out`, `--checkpoints`, and `--replicates` for the studies that repeat."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=HERE / "results", help="folder for the results")
    if replicates is not None:
        parser.add_argument("--replicates", type=int, default=replicates)
        parser.add_argument("--checkpoints", type=Path, default=HERE / "checkpoints")
        parser.add_argument("--jobs", type=int, default=-1, help="workers; -1 is every core")
    parsed = parser.parse_args()
    parsed.out.mkdir(parents=True, exist_ok=True)
    return parsed


def logged(
    score: Callable[[int], dict[str, Any]], seeds: Sequence[int], log: Path, jobs: int
) -> list[dict[str, Any]]:
    """Each seed's record, which holds its `seed`. Those that are in the `log` are not run again."""
    log.parent.mkdir(parents=True, exist_ok=True)
    log.touch()
    done = {record["seed"]: record for record in map(json.loads, log.read_text().splitlines())}
    tasks = (delayed(score)(seed) for seed in seeds if seed not in done)
    with log.open("a") as file:
        for record in Parallel(jobs, return_as="generator_unordered")(tasks):
            done[record["seed"]] = record
            print(json.dumps(record), file=file, flush=True)
    return [done[seed] for seed in seeds]


def simulated_model(data: pd.DataFrame, covariance: Any, formula: str = SIMULATED) -> ba.APLM:
    return ba.APLM(formula, data, cluster="id", time="time", covariance=covariance)


def fit(
    data: pd.DataFrame, seed: int, working: str, formula: str = SIMULATED, **options: Any
) -> ba.Fit:
    """A method for `run_study`, once the working covariance is bound."""
    return simulated_model(data, working, formula).fit(**options)


def fanning(seed: int, clusters: int = 100) -> tuple[pd.DataFrame, ba.Truth]:
    """Clusters of 5 with random slopes (SD 0.3). x1 to x6 are baseline values times time."""
    names = [f"x{k}" for k in range(1, 7)]
    data, truth = ba.datasets.simulate(
        clusters, seed, cluster_size=5, subject_level=names, slope_sd=0.3, return_truth=True
    )
    new = data[names].mul((data["time"] - 3) / np.sqrt(2), axis=0)
    change = (new - data[names]).to_numpy() @ [truth.coefficients[name] for name in names]
    data[names], data["y"] = new, data["y"] + change
    return data, replace(truth, mean=truth.mean + change)


def doubts_covariance(result: ba.Fit | ba.Posterior) -> bool:
    return any(DOUBT in note for note in result.notes)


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


def publish(path: Path, title: str, command: str, *blocks: str) -> None:
    """Print a result and write it as Markdown, with the code that made it."""
    origin = f"Made by `python -m comparisons.{command}`, with version {ba.__version__}{_commit()}."
    text = "\n\n".join([f"# {title}", origin, *blocks]) + "\n"
    path.write_text(text, encoding="utf-8")
    print(text)
