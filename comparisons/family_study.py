"""The posterior against SCAD over repeated samples, for each family with a link."""

from functools import partial
from typing import Any

import pandas as pd

import bayes_aplm as ba
from comparisons import common
from comparisons.posterior_study import KEY, describe

SIGNALS = {"binomial": 0.6, "poisson": 0.25, "negative_binomial": 0.3, "gamma": 0.15}
"""What multiplies the paper's coefficients, so that the weakest is found only some of the time."""


def simulate(seed: int, family: str) -> tuple[pd.DataFrame, ba.Truth]:
    design = {"cluster_size": 5, "covariance": ba.covariance.Exchangeable(1, 0.5)}
    return ba.datasets.simulate(
        100, seed, family=family, signal=SIGNALS[family], return_truth=True, **design
    )


def model(data: pd.DataFrame, family: str, formula: str = common.SIMULATED) -> ba.APLM:
    return ba.APLM(formula, data, cluster="id", time="time", family=family)


def fit(data: pd.DataFrame, seed: int, family: str, formula: str, **options: Any) -> ba.Fit:
    return model(data, family, formula).fit(bias_reduction=family == "binomial", **options)


def sample(data: pd.DataFrame, seed: int, family: str, prior: str) -> ba.Posterior:
    run = {"sampler": "gibbs", "chains": 2, "cores": 1, "progress": False}
    return model(data, family).sample(prior=prior, trust_covariance=False, seed=seed, **run)


def main() -> None:
    options, blocks = common.arguments(__doc__, replicates=100), []
    for seed, (family, signal) in enumerate(SIGNALS.items()):
        whole = partial(fit, family=family, formula=common.SIMULATED)
        methods = {
            "SCAD": whole,
            "horseshoe": partial(sample, family=family, prior="horseshoe"),
            "spike-and-slab": partial(sample, family=family, prior="spike_slab"),
            "oracle": partial(whole, formula=common.ORACLE, penalty=None),
            "full": partial(whole, penalty=None),
        }
        study = ba.run_study(
            partial(simulate, family=family),
            methods,
            options.replicates,
            seed=seed,
            reference="full",
            n_jobs=options.jobs,
            checkpoint=options.checkpoints / f"family-{family}",
        )
        about = f"The coefficients are {3 * signal:g}, {1.5 * signal:g} and {2 * signal:g}."
        blocks += [f"## {family.replace('_', ' ').capitalize()}", about, *describe(study)]
    common.publish(
        options.out / "family_study.md",
        "The posterior against SCAD, under a link",
        "family_study",
        f"The paper's covariates and curves, in {options.replicates} samples of 100 subjects with "
        "five visits and a latent correlation of 0.5. The working covariance is exchangeable. The "
        "posteriors are the calibrated ones, from two Gibbs chains. Binary fits have bias "
        f"reduction. {KEY}",
        *blocks,
    )


if __name__ == "__main__":
    main()
