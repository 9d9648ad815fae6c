"""Tables 1 and 2 of the paper, beside the printed values."""

from argparse import Namespace
from functools import partial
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
    "ORACLE": {"tuning": "paper", "penalty": None, "formula": common.ORACLE},
    "SCAD unit-free": common.BY_COLUMNS,
    "HARD unit-free": common.BY_COLUMNS | {"penalty": "hard"},
    "full": {"tuning": "paper", "penalty": None},
}
PRINTED_REPLICATES = 100
KEYS = ["n", "covariance", "penalty"]
SPREADS = {"sd": "SD", "sd_median": "SD_m", "sd_mad": "SD_mad"}
NAMES = {"method": "penalty", "term": "coefficient"}
NAMES |= {ours + end: theirs + end for ours, theirs in SPREADS.items() for end in ("", "_mcse")}


def generate(seed: int, n: int, covariance: str) -> tuple[pd.DataFrame, ba.Truth]:
    data, truth = ba.datasets.simulate(n, seed, return_truth=True)
    data.attrs["working"] = WORKING[covariance]
    return data, truth


def run(options: Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both tables. Each size has a seed of its own."""
    methods = {name: partial(common.fit, **settings) for name, settings in METHODS.items()}
    study = partial(common.run_study, "paper", options, generate, methods, reference="full")
    studies = [study(seed=n, conditions={"n": [n], "covariance": list(WORKING)}) for n in SIZES]
    first = pd.concat(own.performance for own in studies).filter(regex="^(?!seconds)")
    second = pd.concat(own.by_term.query("truth != 0") for own in studies)
    return tuple(
        table.drop("full", level="method").reset_index().rename(columns=NAMES)
        for table in (first, second)
    )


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
        options,
        "paper_simulation",
        "Tables 1 and 2 of Ma, Song and Wang (2013)",
        f"{options.replicates:,} replicates, with Monte Carlo errors in parentheses. SCAD and "
        "HARD use "
        '`tuning="paper"`. The rows marked unit-free differ in that tuning, and their errors and '
        "intervals are the full model's. "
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
