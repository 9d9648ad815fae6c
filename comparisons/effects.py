"""Do a fit's effects cover, and do its tests hold their level, whatever was selected?"""

from functools import partial
from itertools import product
from typing import Any

import numpy as np

import bayes_aplm as ba
from comparisons import common

METHODS = {
    "effects, corrected": partial(common.fit, tuning="paper", se="corrected"),
    "effects, robust": partial(common.fit, tuning="paper"),
    "SCAD's own, robust": partial(common.fit, tuning="paper"),
}
NULLS = {
    "site": "a factor",
    "s(z3) non-linear": "non-linearity, even",
    "s(z2) non-linear": "non-linearity, skewed",
}
NULL_DESIGN = (
    "Clusters of 6 with correlation 0.5. The factor has four levels, is constant in a subject and "
    "has no effect. Two smooths are straight lines. One has a uniform column. The other has the "
    "paper's skewed z₂, whose upper knots rest on a few subjects."
)


def rejected(case: tuple[int, str], seed: int) -> dict[str, Any]:
    clusters, se = case
    design = {"factors": {"site": [0] * 4}, "subject_level": "site", "cluster_size": 6}
    errors = ba.covariance.Exchangeable(1, 0.5)
    data, truth = ba.datasets.simulate(
        clusters, seed, covariance=errors, return_truth=True, **design
    )
    data["site"] = np.array(list("abcd"))[data["id"] % 4]
    data["z3"] = np.random.default_rng([seed, 1]).uniform(size=len(data))
    data["y"] += data["z3"] + data["z2"] - truth.curves["z2"](data["z2"])
    with common.counting_warnings():
        model = common.simulated_model(
            data, "exchangeable", "y ~ x1 + x2 + x5 + site + s(z1) + s(z2) + s(z3)"
        )
        p = model.fit(penalty=None, se=se, knots=4).tests()["p_value"]
    found = {label: p[term] < 0.05 for term, label in NULLS.items()}
    return {"clusters, and se": f"{clusters}, {se}"} | found


def main() -> None:
    options = common.arguments(__doc__, replicates=400)
    n, cases = options.replicates, product((100, 20), ("corrected", "robust"))
    design = {"conditions": {"name": list(common.SCENARIOS)}, "effects": list(METHODS)[:2]}
    study = common.run_study("effects", options, common.scenario, METHODS, **design)
    common.publish(
        options,
        "effects",
        "Effects and tests after selection",
        "## Coverage of 95% intervals",
        f"{n} replicates of each scenario, for the three signals. Each fit is the paper's, and its "
        "`effects` come from the full model. A term that SCAD drops has no interval of its own, "
        "which is a miss. Monte Carlo errors are in parentheses.",
        common.scenarios(common.SCENARIOS),
        common.measures(study.performance, {"coverage": 3, "width": 3}),
        "## Rejections of a true null at 5%",
        f"{NULL_DESIGN} {4 * n} replicates. A test that has no p-value counts as no rejection.",
        common.means(common.repeat(rejected, cases, 4 * n, options.jobs), 3, 1),
    )


if __name__ == "__main__":
    main()
