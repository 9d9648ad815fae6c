"""Do the intervals of `analyse` cover under a link, and does its selection leave noise out?"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import bayes_aplm as ba
from comparisons import common
from comparisons import real_panels as noise
from comparisons.panels import LINKED

FORMULA = "y ~ arm + x1 + x2 + x3 + s(z1)"
ARM, SLOPES = 0.6, (1.6, 0.8, 0.0)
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
    options = {"cluster": "id", "time": "time", "family": family, "keep": "arm", "seed": seed}
    result = ba.analyse(f"{FORMULA} + offset(known)", data, **options)
    for side, names in (("fit", ["arm", "x1", "x2"]), ("posterior", ["arm"])):
        ask, binary = getattr(result, side).effects, family == "binomial"
        for name in names:
            rows[f"{side}: {name}"] = ask(name, measure="difference" if binary else "ratio")
        if binary:
            rows[f"{side}: {ODDS}"] = ask("arm", measure="odds_ratio")
    return pd.concat(rows.values()).set_axis(list(rows))[["estimate", "lower", "upper"]]


def main() -> None:
    options, conditions = common.arguments(__doc__, replicates=400), {"scenario": list(SCENARIOS)}
    study = common.run_study(
        "families", options, true_effects, {"analyse": effects}, conditions=conditions
    )
    by_term = study.by_term.droplevel("method")
    table = pd.Series(common.with_error(by_term, "coverage", 3), by_term.index).unstack(sort=False)
    table = table.join(study.performance.droplevel("method")[["failed", "warned"]])
    panels = {name: load() for name, load in LINKED.items()}
    panels["epilepsy, as Poisson"] = LINKED["epilepsy"]()
    panels["epilepsy, as Poisson"].options["family"] = "poisson"
    methods = {"fit": noise.fit, "posterior": partial(noise.sample, **common.SHORT_RUN)}
    few = options.replicates // 4
    common.publish(
        options,
        "families",
        "Events, counts and amounts",
        "## Coverage",
        f'`analyse` on `{FORMULA}`, with `keep="arm"`, in {options.replicates} runs of each '
        f"scenario. {common.about(simulate)} The table has the share of the runs whose 95% "
        "interval covers the true effect, with Monte Carlo errors, and the numbers that fail and "
        "that warn. An effect is a risk difference for an event, and else a ratio.",
        common.markdown(table.reset_index()),
        "## Unrelated candidates",
        f"Ten candidates are added to each model. {noise.with_noise.__doc__} The table has the "
        f"shares of {few} runs that select one or more of the ten.",
        noise.noise_study(panels, methods, options, replicates=few),
        "\n".join(f"- {name}: `{panels[name].formula}`" for name in LINKED),
    )


if __name__ == "__main__":
    main()
