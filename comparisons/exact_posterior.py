"""Under a link, how near is the default posterior to the exact one, where there is one?"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import bayes_aplm as ba
from bayes_aplm.bayesian._coding import Coding, decoded
from bayes_aplm.bayesian.gibbs._leapfrog import HeldTheta
from bayes_aplm.bayesian.gibbs._sampler import run_chain
from comparisons import common
from comparisons.methods_study import LINKS

FIRST_SEED = 1_000
# The dispersions are those that `datasets.simulate` uses.
LOG_LIKELIHOODS = {
    "binomial": lambda y, eta: y * eta - np.logaddexp(0, eta),
    "poisson": lambda y, eta: y * eta - np.exp(eta),
    "negative_binomial": lambda y, eta: y * eta - (y + 2) * np.logaddexp(np.log(2), eta),
    "gamma": lambda y, eta: -4 * (y * np.exp(-eta) + eta),
}
VARIANCES = {"gamma": 0.25}
FLATTER = 1.15
"""The proposal's likelihood has this many times the variance, so that its tails are the wider."""


class Exact(NamedTuple):
    inclusion: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    size: float
    """The effective number of the weights."""


def independent_rows(seed: int, family: str) -> pd.DataFrame:
    """The paper's design and curves, with 100 subjects of five independent rows."""
    design = {"cluster_size": 5, "covariance": ba.covariance.Independence(1)}
    return ba.datasets.simulate(100, seed, family=family, signal=LINKS[family], **design)


def model(data: pd.DataFrame, family: str, **options: Any) -> ba.APLM:
    roles = {"cluster": "id", "time": "time", "family": family, "progress": False}
    return ba.APLM(common.SIMULATED, data, **roles | options)


def exact_posterior(posterior: ba.Posterior, draws: int, seed: int = 0) -> Exact:
    """The reference has the same prior and the family's own likelihood, with any dispersion at its
    true value. It is found by importance sampling from a chain with a flatter normal likelihood."""
    working, blocks = posterior._model, posterior._blocks
    family, rng = working.design.family, np.random.default_rng(seed)
    near = working.around(posterior._uncertainty.some(200)[1])
    coding = Coding.of(near, blocks, posterior._priors, working.structure)
    white = coding.matrix * near.linearisation.root[:, None]
    white /= np.sqrt(FLATTER * VARIANCES.get(family.name, 1))
    walk = HeldTheta(np.ones(1), white.T @ white)
    _, scales, coded, *_ = run_chain(coding.hierarchy, walk, 500, draws, rng)
    eta = family.centre + coded @ coding.matrix[:, :-1].T
    logs = LOG_LIKELIHOODS[family.name](working.y, eta).sum(axis=1)
    weights = special.softmax(logs + ((white[:, -1] - coded @ white[:, :-1].T) ** 2).sum(1) / 2)
    included = blocks.by_term(blocks.closed(coding.hierarchy.switched_on(scales)))
    slopes = working.expansion.coefficients().value(decoded(coded, coding.recoding))[:, 1:]
    mean = weights @ slopes
    sd = np.sqrt(weights @ (slopes - mean) ** 2)
    return Exact(weights @ included, mean, sd, 1 / (weights @ weights))


def distances(inclusion: np.ndarray, mean: np.ndarray, exact: Exact) -> tuple[list, list]:
    """Of the inclusions whose exact value is 0.3 to 0.99, and of the means in deviations."""
    doubtful = (exact.inclusion > 0.3) & (exact.inclusion < 0.99)
    apart = np.abs(inclusion - exact.inclusion)[doubtful]
    return apart.tolist(), (np.abs(mean - exact.mean) / exact.sd).tolist()


def summarised(posterior: ba.Posterior) -> tuple[np.ndarray, np.ndarray]:
    """Each term's inclusion, and each slope's mean."""
    means = posterior.coefficients()["estimate"].to_numpy()[1:]
    return posterior.selection["inclusion"].to_numpy(), means


def run(family: str, seed: int) -> dict[str, Any]:
    data = independent_rows(FIRST_SEED + seed, family)
    with common.counting_warnings():
        posterior = model(data, family).sample(seed=seed, cores=1, progress=False)
    exact, again = (exact_posterior(posterior, 5_000, own) for own in (0, 1))
    found = {"sample()": summarised(posterior), "the reference, run again": again[:2]}
    apart = {name: distances(*own, exact) for name, own in found.items()}
    return {"family": family, "size": exact.size, "apart": apart}


def main() -> None:
    options = common.arguments(__doc__, replicates=30)
    runs, rows = common.repeat(run, LINKS, options.replicates, options.jobs), []
    for family, own in runs.groupby("family", sort=False):
        for name in own["apart"].iloc[0]:
            inclusions, means = zip(*(apart[name] for apart in own["apart"]), strict=True)
            inclusions, means = np.concatenate(inclusions), np.array(means)
            row = {"family": family, "against the reference": name, "terms": len(inclusions)}
            row |= {"inclusion": inclusions.mean(), "largest": inclusions.max()}
            rows.append(row | {"means": means.mean(), "real terms": means[:, [0, 1, 4]].mean()})
    common.publish(
        options,
        "exact_posterior",
        "The posterior under a link, beside the exact one",
        f"{options.replicates} data sets of each family. {common.about(independent_rows)} "
        f"{common.about(exact_posterior)} Its 5,000 weights are worth at least "
        f"{runs['size'].min():,.0f} equal ones.",
        "`inclusion` is the mean distance between the inclusion probabilities, over the `terms` "
        "whose exact one is 0.3 to 0.99. `means` is the mean distance between the slopes' "
        "means, in exact posterior deviations: of all eight, and then of the three that are not 0.",
        common.markdown(pd.DataFrame(rows), 3),
        common.RERUN_LINKS,
    )


if __name__ == "__main__":
    main()
