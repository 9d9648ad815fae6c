"""How often an absent, a linear and a non-linear smooth are classed rightly."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import bayes_aplm as ba
from comparisons import common

FORMULA = f"{common.SIMULATED} + s(z3)"


def simulate(seed: int) -> tuple[pd.DataFrame, ba.Truth]:
    """The paper's design at n = 200, with η₂(z) = z − ½ and a third smooth that has no effect."""
    data, truth = ba.datasets.simulate(200, seed, return_truth=True)
    data["y"] += data["z2"] - 0.5 - truth.curves["z2"](data["z2"])
    data["z3"] = np.random.default_rng([seed, 1]).uniform(size=len(data))
    curves = {"z1": truth.curves["z1"], "z2": np.positive, "z3": np.zeros_like}
    return data, replace(truth, curves=curves, mean=None)


def sample(data: pd.DataFrame, seed: int) -> ba.Posterior:
    model = common.simulated_model(data, "exchangeable", FORMULA)
    return model.sample(trust_covariance=True, knots=None, seed=seed, **common.SHORT_RUN)


def main() -> None:
    options = common.arguments(__doc__, replicates=100)
    fit = partial(common.fit, working="exchangeable", formula=FORMULA, knots=4)
    methods = {"SCAD": partial(fit, trust_covariance=True), "SCAD, calibrated": fit}
    study = common.run_study("classes", options, simulate, methods | {"spike-and-slab": sample})
    common.publish(
        options,
        "smooth_classes",
        "Classing the smooths",
        f"{simulate.__doc__} Each method selects whole terms. The table has the share of the three "
        f"smooths that are classed rightly in {options.replicates} replicates, with its Monte "
        "Carlo error. The posterior has one chain of 500 draws.",
        common.measures(study.performance, {"classed": 3}),
    )


if __name__ == "__main__":
    main()
