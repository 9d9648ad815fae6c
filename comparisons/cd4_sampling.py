"""The sampler's health on CD4 with default settings, for every prior and serial covariance."""

from itertools import product
from typing import Any

import pandas as pd

import bayes_aplm as ba
from comparisons import common

PRIORS = ("horseshoe", "spike_slab", "lasso", "normal")
COVARIANCES = ("exchangeable", "ar1", "car1", "rsm")


def health(data: pd.DataFrame, prior: str, covariance: str) -> dict[str, Any]:
    model = ba.APLM(common.CD4, data, cluster="id", time="year", covariance=covariance)
    posterior = model.sample(prior=prior, seed=1, progress=False)
    return {
        "prior": prior,
        "covariance": covariance,
        "divergences": posterior.divergences,
        "largest R-hat": posterior.diagnostics["r_hat"].max(),
        "least ESS": round(posterior.diagnostics["ess"].min()),
        "least ESS of a term": round(posterior.coefficients()["ess"].min()),
        "selected": ", ".join(posterior.selected),
    }


def main() -> None:
    options, data = common.arguments(__doc__), ba.datasets.load_cd4()
    table = pd.DataFrame([health(data, *case) for case in product(PRIORS, COVARIANCES)])
    about = "Default settings and seed 1. R-hat and ESS cover the terms, covariance and curves."
    common.publish(
        options.out / "cd4_sampling.md",
        "Sampling CD4",
        "cd4_sampling",
        about,
        common.markdown(table),
    )


if __name__ == "__main__":
    main()
