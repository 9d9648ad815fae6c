"""The generative posterior under a link: is it sampled rightly, and is it near the other one?"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from joblib import Parallel, delayed
from scipy import special, stats

import bayes_aplm as ba
from comparisons import calibration, common
from comparisons.panels import LINKED

FORMULA, SUBJECTS, SEED = "y ~ x1 + x2", 25, 10_000
PRIORS: dict[str, Any] = {"covariance_prior": ba.priors.CovariancePrior(scale=0.7)}
PRIORS |= {"prior": ba.priors.Normal(0.5), **calibration.SCALE}


class Case(NamedTuple):
    family: str
    covariance: str
    sampler: str = "nuts"

    def __str__(self) -> str:
        return f"{self.family} with {self.covariance}"

    def model(self, data: pd.DataFrame) -> ba.APLM:
        options = {"covariance": self.covariance, "family": self.family}
        return ba.APLM(FORMULA, data, cluster="id", time="time", **options)


CASES = (Case("binomial", "exchangeable"), Case("negative_binomial", "ar1"))


def respond(case: Case, truth: dict[str, Any], rng: np.random.Generator) -> np.ndarray | None:
    """A response from the prior's coefficients and covariance parameters, without the package.

    None if it has too few events or too many. A rule on the data alone keeps the ranks uniform.
    """
    lags, eta = np.abs(np.subtract.outer(range(4), range(4))), truth["eta"]
    if case.family == "binomial":
        v = truth["intercept"]
        b = np.sqrt(v) * rng.standard_normal(SUBJECTS).repeat(4)
        y = rng.normal(special.ndtri(special.expit(eta)) * np.sqrt(1 + v) + b) > 0
        return 1 * y if 8 <= y.sum() <= len(y) - 8 else None
    v, size = truth["variance"], 1 / truth["dispersion"]
    b = rng.multivariate_normal(np.zeros(4), v * truth["rho"] ** lags, SUBJECTS).ravel()
    y = rng.poisson(np.minimum(np.exp(eta + b - v / 2) * rng.gamma(size, 1 / size, len(b)), 1e9))
    return y if y.sum() >= 20 and y.max() <= 40 else None


def ranks(case: Case, data: pd.DataFrame, truth: dict[str, Any], seed: int) -> dict[str, float]:
    with common.counting_warnings():
        run = {"chains": 1, "draws": 495, "seed": seed, "progress": False, "cores": 1}
        posterior = case.model(data).sample(**PRIORS, **common.PLAIN_POSTERIOR, **run)
    draws = posterior.trace["posterior"]
    beta, x = draws["beta"].to_numpy()[0], np.c_[np.ones(len(data)), data[["x1", "x2"]]]
    pairs = dict(
        zip(draws["term"].to_numpy(), zip(beta.T, truth["beta"], strict=True), strict=True)
    )
    for name, mean in posterior.covariance_parameters.items():  # a trace leaves out a constant
        pairs[name] = draws.get(name, np.full(len(beta), mean)), truth[name]
    law = stats.bernoulli if case.family == "binomial" else stats.poisson
    inverse = special.expit if case.family == "binomial" else np.exp
    # This quantity would expose a sampler that ignored the data.
    pairs["fit of the means"] = tuple(
        law.logpmf(data["y"].to_numpy(), inverse(own @ x.T)).sum(axis=-1)
        for own in (beta, truth["beta"])
    )
    found = {name: (np.ravel(values)[::5] < true).sum() for name, (values, true) in pairs.items()}
    return {"divergences": posterior.divergences} | found


def calibrate(case: Case, replicates: int, jobs: int) -> pd.DataFrame:
    data = ba.datasets.simulate(SUBJECTS, 0, beta=[0, 0], cluster_size=4, family=case.family)
    with case.model(data).to_pymc(**PRIORS, **common.PLAIN_MODEL) as model:
        wanted = [v for v in model.deterministics if v.name not in ("mu", "latent")]
        drawn = pm.draw(wanted, 20 * replicates, random_seed=SEED, mode="FAST_COMPILE")
    rng, tasks = np.random.default_rng(SEED), []
    for values in zip(*drawn, strict=True):
        truth = {variable.name: value for variable, value in zip(wanted, values, strict=True)}
        truth["eta"] = truth["beta"][0] + data[["x1", "x2"]].to_numpy() @ truth["beta"][1:]
        if len(tasks) < replicates and (y := respond(case, truth, rng)) is not None:
            tasks.append(delayed(ranks)(case, data.assign(y=y), truth, SEED + len(tasks)))
    assert len(tasks) == replicates
    return pd.DataFrame(Parallel(jobs)(tasks))


def distance(name: str) -> dict[str, Any]:
    formula, data, options = LINKED[name]()
    run = {"prior": "normal", "seed": 1, "chains": 2, "cores": 1, "progress": False}
    with common.counting_warnings():
        model = ba.APLM(formula, data, covariance="exchangeable", **options)
        generative = model.sample(**common.PLAIN_POSTERIOR, **run)
        calibrated = model.sample(**common.PLAIN_MODEL, **run)
    ours, theirs = generative.coefficients(), calibrated.coefficients()
    gaps = ((ours["estimate"] - theirs["estimate"]) / theirs["se"]).abs()
    return {
        "data": name,
        "largest gap": gaps.max(),
        "in": f"`{gaps.idxmax()}`",
        "median ratio of SDs": (ours["se"] / theirs["se"]).median(),
        "divergences": generative.divergences,
        "least ESS": int(generative.diagnostics["ess"].min()),
    }


def main() -> None:
    options = common.arguments(__doc__, replicates=900)
    common.publish(
        options,
        "generative",
        "The two posteriors under a link",
        "The generative posterior against the calibrated one, with the normal prior, the "
        "exchangeable covariance and two chains of 1,000 draws. A gap is between the posterior "
        "means of a coefficient, in the calibrated one's standard deviations. The ratio is the "
        "generative SD over the calibrated. [The formulas](families.md#unrelated-candidates) are "
        "those of the study of noise.",
        common.markdown(pd.DataFrame(Parallel(options.jobs)(map(delayed(distance), LINKED))), 2),
        "[Simulation-based calibration](generative_calibration.md) checks the sampler.",
    )
    found = {case: calibrate(case, options.replicates, options.jobs) for case in CASES}
    source = f"data sets of {SUBJECTS} clusters for each case, drawn from the prior"
    models = (
        f"The model is `{FORMULA}`. The parameters come from `to_pymc()`, and the responses from "
        "a transcription of the model. Data with very few events, or counts above 40, are left "
        "out.\n\nThis check is a rerun, on new seeds, after two rejections. The first study's "
        "first 100 runs were rejected (p = 0.03), for the fit of the means under the negative "
        "binomial. With 200 more, added after that result, it was not (p = 0.40). A second study "
        "of 300 was rejected (p = 0.04), for the binomial's `Intercept`, and nearly for the "
        "negative binomial's `variance`. This one's size and seeds were fixed before it ran."
    )
    calibration.publish(found, "generative_calibration", source, models, options)


if __name__ == "__main__":
    main()
