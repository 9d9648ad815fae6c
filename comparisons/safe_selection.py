"""What whole terms and calibration cost under the right covariance, and gain under a wrong one."""

from functools import partial
from typing import Any

import bayes_aplm as ba
from comparisons import common

NAMES = "paper", "weak", "wrong covariance", "random slopes"


def sample(data: Any, seed: int, **options: Any) -> ba.Posterior:
    model = common.simulated_model(data, data.attrs["working"])
    return model.sample(seed=seed, **common.SHORT_RUN, **options)


METHODS = {
    "SCAD, as in the paper": partial(common.fit, tuning="paper"),
    "SCAD, the defaults": common.fit,
    "spike-and-slab, trusting": partial(sample, **common.PLAIN_POSTERIOR),
    "spike-and-slab, the defaults": sample,
}


def main() -> None:
    options = common.arguments(__doc__, replicates=100)
    study = common.run_study("safe", options, common.scenario, METHODS, conditions={"name": NAMES})
    common.publish(
        options,
        "safe_selection",
        "Whole terms and calibration, in simulation",
        f"{options.replicates} replicates. The defaults select whole terms, and are calibrated. "
        "The covariance is the scenario's. C counts the 5 zeros found and I the 3 signals lost. "
        "Coverage and width are for the signals' 95% intervals. Monte Carlo errors are in "
        "parentheses. Each posterior has one chain of 500 draws, by the Gibbs sampler.",
        common.scenarios(NAMES),
        common.measures(study.performance, {"C": 2, "I": 2, "coverage": 3, "width": 3}),
    )


if __name__ == "__main__":
    main()
