"""Do imputed covariates give the complete data's answer? Do weights mend dropout?"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayes_aplm as ba
from comparisons import common

NUMBERS = [f"x{k}" for k in range(1, 10)]
FORMULA = f"y ~ {' + '.join(NUMBERS)} + I(x1**2) + x2:x3 + group + smoker + s(z)"
CLEAR = {"x1": 0.4, "I(x1 ** 2)": 0.3, "x2": 0.4, "x3": 0.3, "x2:x3": 0.3, "x9": 0.5}
CLEAR |= {"group[T.b]": 0.6, "group[T.c]": -0.6}
SCENARIOS = ["Gaussian", "binary", "skewed", "large binary"]
BINARY = {"binary": 2, "large binary": 6}
"""What multiplies the number of subjects."""


def complete(seed: int, scenario: str, subjects: int = 150) -> tuple[pd.DataFrame, ba.Truth]:
    """Four visits. Twelve covariates correlate by 0.3 with each other and by 0.5 within a subject.
    x8, x9 and smoker are constant in a subject. The model has a square, an interaction, a factor
    and a smooth. There are 150 subjects; for the binary response 300, or else 900. The skewed
    covariates are log-normal."""
    rng, n = np.random.default_rng(seed), subjects * BINARY.get(scenario, 1)
    subject, time = np.divmod(np.arange(4 * n), 4)
    level, own = (
        0.3**0.5 * rng.normal(size=(rows, 1)) + 0.7**0.5 * rng.normal(size=(rows, 12))
        for rows in (n, 4 * n)
    )
    x = (level[subject] + own) / 2**0.5
    x[:, 7:10] = level[subject, 7:10]
    numbers = (np.exp(0.7 * x[:, :9]) - 1.28) / 1.02 if scenario == "skewed" else x[:, :9]
    data = pd.DataFrame(numbers, columns=NUMBERS).assign(id=subject, time=time, z=x[:, 11])
    data["smoker"] = np.where(x[:, 9] > 0.5, "yes", "no")
    data["group"] = np.array(["b", "a", "c"])[np.digitize(x[:, 10], [-0.45, 0.45])]
    columns = data.assign(**{"I(x1 ** 2)": data["x1"] ** 2, "x2:x3": data["x2"] * data["x3"]})
    columns = columns.assign(**{f"group[T.{k}]": data["group"] == k for k in "bc"})
    curve = 0.6 * np.sin(1.5 * data["z"])
    eta = columns[list(CLEAR)].to_numpy(float) @ list(CLEAR.values()) + curve
    errors = (rng.normal(size=n)[subject] + rng.normal(size=4 * n)) / 2**0.5
    if scenario in BINARY:
        data["y"] = 1.0 * (special.ndtr(errors) < special.expit(eta - 0.5))
        data.attrs["family"] = "binomial"
    else:
        data["y"] = eta + errors
    null = dict.fromkeys([*NUMBERS, "smoker[T.yes]"], 0.0)
    return data, ba.Truth(null | CLEAR)


def with_holes(
    data: pd.DataFrame, seed: int, names: Any = None, share: float = 0.1
) -> pd.DataFrame:
    """About a tenth of each covariate is missing, more often where the response is high."""
    rng, found = np.random.default_rng([seed, 1]), data.copy()
    for name in names or [*NUMBERS, "group", "smoker", "z"]:
        whole = data.groupby("id")[name].nunique().max() == 1
        y = data.groupby("id")["y"].transform("mean") if whole else data["y"]
        luck = pd.Series(rng.random(len(data)), data.index)
        luck = luck.groupby(data["id"]).transform("first") if whole else luck
        found[name] = data[name].mask(luck < 2 * share * y.rank(pct=True))
    return found


_MODELS: dict[tuple[int, str, int], ba.APLM] = {}


def model(data: pd.DataFrame, seed: int, missing: str) -> ba.APLM:
    """The model of the table as it is, or with holes. The last one is kept for the other engine."""
    key = seed, missing, hash(data["y"].sum())
    if key not in _MODELS:
        table = data if missing == "raise" else with_holes(data, seed)
        roles = {"cluster": "id", "time": "time", "family": data.attrs.get("family", "gaussian")}
        _MODELS.clear()
        _MODELS[key] = ba.APLM(FORMULA, table, missing=missing, imputation_seed=seed, **roles)
    return _MODELS[key]


def fit(missing: str, data: pd.DataFrame, seed: int) -> ba.Fit:
    return model(data, seed, missing).fit()


def sample(missing: str, data: pd.DataFrame, seed: int) -> ba.Posterior:
    return model(data, seed, missing).sample(tune=150, seed=seed, **common.SHORT_RUN)


METHODS = {
    "fit, nothing missing": partial(fit, "raise"),
    "posterior, nothing missing": partial(sample, "raise"),
    "fit, whole rows": partial(fit, "drop"),
    "fit, no options": partial(fit, "auto"),
    "posterior, no options": partial(sample, "auto"),
}


def scores(study: ba.Study) -> pd.DataFrame:
    """By scenario and method: the clear terms' coverage and bias, and false selections."""
    rows, by = study.results, ["scenario", "method"]
    clear = rows[rows["truth"] != 0].assign(bias=lambda own: own["estimate"] / own["truth"] - 1)
    noise = rows[rows["truth"] == 0].groupby([*by, "replicate"])["selected"].any().groupby(by)
    each = clear.groupby([*by, "replicate"])["bias"].mean().groupby(by)
    square = clear[clear["term"] == "I(x1 ** 2)"].groupby(by)["bias"]
    table = study.performance
    for name, groups in {"noise": noise, "bias": each, "bias of the square": square}.items():
        table[name], table[f"{name}_mcse"] = groups.mean(), groups.sem()
    return table


def trial(seed: int) -> tuple[pd.DataFrame, ba.Truth]:
    """300 patients in two arms, with four visits and an event that correlates within them. After a
    visit with the event, 40% of the controls leave, and otherwise 5% of either arm."""
    rng, (patient, visit) = np.random.default_rng(seed), np.divmod(np.arange(1_200), 4)
    data = pd.DataFrame({"id": patient, "visit": visit, "arm": patient % 2})
    errors = 0.6**0.5 * rng.normal(size=300)[patient] + 0.4**0.5 * rng.normal(size=1_200)
    data["y"] = 1 * (special.ndtr(errors) < special.expit(-0.3 - 0.2 * data["arm"] * visit))
    leaves = rng.random(1_200) < np.where((data["y"] == 1) & (data["arm"] == 0), 0.4, 0.05)
    gone = pd.Series(leaves).groupby(patient).cummax().groupby(patient).shift(fill_value=False)
    return data[~gone], ba.Truth({"arm": 0.0, "visit": 0.0, "arm:visit": -0.2})


def dropout_weights(data: pd.DataFrame) -> pd.Series:
    """The inverse of each row's chance of being seen, as in the guide."""
    at_risk = data.assign(stays=data.duplicated("id", keep="last")).query("visit < 3")
    staying = ba.APLM(
        "stays ~ y * arm", at_risk, cluster="id", family="binomial", covariance="independence"
    )
    chance = staying.fit(penalty=None).predict(data)["estimate"]
    return 1 / chance.groupby(data["id"]).cumprod().groupby(data["id"]).shift(fill_value=1)


def weighted(engine: str, weights: str | None, data: pd.DataFrame, seed: int) -> Any:
    roles = {"cluster": "id", "time": "visit", "family": "binomial", "sampling_weights": weights}
    table = data.assign(w=dropout_weights(data)) if weights else data
    own = ba.APLM("y ~ arm * visit", table, covariance="independence", **roles)
    if engine == "fit":
        return own.fit(penalty=None)
    return own.sample(keep="arm:visit", tune=100, seed=seed, **common.SHORT_RUN)


WEIGHTED = {
    "fit, unweighted": partial(weighted, "fit", None),
    "fit, weighted": partial(weighted, "fit", "w"),
    "posterior, weighted": partial(weighted, "posterior", "w"),
}


def main() -> None:
    options = common.arguments(__doc__, replicates=200)
    fits = [name for name, method in METHODS.items() if method.func is fit]
    study = common.run_study(
        "missing", options, complete, METHODS, conditions={"scenario": SCENARIOS}, effects=fits
    )
    options.replicates *= 4
    trials = common.run_study("dropout", options, trial, WEIGHTED)
    digits = dict.fromkeys(["coverage", "bias", "bias of the square", "noise", "power"], 3)
    common.publish(
        options,
        "missing",
        "Missing covariates, and dropout",
        f"{common.about(complete)} {common.about(with_holes)}",
        f"Of {len(study.runs):,} runs, {len(study.failures)} failed. Monte Carlo errors are in "
        "parentheses. Both engines have the options of `analyse`, and the fit is scored on its "
        "effects. coverage and bias are means over the eight real coefficients, and bias is a "
        "share of the truth. noise is the share of the runs that select a null term.",
        common.measures(scores(study), digits),
        "With 300 subjects the binary effects are not clear, so the posterior shrinks them even "
        "with nothing missing. [Real panels and hard cases](holes.md) have a page of their own.",
        "## Weights for dropout",
        common.about(trial),
        f"These are for `arm:visit`, which is −0.2, over {options.replicates} trials.",
        common.measures(trials.by_term.xs("arm:visit", level="term"), {"bias": 3, "coverage": 3}),
    )


if __name__ == "__main__":
    main()
