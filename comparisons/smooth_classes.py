"""How often an absent, a linear and a non-linear smooth are classed rightly."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayes_aplm as ba
from comparisons import common

CLASSES = {"z1": "nonlinear", "z2": "linear", "z3": "absent"}


def classes(seed: int) -> pd.DataFrame:
    """The paper's design at n = 200, with η₂(z) = z − ½ and a third smooth that has no effect."""
    data, truth = ba.datasets.simulate(200, seed, return_truth=True)
    data["y"] += data["z2"] - 0.5 - truth.curves["z2"](data["z2"])
    data["z3"] = np.random.default_rng([seed, 1]).uniform(size=len(data))
    with common.counting_warnings():
        model = common.simulated_model(data, "exchangeable", f"{common.SIMULATED} + s(z3)")
        posterior = model.sample(prior="spike_slab", seed=seed, **common.SHORT_RUN)
        results = {
            "spike-and-slab": posterior,
            "SCAD, whole terms": model.fit(select="terms"),
            "SCAD, whole terms, calibrated": model.fit(select="terms", trust_covariance=False),
        }
    return pd.concat({name: result.smooths for name, result in results.items()}, names=["method"])


def main() -> None:
    options = common.arguments(__doc__, replicates=100)
    tasks = (delayed(classes)(r) for r in range(options.replicates))
    found = pd.concat(Parallel(options.jobs)(tasks)).reset_index()
    found["truth"] = found["smooth"].map(CLASSES)
    groups = (1.0 * (found["class"] == found["truth"])).groupby([found["method"], found["truth"]])
    shares = pd.DataFrame({"right": groups.mean(), "right_mcse": groups.sem()})
    table = pd.Series(common.with_error(shares, "right", 2), shares.index).unstack()
    common.publish(
        options.out / "smooth_classes.md",
        "Classing the smooths",
        "smooth_classes",
        f"{classes.__doc__} The table has the share of {options.replicates} replicates in which a "
        "smooth of each true class is classed rightly, with its Monte Carlo error. The posterior "
        "has one chain of 500 draws.",
        common.markdown(table.reset_index()),
    )


if __name__ == "__main__":
    main()
