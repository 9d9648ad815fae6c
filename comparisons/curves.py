"""Do the curves follow the data? Both engines beside mgcv, which needs Rscript."""

import os
import subprocess
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayes_aplm as ba
from comparisons import common

SHAPES = {
    "line": lambda z: 2 * z,
    "sine": lambda z: np.sin(2 * np.pi * z),
    "early peak": lambda z: 2 * np.exp(-(((z - 0.12) / 0.05) ** 2)),
    "step": lambda z: np.tanh(40 * (z - 0.45)),
    "skewed column": np.log,
}


def simulate(shape: str, seed: int) -> pd.DataFrame:
    """80 subjects with 6 rows each. Their levels and the noise have standard deviations 1 and 0.7.
    z is uniform, or log-normal for the skewed column."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(80), 6)
    z = rng.lognormal(size=480) if shape == "skewed column" else rng.random(480)
    curve = SHAPES[shape](z) - SHAPES[shape](z).mean()
    y = curve + rng.standard_normal(80)[ids] + rng.normal(0, 0.7, 480)
    return pd.DataFrame({"seed": seed, "id": ids, "z": z, "y": y, "truth": curve})


def scores(truth: Any, estimate: Any, lower: Any, upper: Any) -> dict[str, float]:
    return {
        "square": np.mean((estimate - truth) ** 2),
        "covers": np.mean((lower <= truth) & (truth <= upper)),
    }


def ours(shape: str, seed: int) -> list[dict[str, Any]]:
    data = simulate(shape, seed)
    with common.counting_warnings():
        model = ba.APLM("y ~ s(z)", data, cluster="id")
        run = common.SHORT_RUN | {"draws": 1_000}
        results = {
            "fit, four knots": model.fit(knots=4, progress=False),
            "fit": model.fit(progress=False),
            "posterior": model.sample(seed=seed, **run),
        }
        bands = {name: result.smooth("z", data["z"]) for name, result in results.items()}
    return [
        {"shape": shape, "method": name}
        | scores(data["truth"], band["estimate"], band["lower"], band["upper"])
        | {"warns": any("does not fit the curve" in note for note in results[name].notes)}
        for name, band in bands.items()
    ]


def mgcv(shape: str, options: Namespace) -> list[dict[str, Any]]:
    """Of the basis size with the less error over all the replicates."""
    file = options.checkpoints / f"mgcv, {shape}, {options.replicates}.csv"
    if not file.exists():
        given = file.with_suffix(".in")
        pd.concat(simulate(shape, seed) for seed in range(options.replicates)).to_csv(given)
        subprocess.run(
            ["Rscript", common.HERE / "curves.R", given, file],
            check=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    rows = pd.read_csv(file)
    k = min((10, 20), key=lambda k: ((rows[f"estimate{k}"] - rows["truth"]) ** 2).mean())
    rows = rows.assign(estimate=rows[f"estimate{k}"], half=1.96 * rows[f"se{k}"])
    return [
        {"shape": shape, "method": "mgcv"}
        | scores(
            own["truth"], own["estimate"], own.eval("estimate - half"), own.eval("estimate + half")
        )
        for _, own in rows.groupby("seed")
    ]


def on_the_papers_design(seed: int) -> dict[str, bool]:
    """x3 and the curve in u, which is drawn like z1 and has no effect, are true nulls."""
    data = ba.datasets.simulate(100, seed)
    with common.counting_warnings():
        fit = common.simulated_model(data, "exchangeable").fit(progress=False)
        data["u"] = np.random.default_rng(seed).permutation(data["z1"])
        model = common.simulated_model(data, "exchangeable", f"{common.SIMULATED} + s(u)")
        p = model.fit(progress=False).tests()["p_value"]
    kept = {"both bases stay": fit.summary().count("keeps its default basis") == 2}
    return kept | {
        f"{term} is rejected": p[term] < 0.05 for term in ("x3", "s(u)", "s(u) non-linear")
    }


def main() -> None:
    options = common.arguments(__doc__, replicates=100)
    pool, n = Parallel(options.jobs), options.replicates
    runs = pool(delayed(mgcv)(shape, options) for shape in SHAPES)
    runs += pool(delayed(ours)(shape, seed) for shape in SHAPES for seed in range(n))
    groups = pd.DataFrame([row for run in runs for row in run]).groupby(
        ["shape", "method"], sort=False
    )
    table = np.sqrt(groups["square"].mean()).to_frame("error")
    table["over mgcv's"] = table["error"].div(table["error"].xs("mgcv", level=1), level=0)
    table["covers"], table["covers_mcse"] = groups["covers"].mean(), groups["covers"].sem()
    table["warns of misfit"] = groups["warns"].mean()
    paper = pd.DataFrame(pool(delayed(on_the_papers_design)(seed) for seed in range(5 * n)))
    common.publish(
        options,
        "curves",
        "Curves beside mgcv",
        f"{common.about(simulate)} There are {n} runs. `error` is the root mean "
        "squared error of the centred curve over the rows, and `covers` the share of the rows "
        "where the pointwise 95% band holds it, with its Monte Carlo error. Both engines have the "
        "options of `analyse` and the exchangeable covariance. mgcv is `gam` by REML with a "
        "subject effect, at the better of k = 10 and k = 20.",
        common.measures(
            table.loc[list(SHAPES)], {"covers": 3}, "error", "over mgcv's", "warns of misfit"
        ),
        "## The paper's design",
        f"Shares of {5 * n} runs with 100 clusters. {on_the_papers_design.__doc__}",
        common.markdown(paper.mean().to_frame().T),
    )


if __name__ == "__main__":
    main()
