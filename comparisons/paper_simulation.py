"""Tables 1 and 2 of the paper, beside the printed values."""

from argparse import Namespace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import bayes_aplm as ba
from comparisons import common

SIZES = (100, 200, 400)
WORKING = {"EX": "exchangeable", "AR1": "ar1", "WI": "independence"}
METHODS: dict[str, dict[str, Any]] = {
    "SCAD": {"tuning": "paper"},
    "HARD": {"tuning": "paper", "penalty": "hard"},
    "ORACLE": {"penalty": None, "formula": common.ORACLE},
    "SCAD default": {},
    "HARD default": {"penalty": "hard"},
    "full": {"penalty": None},
}
PRINTED_REPLICATES = 100
KEYS = ["n", "covariance", "penalty"]


def generate(n: int, seed: int) -> tuple[pd.DataFrame, ba.Truth]:
    return ba.datasets.simulate(n, seed, return_truth=True)


def robust_sd(values: np.ndarray) -> np.ndarray:
    """The paper's measure of spread: the median absolute deviation over 0.6745, by row."""
    return np.nanmedian(np.abs(values - np.nanmedian(values, axis=1)[:, None]), axis=1) / 0.6745


def spreads(rows: pd.DataFrame) -> dict[str, float]:
    """Table 2's entries for one coefficient, with bootstrap Monte Carlo errors."""
    picks = np.random.default_rng(0).integers(len(rows), size=(201, len(rows)))
    picks[0] = np.arange(len(rows))
    estimates, errors = rows["estimate"].to_numpy()[picks], rows["se"].to_numpy()[picks]
    found = {
        "SD": robust_sd(estimates),
        "SD_m": np.nanmedian(errors, axis=1),
        "SD_mad": robust_sd(errors),
    }
    covered = ((rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])).astype(float)
    out = {"coverage": covered.mean(), "coverage_mcse": covered.sem()}
    for name, values in found.items():
        out |= {name: values[0], f"{name}_mcse": values[1:].std()}
    return out


def run(options: Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    first, second = [], []
    for n, (label, working) in product(SIZES, WORKING.items()):
        study = ba.run_study(
            partial(generate, n),
            {
                name: partial(common.fit, working=working, **settings)
                for name, settings in METHODS.items()
            },
            options.replicates,
            seed=n,
            reference="full",
            n_jobs=options.jobs,
            checkpoint=options.checkpoints / f"paper-{n}-{label}",
        )
        first.append(
            study.performance.drop("full")
            .rename_axis("penalty")
            .reset_index()
            .assign(n=n, covariance=label)
        )
        for (name, term), rows in study.results.query("truth != 0 and method != 'full'").groupby(
            ["method", "term"], sort=False
        ):
            second.append(
                {"n": n, "covariance": label, "penalty": name, "coefficient": term} | spreads(rows)
            )
    return pd.concat(first), pd.DataFrame(second)


def beside(ours: pd.DataFrame, table: int, keys: list[str]) -> pd.DataFrame:
    joined = ours.merge(common.printed(table), "left", keys, suffixes=("", "_printed"))
    return joined[keys + [name for name in joined if name not in keys]]


def display(
    table: pd.DataFrame, keys: list[str], digits: dict[str, int], replicates: int
) -> tuple[pd.DataFrame, int, int]:
    """Ours beside the printed value, which is bold if over 3 joint Monte Carlo errors away."""
    shown, differing, total = table[keys].copy(), 0, 0
    for name, places in digits.items():
        shown[name] = common.with_error(table, name, places)
        if (column := f"{name}_printed") in table:
            joint = table[f"{name}_mcse"] * np.sqrt(1 + replicates / PRINTED_REPLICATES)
            far = (table[name] - table[column]).abs() > 3 * joint + 1e-12
            cells = table[column].map(f"{{:.{places}f}}".format, na_action="ignore")
            shown[f"printed {name}"] = (
                cells.mask(far, "**" + cells[far] + "**") if far.any() else cells
            )
            differing, total = differing + int(far.sum()), total + int(cells.notna().sum())
    return shown, differing, total


def main() -> None:
    options = common.arguments(__doc__, replicates=1_000)
    first, second = run(options)
    terms = [*KEYS, "coefficient"]
    first, second = beside(first, 1, KEYS), beside(second, 2, terms)
    first.to_csv(options.out / "table1.csv", index=False, float_format="%.5g")
    second.to_csv(options.out / "table2.csv", index=False, float_format="%.5g")
    one = display(
        first, KEYS, {"C": 2, "I": 3, "RMSE": 4, "MRME": 1, "MRME_linear": 1}, options.replicates
    )
    two = display(
        second, terms, {"SD": 4, "SD_m": 4, "SD_mad": 4, "coverage": 3}, options.replicates
    )
    common.publish(
        options.out / "paper_simulation.md",
        "Tables 1 and 2 of Ma, Song and Wang (2013)",
        "paper_simulation",
        f"{options.replicates:,} replicates, with Monte Carlo errors in parentheses. SCAD and "
        "HARD use "
        '`tuning="paper"`; the rows marked default use the unit-free tuning. '
        f"{first['failed'].sum()} fits failed and {first['warned'].sum()} gave a warning.",
        "A printed value is **bold** when it differs from ours by more than 3 joint Monte Carlo "
        f"errors, allowing for the paper's {PRINTED_REPLICATES} replicates: {one[1]} of {one[2]} "
        f"cells in Table 1, and {two[1]} of {two[2]} in Table 2.",
        "## Table 1",
        "MRME is for the whole mean function and MRME_linear for its linear part, both in per "
        "cent of the unpenalised fit's model error.",
        common.markdown(one[0]),
        "## Table 2",
        "SD is the robust spread of the estimates, SD_m the median sandwich error, and SD_mad "
        "the robust spread of those errors. Coverage is that of the robust 95% interval.",
        common.markdown(two[0]),
    )


if __name__ == "__main__":
    main()
