"""Is a null treatment that whole sites were given rejected too often?"""

from argparse import Namespace
from functools import partial

import pandas as pd

import bayes_aplm as ba
from comparisons import calibration, common

FORMULA = "y ~ arm + x1 + x2 + offset(known)"


def simulate(seed: int, family: str, sites: int) -> tuple[pd.DataFrame, ba.Truth]:
    """Five subjects in each site, with three visits each. Half of the sites are treated. The site's
    intercept has a standard deviation of 0.6, beside exchangeable errors of variance 1."""
    options = {"covariance": ba.covariance.Exchangeable(1, 0.5), "n_sites": sites, "site_sd": 0.6}
    data, truth = ba.datasets.simulate(
        5 * sites, seed, beta=[1.5, 0], family=family, return_truth=True, **options
    )
    known = sum(curve(data[name]) for name, curve in truth.curves.items())
    data = data.assign(arm=data["site"] % 2, known=known)
    data.attrs["family"] = family
    return data, ba.Truth({"arm": 0.0})


def effect(data: pd.DataFrame, seed: int, outer: str | None, sample: bool = False) -> pd.DataFrame:
    family = data.attrs["family"]
    model = ba.APLM(FORMULA, data, cluster="id", time="time", family=family, nested_in=outer)
    if sample:
        return model.sample(keep="arm", seed=seed, tune=200, **common.SHORT_RUN).effects("arm")
    return model.fit(keep="arm").effects("arm")


METHODS = {
    "fit, ignoring the sites": partial(effect, outer=None),
    "fit": partial(effect, outer="site"),
    "posterior": partial(effect, outer="site", sample=True),
}


def coverage(options: Namespace) -> None:
    conditions = {"family": ["gaussian", "binomial"], "sites": [12, 30, 100]}
    table = common.run_study("sites", options, simulate, METHODS, conditions=conditions).by_term
    common.publish(
        options,
        "sites",
        "A null treatment given to whole sites",
        f"`{FORMULA}`, where the offset holds the simulated curves. The options are those of "
        f"`analyse`, with the exchangeable covariance. {common.about(simulate)} "
        f"The table has the share of {options.replicates} runs in which the 95% interval holds 0, "
        "with Monte Carlo errors.",
        common.measures(table.droplevel("term"), {"coverage": 3}),
        "[Simulation-based calibration](site_calibration.md) checks the sampler on a nested model.",
    )


def main() -> None:
    coverage(options := common.arguments(__doc__, replicates=200))
    cases = (calibration.Case("spike_slab", "exchangeable", sampler="gibbs", sites=5),)
    calibration.report(cases, "site_calibration", f"The model is `{calibration.PLAIN}`.", options)


if __name__ == "__main__":
    main()
