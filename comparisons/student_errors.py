"""With heavy-tailed errors, do a Student likelihood's intervals cover, and are they narrower?"""

from functools import cache
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import bayes_aplm as ba
from comparisons import common

SCALE = {"response_scale": (0.0, 4.0)}
"""With fixed priors and covariates, one compiled model serves every sample."""
DATA, TRUTH = ba.datasets.simulate(60, 0, cluster_size=4, return_truth=True)
SUBJECT = DATA["id"].factorize()[0]


def generate(seed: int) -> tuple[pd.DataFrame, ba.Truth]:
    rng = np.random.default_rng(seed)
    errors = 0.7 * rng.normal(size=60)[SUBJECT] + rng.standard_t(3, len(DATA))
    return DATA.assign(y=TRUTH.mean + errors), TRUTH


@cache
def compiled() -> tuple[pm.Model, Any]:
    """The example of docs/own_methods.md."""
    model = common.simulated_model(DATA, "exchangeable")
    with model.to_pymc("normal", likelihood=False, **SCALE, **common.PLAIN_MODEL) as robust:
        between, within = pm.HalfNormal("between", 2), pm.HalfNormal("within", 2)
        level = between * pm.Normal("level", shape=60)
        law = {"nu": pm.Gamma("nu", 2, 0.1), "mu": robust["mu"] + level[SUBJECT], "sigma": within}
        pm.StudentT("y", **law, observed=pm.Data("response", DATA["y"].to_numpy()))
    return robust, nutpie.compile_pymc_model(robust)


def student(data: pd.DataFrame, seed: int) -> ba.Posterior:
    robust, sampler = compiled()
    robust.set_data("response", data["y"].to_numpy())
    run = {"chains": 1, "draws": 500, "tune": 300, "seed": seed, "progress_bar": False}
    return ba.from_pymc(
        robust, nutpie.sample(sampler.with_data(response=data["y"].to_numpy()), **run)
    )


def normal(data: pd.DataFrame, seed: int) -> ba.Posterior:
    model = common.simulated_model(data, "exchangeable")
    options = SCALE | common.PLAIN_POSTERIOR | common.SHORT_RUN
    return model.sample(prior="normal", seed=seed, **options)


def main() -> None:
    options = common.arguments(__doc__, replicates=100)
    methods, kept = {"Student": student, "normal": normal}, options.checkpoints / "student_errors"
    rows = ba.run_study(generate, methods, options.replicates, n_jobs=1, checkpoint=kept).results
    rows["coverage"] = rows["truth"].between(rows["lower"], rows["upper"])
    rows["width"] = rows["upper"] - rows["lower"]
    rows["squared error"] = (rows["estimate"] - rows["truth"]) ** 2
    means = rows.groupby(["method", "replicate"])[["coverage", "width", "squared error"]].mean()
    common.publish(
        options,
        "student_errors",
        "A Student likelihood from outside",
        f"{options.replicates} samples of 60 subjects with 4 visits, with fixed covariates. The "
        "errors are a normal level for each subject (SD 0.7) plus Student's t with 3 degrees of "
        "freedom. The figures average the 95% intervals of all eight slopes. Monte Carlo errors "
        "are in parentheses.",
        common.means(means.droplevel("replicate").reset_index(), 3, 1),
    )


if __name__ == "__main__":
    main()
