"""Simulation-based calibration: under the prior, the truth's rank among the draws is uniform."""

from argparse import Namespace
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from joblib import Parallel, delayed
from scipy import stats

import bayes_aplm as ba
from comparisons import common

PLAIN = "y ~ x1 + x2 + x3 + s(z1, knots=4)"
TERMS = "y ~ x1*x2 + s(z1, knots=4, by=g)"

TREND = "y ~ x1 + C(visit)*g"
PAIRS = "y ~ (x1 + x2 + x3)^2"
INDEPENDENT = ba.priors.SpikeSlab(heredity=False)
HEREDITARY = ba.priors.SpikeSlab(expected_nonzero=2.5)
"""Under the default, too few data sets would have an interaction to test its sampling."""


class Case(NamedTuple):
    prior: str | ba.priors.Prior
    covariance: str | ba.covariance.Covariance
    formula: str = PLAIN
    select: str = "columns"
    sampler: str = "nuts"
    sites: int | None = None

    def __str__(self) -> str:
        how = ", whole terms" * (self.select == "terms") + ", by Gibbs" * (self.sampler == "gibbs")
        how += ", time as a factor" if self.formula == TREND else ""
        how += f", in {self.sites} sites" if self.sites else ""
        how += ", all pairs" if self.formula == PAIRS else ""
        names = {INDEPENDENT: "spike_slab", HEREDITARY: "heredity"}
        return f"{names.get(self.prior, self.prior)} with {self.covariance}{how}"

    def model(self, data: pd.DataFrame) -> ba.APLM:
        roles = {"cluster": "id", "time": "time", "nested_in": "site" if self.sites else None}
        return ba.APLM(self.formula, data, covariance=self.covariance, **roles)


CASES = (
    Case("horseshoe", "rsm"),
    Case("spike_slab", "exchangeable"),
    Case(INDEPENDENT, "exchangeable", TERMS, "terms"),
    Case("horseshoe", "slopes"),
    Case("horseshoe", "rsm", sampler="gibbs"),
    Case(INDEPENDENT, "slopes", TERMS, "terms", "gibbs"),
)
POINTS = (10, 50, 80)
"""Places on the curve's grid of 100 points."""
KEPT = 99
GRID = np.arange(1, KEPT + 1) / (KEPT + 1)
SCALE = {"response_scale": (0.0, 1.0)}
"""Calibration needs priors that do not depend on the response."""


def log_likelihood(data: pd.DataFrame, truth: Any, covariance: Any) -> float:
    """By dense matrices. This quantity would expose a sampler that ignored the data."""
    total = 0.0
    for at in data.groupby("site" if "site" in data else "id").indices.values():
        time, ids = data["time"].to_numpy()[at], data["id"].to_numpy()[at]
        lag, eye = np.abs(time[:, None] - time), np.eye(len(at))
        if covariance == "rsm":
            matrix = (
                truth["noise"] * eye
                + truth["intercept"]
                + truth["serial"] * np.exp(-truth["decay"] * lag)
            )
        elif covariance == "slopes":
            both = truth["rho"] * np.sqrt(truth["intercept"] * truth["slope"])
            matrix = truth["noise"] * eye + truth["intercept"] + both * (time[:, None] + time)
            matrix += truth["slope"] * np.outer(time, time)
        elif isinstance(covariance, ba.covariance.Custom):
            given = {name: truth[name] for name in covariance.parameters}
            matrix = truth["variance"] * covariance.matrix(time, np, **given)
        else:
            matrix = truth["variance"] * (truth["rho"] + (1 - truth["rho"]) * eye)
        matrix = matrix * (ids[:, None] == ids) + truth.get("unit_variance", 0)
        total += stats.multivariate_normal.logpdf(data["y"].to_numpy()[at], truth["mu"][at], matrix)
    return total


def ranks(data: pd.DataFrame, truth: dict[str, Any], case: Case, seed: int) -> dict[str, float]:
    """The truth's rank among thinned draws. Ties, which exact zeros make, are broken at random."""
    run = {"chains": 1, "draws": 990, "seed": seed, "progress": False, "cores": 1}
    with common.counting_warnings():
        model = case.model(data)
        method = common.PLAIN_POSTERIOR | {"select": case.select, "sampler": case.sampler}
        posterior = model.sample(prior=case.prior, **method, **run, **SCALE)
    draws = posterior.trace["posterior"]
    pairs = {
        term: (draws["beta"].sel(term=term), value)
        for term, value in zip(model.terms, truth["beta"], strict=True)
    }
    for j, name in enumerate(posterior.smooth_names):
        curve, points = posterior.smooth_draws(name), POINTS[j - 1 : j] if j else POINTS
        pairs |= {f"{name}, point {k}": (curve.iloc[:, k], truth["curve"][j, k]) for k in points}
    pairs |= {name: (draws[name], truth[name]) for name in posterior.covariance_parameters.index}
    pairs["log-likelihood"] = (
        posterior.trace["log_likelihood"]["y"].sum("cluster"),
        log_likelihood(data, truth, case.covariance),
    )
    rng, found = np.random.default_rng(seed), {"divergences": posterior.divergences}
    for name, (values, true) in pairs.items():
        thinned = np.ravel(values)[:: np.size(values) // KEPT]
        found[name] = (thinned < true).sum() + rng.integers((thinned == true).sum() + 1)
    return found


def run(case: Case, options: Namespace) -> pd.DataFrame:
    """The ranks of one case, which are kept as a checkpoint."""
    file = options.checkpoints / f"calibration, {case}, {options.replicates}.csv"
    if not file.exists():
        simulate(case, options).to_csv(file, index=False)
    return pd.read_csv(file)


def simulate(case: Case, options: Namespace) -> pd.DataFrame:
    design: dict[str, Any] = {"correlation": 0.6, "cluster_size": (2, 6), "times": "irregular"}
    if case.formula == TREND or isinstance(case.covariance, ba.covariance.Custom):
        design = {"cluster_size": 4, "subject_level": "g"}
    design["n_sites"] = case.sites
    data = ba.datasets.simulate(15, 0, beta=[0, 0, 0], factors={"g": [0, 0, 0]}, **design)
    data["visit"] = data["time"]
    model = case.model(data)
    with model.to_pymc(case.prior, select=case.select, knots=None, **SCALE):
        drawn = pm.sample_prior_predictive(options.replicates, random_seed=0)
    truths = {name: values.to_numpy()[0] for name, values in drawn["prior"].data_vars.items()}
    tasks = (
        delayed(ranks)(data.assign(y=y), {name: own[r] for name, own in truths.items()}, case, r)
        for r, y in enumerate(drawn["prior_predictive"]["y"].to_numpy()[0])
    )
    return pd.DataFrame(Parallel(options.jobs)(tasks))


def counts(found: np.ndarray) -> np.ndarray:
    """How many of the ranks (..., n) lie below each point of the grid."""
    return (found[..., None] < np.arange(1, KEPT + 1)).sum(axis=-2)


def least_tail(below: np.ndarray, n: int) -> np.ndarray:
    """The statistic of Säilynoja, Bürkner and Vehtari (2022): the smallest binomial tail."""
    tails = stats.binom.cdf(below, n, GRID), stats.binom.sf(below - 1, n, GRID)
    return np.minimum(*tails).min(axis=-1)


def report(cases: tuple[Case, ...], name: str, models: str, options: Namespace) -> None:
    """Write the table and the figure called `name`. `models` describes the cases' formulas."""
    found = {case: run(case, options) for case in cases}
    source = "data sets of 15 clusters for each case, drawn from `to_pymc()`"
    publish(found, name, source, models, options)


def publish(
    found: dict[Any, pd.DataFrame], name: str, source: str, models: str, options: Any
) -> None:
    """From each case's ranks."""
    n, cases = options.replicates, list(found)
    tests = sum(table.shape[1] - 1 for table in found.values())
    uniform = np.full(KEPT + 1, 1 / (KEPT + 1))
    null = least_tail(
        np.random.default_rng(0).multinomial(n, uniform, 40_000).cumsum(axis=1)[:, :-1], n
    )
    tail = np.quantile(null, 0.05 / tests)
    band = [stats.binom.ppf(share, n, GRID) / n - GRID for share in (tail, 1 - tail)]

    figure, rows = plt.figure(figsize=(14, 4 * len(cases)), layout="constrained"), []
    parts = figure.subfigures(len(cases), squeeze=False)[:, 0]
    for part, (case, table) in zip(parts, found.items(), strict=True):
        part.suptitle(str(case))
        part.supxlabel("Fractional rank of the truth", fontsize=10)
        part.supylabel("ECDF less the uniform", fontsize=10)
        quantities = table.drop(columns="divergences")
        panels = part.subplots(2, -(-quantities.shape[1] // 2), sharex=True, sharey=True).ravel()
        for spare in panels[quantities.shape[1] :]:
            spare.set_visible(False)
        for axes, (quantity, values) in zip(panels, quantities.items(), strict=False):
            below = counts(values.to_numpy())
            axes.fill_between(GRID, *band, color="#DDDDDD")
            axes.plot(GRID, below / n - GRID, color="#0072B2")
            axes.set_title(quantity, fontsize=10)
            rows.append((str(case), quantity, float((null <= least_tail(below, n)).mean())))
    figure.savefig(options.out / f"{name}.png", dpi=100)
    result = pd.DataFrame(rows, columns=["case", "quantity", "p"])
    overall = min(result["p"].min() * tests, 1)
    diverged = "; ".join(
        f"{(table['divergences'] > 0).sum()} under {case}"
        for case, table in found.items()
        if case.sampler == "nuts"
    )
    common.publish(
        options,
        name,
        "Simulation-based calibration",
        f"{n} {source} and analysed by "
        f"`sample()`. Each p-value tests uniformity over all ranks at once. Over the {tests} "
        f"quantities together, by Bonferroni, p = {overall:.2f}: uniformity is "
        f"{'' if overall < 0.05 else 'not '}rejected at 5%. The grey band is that joint test. "
        + (f"NUTS runs with a divergence, all included: {diverged}." if diverged else ""),
        models,
        f"![Rank distributions with a simultaneous band]({name}.png)",
        common.markdown(result),
    )


def main() -> None:
    models = (
        f"The model is `{PLAIN}`, or `{TERMS}` for whole terms, where g has three levels. "
        "Spike-and-slab has `heredity=False`."
    )
    report(CASES, "calibration", models, common.arguments(__doc__, replicates=300))


if __name__ == "__main__":
    main()
