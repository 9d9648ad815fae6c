"""When does each method win, and when do the fit and the posterior disagree?"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

import bayes_aplm as ba
from comparisons import common

FACTORS = {
    "signal": ["weak", "clear"],
    "subjects": [50, 200],
    "correlation": [0.0, 0.8],
    "candidates": [8, 24],
    "covariance": ["right", "wrong"],
}
CONDITIONS = [
    {name: values[k] for (name, values), k in zip(FACTORS.items(), levels, strict=True)}
    for levels in product(range(2), repeat=len(FACTORS))
    if sum(levels) % 2 == 0
]
"""Half of the combinations, in which any four of the factors are still crossed in full."""
LINKS = {"binomial": 0.6, "poisson": 0.25, "negative_binomial": 0.3, "gamma": 0.15}
"""What multiplies the paper's coefficients, so that the weakest is found only some of the time."""
MEASURES = dict.fromkeys(
    ["FDR", "power", "matched_power", "RMSE", "coverage", "strict_coverage"], 2
)
SIDES = "analyse: fit", "analyse: posterior"
SHARED = "horseshoe on the fit's basis"
STEPS = {
    "the tuning": ("SCAD, as in the paper", "SCAD, free of units"),
    "the prior": ("SCAD, free of units", SHARED),
    "the smoother": (SHARED, "horseshoe"),
    "calibration": ("SCAD, as in the paper", "SCAD, calibrated"),
    "fit to posterior, in analyse": SIDES,
}
"""From which method to which."""
CHANGES = {"FDR": 3, "power": 3, "matched_power": 3, "linear_error": 4, "mean_error": 4}


def crossed(
    seed: int, signal: str, subjects: int, correlation: float, candidates: int, covariance: str
) -> tuple[pd.DataFrame, ba.Truth]:
    """Four visits. x1, x2 and x5 have the paper's coefficients times 0.1 (weak) or 0.3 (clear).
    Each normal candidate is a baseline value times centred time. The errors are exchangeable, with
    correlation 0.5. Under the wrong covariance each subject also has a random slope (SD 0.5)."""
    names = [f"x{k}" for k in range(1, candidates + 1) if k not in (7, 8)]
    design = {"signal": {"weak": 0.1, "clear": 0.3}[signal], "correlation": correlation}
    design |= {"n_covariates": candidates, "cluster_size": 4, "subject_level": names}
    design |= {
        "covariance": ba.covariance.Exchangeable(1, 0.5),
        "slope_sd": 0.5 * (covariance == "wrong"),
    }
    data, truth = ba.datasets.simulate(subjects, seed, return_truth=True, **design)
    return common.with_columns(
        data, truth, data[names].mul(2 * (data["time"] - 2.5) / 5**0.5, axis=0)
    )


def special(seed: int, scenario: str) -> tuple[pd.DataFrame, ba.Truth]:
    """100 subjects with five visits and a correlation of 0.5. With interactions, the candidates are
    x1 to x5 and all their pairs, and x1, x2, x5 and x1:x2 matter."""
    design = {
        "cluster_size": 5,
        "covariance": ba.covariance.Exchangeable(1, 0.5),
        "return_truth": True,
    }
    if scenario in LINKS:
        data, truth = ba.datasets.simulate(
            100, seed, family=scenario, signal=LINKS[scenario], **design
        )
        data.attrs["family"] = scenario
        return data, truth
    data, truth = ba.datasets.simulate(100, seed, beta=[0.9, 0.45, 0, 0, 0.6], **design)
    pairs = {f"x{j}:x{k}": 0.0 for j, k in product(range(1, 6), repeat=2) if j < k} | {"x1:x2": 2.0}
    both = 2 * (data["x1"] * data["x2"]).to_numpy()
    data["y"] += both
    data.attrs["terms"] = "(x1 + x2 + x3 + x4 + x5)^2"
    return data, replace(
        truth, coefficients={**truth.coefficients, **pairs}, mean=truth.mean + both
    )


def model(data: pd.DataFrame, covariance: str = "exchangeable", cluster: str = "id") -> ba.APLM:
    terms = data.attrs.get("terms") or " + ".join(data.filter(regex=r"^x\d+$"))
    roles = {"cluster": cluster, "time": "time", "family": data.attrs.get("family", "gaussian")}
    return ba.APLM(f"y ~ {terms} + s(z1) + s(z2)", data, covariance=covariance, **roles)


def fit(data: pd.DataFrame, seed: int, covariance: str = "exchangeable", **options: Any) -> ba.Fit:
    """A fit by columns. A binary response has Firth's adjustment."""
    firth, cluster = data.attrs.get("family") == "binomial", options.pop("cluster", "id")
    options = common.BY_COLUMNS | {"bias_reduction": firth} | options
    return model(data.reset_index(), covariance, cluster).fit(**options)


def sample(data: pd.DataFrame, seed: int, prior: str, **options: Any) -> ba.Posterior:
    """Under a link every posterior is the calibrated one."""
    run = common.PLAIN_MODEL | {"trust_covariance": "family" not in data.attrs, "tune": 200}
    return model(data).sample(prior=prior, seed=seed, **run, **options, **common.SHORT_RUN)


def backward(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Backward selection by BIC in a mixed model, whose random intercept's variance stays that of
    the full model. Under a link it uses the working model's Wald statistics."""
    full = fit(data, seed, penalty=None, se="model")
    beta, spread = full.coefficients()["estimate"][1:], full.vcov().iloc[1:, 1:]
    table, reached = pd.DataFrame({"estimate": 0.0, "se": np.nan, "score": 0.0}, beta.index), 0.0
    while len(beta):  # a term's score is the charge at which it leaves
        wald = beta**2 / np.diag(spread)
        if reached < np.log(len(data)) <= wald.min():
            table.loc[beta.index, ["estimate", "se"]] = np.c_[beta, np.sqrt(np.diag(spread))]
        table.loc[weakest := wald.idxmin(), "score"] = reached = max(reached, wald.min())
        along = spread[weakest] / spread[weakest][weakest]
        beta = (beta - along * beta[weakest]).drop(weakest)
        spread = (spread - np.outer(along, spread[weakest])).loc[beta.index, beta.index]
    return table


def lasso(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Every row is its own cluster, in the fit and in the folds. It reports no intervals."""
    options = {"penalty": "lasso", "criterion": "cv", "lam": np.geomspace(0.05, 10, 25)}
    found = fit(data, seed, "independence", cluster="index", **options)
    return found.coefficients()[["estimate"]].join(found.selection["score"], how="inner")


METHODS: dict[str, Callable[..., Any]] = {
    "SCAD, as in the paper": partial(fit, tuning="paper"),
    "SCAD, free of units": fit,
    "SCAD, calibrated": partial(fit, tuning="paper", trust_covariance=False),
    SIDES[0]: lambda data, seed: model(data, "auto").fit(),
    SIDES[1]: lambda data, seed: model(data, "auto").sample(
        seed=seed, tune=200, **common.SHORT_RUN
    ),
    "horseshoe": partial(sample, prior="horseshoe"),
    SHARED: partial(sample, prior="horseshoe", smoother="regression"),
    "R2-D2": partial(sample, prior="r2d2"),
    "lasso": lasso,
    "backward BIC": backward,
}


def summaries(study: ba.Study, table: Any, methods: Any = METHODS) -> list[pd.DataFrame]:
    """A `table` of a study, and then that of each of five groups of its seeds."""
    parts = [own[own["method"].isin(methods)] for own in (study.results, study.runs)]
    groups = [[own[own["replicate"] % 5 == k] for own in parts] for k in range(5)]
    return [table(ba.Study(*own)) for own in (parts, *groups) if len(own[1])]


def averaged(tables: list[pd.DataFrame], by: list[str]) -> pd.DataFrame:
    """The measures, averaged over the other conditions. All conditions share their seeds, so the
    Monte Carlo errors come from the spread between the groups of seeds."""
    whole, *groups = (t.groupby(by, sort=False).mean().filter(regex="(?<!_mcse)$") for t in tables)
    return whole.join(pd.concat(groups).groupby(by, sort=False).sem().add_suffix("_mcse"))


def changes(study: ba.Study) -> pd.DataFrame:
    """How each measure changes in each of the `STEPS`, on the same samples."""
    keys = [*study.conditions, "method"]
    errors = study.runs.groupby(keys, sort=False)[["linear_error", "mean_error"]].mean()
    table = study.performance.join(errors)[list(CHANGES)]
    steps = {
        name: table.xs(after, level="method") - table.xs(before, level="method")
        for name, (before, after) in STEPS.items()
    }
    return pd.concat(steps, names=["step"])


def main() -> None:
    options = common.arguments(__doc__, replicates=150)
    run, scenarios = (
        partial(common.run_study, "methods", options),
        {"scenario": ["interactions"]},
    )
    study = run(crossed, METHODS, conditions=CONDITIONS, effects=SIDES[0])
    further = run(special, METHODS, conditions=scenarios, effects=SIDES[0])
    shown = ["SCAD, as in the paper", *SIDES, "horseshoe", "lasso"]
    at = {"subjects": 200, "candidates": 24, "method": shown}
    study.plot("tradeoff", at=at).savefig(options.out / "methods_tradeoff.png", dpi=110)
    by, failed = ["signal", "covariance"], len(study.failures) + len(further.failures)
    alike = averaged(summaries(study, attrgetter("agreement"), SIDES), [*by, "correlation"])
    performance = summaries(study, attrgetter("performance"))
    stepped = summaries(study, changes, {name for pair in STEPS.values() for name in pair})
    common.publish(
        options,
        "methods_study",
        "Ten methods, side by side",
        f"{options.replicates} replicates of each of {len(CONDITIONS) + 1} conditions, in which "
        f"{failed} runs failed. "
        "Monte Carlo errors are in parentheses. [The measures](../../docs/methods.md#studies) "
        "count linear terms. The two sides of `analyse` have its options, and its fit is scored on "
        "its effects. The others take the errors to be exchangeable, but the lasso takes them to "
        "be independent. Each posterior has one chain of 500 draws.",
        f"## The crossed conditions\n\n{common.about(crossed)} "
        "Half of the 32 combinations are run, so that any four of the factors are crossed in full. "
        "Each row is an average over the conditions that it does not name.",
        *(
            common.measures(averaged(performance, [*own, "method"]), MEASURES)
            for own in (by, ["subjects"], ["correlation"], ["candidates"])
        ),
        "## One ingredient at a time",
        "Each row has the change in the measures from one method to another, on the same samples. "
        "`linear_error` and `mean_error` are the mean squared errors of the linear part and of the "
        "whole mean.",
        "\n".join(f"- {name}: from *{a}* to *{b}*" for name, (a, b) in STEPS.items()),
        common.measures(averaged(stepped, ["step", *by]), CHANGES),
        "SCAD free of units was added after a first run, to tell the paper's tuning from the "
        "prior.",
        "The changes for the prior alone, by the candidates' correlation:",
        common.measures(averaged(stepped, ["step", "correlation"]).loc["the prior"], CHANGES),
        "## The two sides of `analyse`",
        common.measures(alike, {"identical": 2, "jaccard": 2, "overlap": 2}),
        f"## Interactions\n\n{common.about(special)}",
        common.measures(further.performance, MEASURES),
    )


if __name__ == "__main__":
    main()
