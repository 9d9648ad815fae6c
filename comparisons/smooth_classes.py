"""How often spike-and-slab classes an absent, a linear and a non-linear smooth rightly."""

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
    with common.counting_warnings() as warned:
        model = common.simulated_model(data, "exchangeable", f"{common.SIMULATED} + s(z3)")
        posterior = model.sample(prior="spike_slab", chains=2, seed=seed, progress=False, cores=1)
    return posterior.smooths.assign(warned=bool(warned))


def main() -> None:
    options = common.arguments(__doc__, replicates=100)
    found = pd.concat(
        Parallel(options.jobs)(delayed(classes)(r) for r in range(options.replicates))
    )
    found["right"] = (found["class"] == found.index.map(CLASSES)).astype(float)
    table = found.groupby("smooth")[["right", "absent", "linear", "nonlinear", "edf"]].mean()
    table["right"] = common.with_error(
        table.assign(right_mcse=found.groupby("smooth")["right"].sem()), "right", 2
    )
    table.insert(0, "truth", table.index.map(CLASSES))
    common.publish(
        options.out / "smooth_classes.md",
        "Classing the smooths",
        "smooth_classes",
        f"{classes.__doc__} {options.replicates} replicates of 2 chains, of which "
        f"{found.loc['z1', 'warned'].sum()} gave a warning. `right` is the share classed rightly, "
        "with its Monte Carlo error; the other columns are means of the posterior probabilities "
        "and degrees of freedom.",
        common.markdown(table.reset_index(), 2),
    )


if __name__ == "__main__":
    main()
