"""What whole terms and calibration cost under the right covariance, and gain under a wrong one."""

from functools import partial
from typing import Any

import bayes_aplm as ba
from comparisons import common

NAMES = "paper", "weak", "wrong covariance", "random slopes"


def sample(data: Any, seed: int, **options: Any) -> ba.Posterior:
    model = common.simulated_model(data, data.attrs["working"])
    return model.sample(seed=seed, **common.SHORT_GIBBS, **options)


METHODS = {
    "SCAD, the defaults": common.fit,
    "SCAD, both options": partial(common.fit, **common.SAFE),
    "spike-and-slab, trusting": sample,
    "spike-and-slab, both options": partial(sample, **common.SAFE),
}


def main() -> None:
    options = common.arguments(__doc__, replicates=100)
    study = common.run_study("safe", options, common.scenario, METHODS, conditions={"name": NAMES})
    common.publish(
        options,
        "safe_selection",
        "Whole terms and calibration, in simulation",
        f'{options.replicates} replicates. Both options are `select="terms"` and '
        "`trust_covariance=False`. C counts the 5 zeros found and I the 3 signals lost. Coverage "
        "and width are for the signals' 95% intervals. Monte Carlo errors are in parentheses. Each "
        "posterior has one chain of 500 draws, by the Gibbs sampler.",
        common.scenarios(NAMES),
        common.measures(study.performance, {"C": 2, "I": 2, "coverage": 3, "width": 3}),
    )


if __name__ == "__main__":
    main()
