"""Whether the intervals of a fit's `coefficients()` cover weak, clear and null terms."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, special

import bayes_aplm as ba
from comparisons import common

KINDS = ("clear", "weak", "null")
SIZES = {"gaussian": (1.0, 0.15, 0.0), "binomial": (0.8, 0.2, 0.0)}
WATCHED = [f"x{k}" for k in range(12)]
CASES = [
    ("gaussian", 100, 12),
    ("gaussian", 25, 12),
    ("binomial", 150, 12),
    ("gaussian", 100, 250),
    ("gaussian", 100, 600),
    ("binomial", 150, 250),
]


def simulate(family: str, subjects: int, candidates: int, seed: int) -> pd.DataFrame:
    """Each subject has four visits, a level and a slope of their own, and one curve. Neighbouring
    candidates correlate by 0.5, and half of each one's variance lies between the subjects. The
    first twelve are clear, weak and null in turn, and any others are null."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(subjects), 4)
    time, rows = np.tile(np.arange(4.0), subjects), len(ids)
    x = rng.normal(size=(subjects, candidates))[ids] + rng.normal(size=(rows, candidates))
    x = signal.lfilter([0.75**0.5], [1, -0.5], x / 2**0.5)
    z, own = rng.random(rows), rng.normal(size=(2, subjects))[:, ids]
    mean = x[:, :12] @ np.tile(SIZES[family], 4)
    mean += np.sin(2 * np.pi * z) / 2
    slope = 0.4 * (time - 1.5)
    errors = 0.7 * own[0] + slope * own[1] + rng.normal(size=rows)
    y = mean + errors
    if family == "binomial":
        y = 1 * (special.ndtr(errors / np.sqrt(1.49 + slope**2)) < special.expit(mean))
    table = pd.DataFrame(x, columns=[f"x{k}" for k in range(candidates)])
    return table.assign(id=ids, time=time, z=z, y=y)


def covered(case: tuple[str, int, int], seed: int) -> dict[str, Any]:
    family, subjects, candidates = case
    with common.counting_warnings():
        roles = {"cluster": "id", "time": "time", "family": family, "progress": False}
        model = ba.APLM("y ~ . + s(z)", simulate(*case, seed), **roles)
        table = model.fit(progress=False).coefficients().loc[WATCHED]
    truth = np.tile(SIZES[family], 4)
    covers = ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()
    found = dict(zip(KINDS, covers.reshape(4, 3).mean(axis=0), strict=True))
    name = f"{family}, {subjects} subjects, {candidates} candidates"
    return {"design": name, **found, "weak terms selected": table["selected"][1::3].mean()}


def main() -> None:
    options = common.arguments(__doc__, replicates=200)
    common.publish(
        options,
        "coefficients",
        "The intervals of a fit's coefficients",
        f"`fit().coefficients()` with no options, in {options.replicates} runs of each design. "
        f"{common.about(simulate)} The table has the per cent of the 95% intervals that cover the "
        "first twelve, with Monte Carlo errors. With 250 candidates or more, the intervals come "
        "from double selection.",
        common.means(common.repeat(covered, CASES, options.replicates, options.jobs)),
    )


if __name__ == "__main__":
    main()
