"""Under a link, do the intervals cover, and are real terms selected and noise left out?"""

from argparse import Namespace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import bayes_aplm as ba
from comparisons import common, methods_study
from comparisons import real_panels as noise
from comparisons.panels import LINKED

FORMULA = "y ~ arm + x1 + x2 + x3 + s(z1)"
ARM, SLOPES = 0.6, (1.6, 0.8, 0.0)
RUN = common.SHORT_RUN | {"tune": 200}
SEED = 1
FEW = "negative binomial, 30 subjects"
ODDS = "arm, odds ratio"
ERRORS = ba.covariance.RSM(noise=0.3, intercept=0.4, serial=0.3, decay=0.5)


class Scenario(NamedTuple):
    family: str
    subjects: int
    intercept: float


SCENARIOS = {
    "binomial, 100 subjects": Scenario("binomial", 100, -0.5),
    "Poisson, 100 subjects": Scenario("poisson", 100, 0.5),
    "negative binomial, 100 subjects": Scenario("negative_binomial", 100, 0.5),
    "gamma, 100 subjects": Scenario("gamma", 100, 2),
    "binomial, 30 subjects": Scenario("binomial", 30, -0.5),
    "negative binomial, 30 subjects": Scenario("negative_binomial", 30, 0.5),
    "binomial, 150 subjects, about 50 events": Scenario("binomial", 150, -2.95),
}


def simulate(scenario: Scenario, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Four visits, with `arm` and `x2` constant in each subject, and a serial copula. The second
    curve of `datasets.simulate` enters the formula as an offset."""
    data, truth = ba.datasets.simulate(
        scenario.subjects,
        seed,
        beta=SLOPES,
        cluster_size=4,
        covariance=ERRORS,
        factors={"arm": [0, ARM]},
        subject_level=["arm", "x2"],
        family=scenario.family,
        intercept=scenario.intercept,
        return_truth=True,
    )
    link = special.logit if scenario.family == "binomial" else np.log
    return data.assign(known=truth.curves["z2"](data["z2"])), link(truth.mean)


def true_effects(seed: int, scenario: str) -> tuple[pd.DataFrame, ba.Truth]:
    """A sample, and the truth over its rows of each of the effects that `effects` names."""
    data, eta = simulate(SCENARIOS[scenario], seed)
    data.attrs["family"] = SCENARIOS[scenario].family
    truth = {"arm": np.exp(ARM), "x1": np.exp(SLOPES[0]), "x2": np.exp(SLOPES[1])}
    if data.attrs["family"] == "binomial":
        rest, mean = eta - ARM * (data["arm"] == "b").to_numpy(), special.expit(eta)
        risks = np.array([special.expit(rest + shift).mean() for shift in (0, ARM)])
        truth = {f"x{k + 1}": SLOPES[k] * (mean * (1 - mean)).mean() for k in range(2)}
        truth |= {"arm": np.diff(risks)[0], ODDS: np.exp(np.diff(special.logit(risks))[0])}
    of_arm = {f"posterior: {name}": truth[name] for name in ("arm", ODDS) if name in truth}
    return data, ba.Truth({f"fit: {name}": truth[name] for name in sorted(truth)} | of_arm)


def effects(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    family, rows = data.attrs["family"], {}
    model = ba.APLM(f"{FORMULA} + offset(known)", data, cluster="id", time="time", family=family)
    results = {
        "fit": model.fit(keep="arm"),
        "posterior": model.sample(keep="arm", seed=seed, **RUN),
    }
    for side, names in (("fit", ["arm", "x1", "x2"]), ("posterior", ["arm"])):
        ask, binary = results[side].effects, family == "binomial"
        for name in names:
            rows[f"{side}: {name}"] = ask(name, measure="difference" if binary else "ratio")
        if binary:
            rows[f"{side}: {ODDS}"] = ask("arm", measure="odds_ratio")
    return pd.concat(rows.values()).set_axis(list(rows))[["estimate", "lower", "upper"]]


def coverage(options: Namespace, scenarios: list[str], replicates: int) -> pd.DataFrame:
    more = {"conditions": {"scenario": scenarios}, "replicates": replicates, "seed": SEED}
    study = common.run_study("families", options, true_effects, {"defaults": effects}, **more)
    by_term = study.by_term.droplevel("method")
    table = pd.Series(common.with_error(by_term, "coverage", 3), by_term.index).unstack(sort=False)
    counts = study.performance.droplevel("method")[["failed"]]
    return table.join(counts).assign(runs=replicates)


def selection(options: Namespace, replicates: int) -> str:
    names = "SCAD, as in the paper", "backward BIC", *methods_study.SIDES
    methods = {name: methods_study.METHODS[name] for name in names}
    more = {"conditions": {"scenario": list(methods_study.LINKS)}, "replicates": replicates}
    study = common.run_study("links", options, methods_study.special, methods, seed=SEED, **more)
    return common.measures(study.performance, {"FDR": 3, "power": 3, "RMSE": 2}, "failed")


def main() -> None:
    options = common.arguments(__doc__, replicates=200)
    others = [name for name in SCENARIOS if name != FEW]
    table = pd.concat(
        [
            coverage(options, others, options.replicates),
            coverage(options, [FEW], 5 * options.replicates),
        ]
    )
    panels = {name: load() for name, load in LINKED.items()}
    panels["epilepsy, as Poisson"] = LINKED["epilepsy"]()
    panels["epilepsy, as Poisson"].options["family"] = "poisson"
    methods = {"fit": noise.fit, "posterior": partial(noise.sample, **RUN)}
    few = options.replicates // 2
    common.publish(
        options,
        "families",
        "Events, counts and amounts",
        "Both engines have their defaults, but each posterior has one chain of 500 draws.",
        common.RERUN_LINKS,
        "## Coverage",
        f'The model is `{FORMULA}`, with `keep="arm"`. {common.about(simulate)} '
        "The table has the share of the runs whose 95% "
        "interval covers the true effect, with Monte Carlo errors, and the number that fail. "
        "An effect is a risk difference for an event, and else a ratio.",
        common.markdown(table.fillna("").reset_index()),
        "## Selection",
        f"The paper's design and curves, in {3 * options.replicates // 4} runs of 100 subjects "
        "with five visits and a correlation of 0.5. The coefficients are scaled so that the "
        "weakest is found only some of the time. SCAD and backward selection trust an exchangeable "
        "covariance, and keep both curves.",
        selection(options, 3 * options.replicates // 4),
        "## Unrelated candidates",
        f"Ten candidates are added to each model. {noise.with_noise.__doc__} The table has the "
        f"shares of {few} runs that select one or more of the ten.",
        noise.noise_study(panels, methods, options, replicates=few),
        "\n".join(f"- {name}: `{panels[name].formula}`" for name in LINKED),
    )


if __name__ == "__main__":
    main()
