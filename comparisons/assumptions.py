"""Does `assumptions()` find each threat, does its remedy work, and is it quiet on sound studies?"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import bayes_aplm as ba
from comparisons import common

FORMULA = "y ~ baseline + x + arm*week"
WEEKS = np.arange(5)
LAST = {"arm": [1], "week": [4]}


class Study(NamedTuple):
    """Data, how they are first analysed, and an estimate with its true value."""

    data: pd.DataFrame
    estimate: Callable[[ba.Fit, bool], pd.DataFrame]
    truth: float
    options: dict[str, Any] = {}  # noqa: RUF012
    remedy: dict[str, Any] | None = None
    """The options that the finding asks for."""
    focus: str = "arm"


def trial(rng: np.random.Generator, subjects: int = 150, sites: int = 16) -> pd.DataFrame:
    """Five visits, with a random intercept and slope. `site` and `sex` have no effect."""
    each = {"id": np.arange(subjects), "baseline": rng.normal(size=subjects)}
    each |= {"arm": each["id"] % 2, "site": rng.integers(sites, size=subjects)}
    each |= {"sex": rng.integers(2, size=subjects), "level": rng.normal(0, 0.8, subjects)}
    each |= {"slope": rng.normal(0, 0.25, subjects)}
    data = pd.DataFrame(each).merge(pd.DataFrame({"week": WEEKS}), how="cross")
    data["x"] = rng.normal(size=len(data))
    data["error"] = data.pop("level") + data.pop("slope") * data["week"]
    data["error"] += rng.normal(0, 0.6, len(data))
    data["mean"] = 0.6 * data["baseline"] + (0.1 + 0.15 * data["arm"]) * data["week"]
    return data.assign(y=data["mean"] + data["error"])


def leave(data: pd.DataFrame, rng: np.random.Generator, chance: Any) -> pd.DataFrame:
    """After each visit, a subject leaves with its chance."""
    leaves = pd.Series(rng.random(len(data)) < chance, data.index)
    return data[leaves.groupby(data["id"]).cumsum() - leaves == 0]


def effect(name: str, **options: Any) -> Callable[[ba.Fit, bool], pd.DataFrame]:
    return lambda fit, remedied: fit.effects(name, **options)


def events(data: pd.DataFrame) -> pd.DataFrame:
    """1 where the error lies below its quantile, so that the marginal model is a logistic one."""
    spread = np.sqrt(1 + (0.25 * data["week"]) ** 2)
    return data.assign(y=1 * (special.ndtr(data["error"] / spread) < special.expit(data["mean"])))


def counts(data: pd.DataFrame, rng: np.random.Generator, slope: float = 1.0) -> pd.DataFrame:
    frailty = rng.gamma(3, 1 / 3, data["id"].nunique())[data["id"]] * rng.gamma(3, 1 / 3, len(data))
    return data.assign(y=rng.poisson(frailty * np.exp(1 + slope * data["mean"])))


def dropout(rng: np.random.Generator) -> Study:
    """The log odds of leaving rise by 1 for each unit of the last response. First analysed under
    independence. The estimate is the treated mean at the last visit."""
    data = trial(rng)

    def mean(fit: ba.Fit, remedied: bool) -> pd.DataFrame:
        return fit.means(LAST, average="subjects" if remedied else "rows")

    left = leave(data, rng, special.expit(data["y"] - 2.2))
    truth = 0.6 * data["baseline"].mean() + 1
    return Study(left, mean, truth, {"covariance": "independence"}, {"covariance": "auto"})


def binary_dropout(rng: np.random.Generator) -> Study:
    """After an event 30% leave, and otherwise 5%."""
    data = events(trial(rng))
    truth = special.expit(0.6 * data["baseline"] + 1).mean()
    left = leave(data, rng, 0.05 + 0.25 * data["y"])
    return Study(left, lambda fit, _: fit.means(LAST), truth, BINARY)


def within_between(rng: np.random.Generator) -> Study:
    """x has no effect, but its subjects' means go with their levels."""
    data = trial(rng)
    shared = rng.normal(size=150)[data["id"]]
    data = data.assign(x=data["x"] + shared, y=data["y"] + 0.6 * shared)
    return Study(data, effect("x"), 0, {}, {"fixed_effects": "id"}, "x")


def nesting(rng: np.random.Generator, sd: float = 0.7) -> Study:
    """The treatment is given to 16 whole sites, whose levels have a standard deviation of 0.7."""
    data = trial(rng)
    data["y"] += 0.15 * (data["site"] % 2 - data["arm"]) * data["week"]
    data = data.assign(arm=data["site"] % 2, y=data["y"] + rng.normal(0, sd, 16)[data["site"]])
    return Study(data, effect("arm", at={"week": [2]}), 0.3, {}, {"nested_in": "site"})


def weak_nesting(rng: np.random.Generator) -> Study:
    """The same with 0.35, which is hard to see and still does harm."""
    return nesting(rng, 0.35)


def influence(rng: np.random.Generator) -> Study:
    """One response is 999. The remedy leaves out the subject whom the finding names."""
    data = trial(rng)
    data.loc[rng.integers(len(data)), "y"] = 999
    return Study(data, effect("arm", at={"week": [2]}), 0.3, {}, {})


def shape(rng: np.random.Generator) -> Study:
    """The response is lognormal. The estimate is the mean where the baseline is low."""
    data = trial(rng)
    data["y"] = np.exp(data["mean"] + 0.6 * rng.normal(size=150)[data["id"]])
    data["y"] *= np.exp(rng.normal(0, 0.5, len(data)))
    at, truth = {"baseline": [-1.5], "arm": [0], "week": [0]}, np.exp(-0.9 + 0.61 / 2)
    return Study(data, lambda fit, _: fit.means(at), truth, {}, {"family": "gamma"})


def count_shape(rng: np.random.Generator) -> Study:
    """Negative binomial counts, first analysed as Poisson."""
    estimate, data = effect("baseline", measure="ratio"), counts(trial(rng), rng, 1.5)
    return Study(data, estimate, np.exp(0.9), {"family": "poisson"}, COUNTS)


def covariance(rng: np.random.Generator) -> Study:
    """x has a coefficient of 0.3, and its value at the visit before has 0.8."""
    data = trial(rng)
    data["earlier"] = np.where(data["week"] == 0, rng.normal(size=len(data)), data["x"].shift())
    data["y"] += 0.3 * data["x"] + 0.8 * data["earlier"]
    return Study(data, effect("x"), 0.3, {}, {"formula": f"{FORMULA} + earlier"}, "x")


def uneven(rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any]]:
    data = trial(rng)
    data["week"] += (delay := rng.random(len(data)))
    data["y"] += 0.15 * data["arm"] * delay + np.sin(data["week"])
    return data, {"formula": "y ~ s(baseline) + x + s(week, by=arm)"}


BINARY, COUNTS = {"family": "binomial"}, {"family": "negative_binomial"}
THREATS = {
    dropout: "dropout",
    binary_dropout: "dropout",
    within_between: "within_between",
    nesting: "nesting",
    weak_nesting: "nesting",
    influence: "influence",
    shape: "shape",
    count_shape: "shape",
    covariance: "covariance",
}
SOUND: dict[str, Callable[[np.random.Generator], tuple[pd.DataFrame, dict[str, Any]]]] = {
    "150 subjects": lambda rng: (trial(rng), {}),
    "24 subjects": lambda rng: (trial(rng, 24, 6), {}),
    "dropout by chance": lambda rng: (leave(trial(rng), rng, 0.12), {}),
    "curves, uneven times": uneven,
    "in sites": lambda rng: (nesting(rng).data, {"nested_in": "site"}),
    "events": lambda rng: (events(trial(rng)), BINARY),
    "counts": lambda rng: (counts(trial(rng), rng), COUNTS),
}


def fitted(data: pd.DataFrame, formula: str = FORMULA, **options: Any) -> ba.Fit:
    roles = {"cluster": "id", "time": "week"} | options
    with common.counting_warnings():
        model = ba.APLM(formula, data.drop(columns=["mean", "error"]), **roles)
        return model.fit(progress=False)


def covers(table: pd.DataFrame, truth: float) -> bool:
    return bool(table["lower"].item() <= truth <= table["upper"].item())


def threatened(make: Callable[[np.random.Generator], Study], seed: int) -> dict[str, Any]:
    study = make(np.random.default_rng(seed))
    first, data = fitted(study.data, **study.options), study.data
    concern, finding = first.assumptions(study.focus).loc[THREATS[make]]
    with common.counting_warnings():
        found = {"threat": make.__name__.replace("_", " "), "a concern": concern}
        found["covers at first"] = covers(study.estimate(first, False), study.truth)
        if make is influence:
            data = data[[f" id {id} has" not in finding for id in data["id"]]]
        if study.remedy is not None:
            second = fitted(data, **study.options | study.remedy)
            found["covers with the remedy"] = covers(study.estimate(second, True), study.truth)
    return found


def sound(name: str, seed: int) -> dict[str, Any]:
    """Without a focus in odd runs."""
    data, options = SOUND[name](np.random.default_rng(seed))
    concerns = fitted(data, **options).assumptions(None if seed % 2 else "arm")["concern"]
    return {"study": name, "any": concerns.any(), **concerns}


def averaged(structure: str, seed: int) -> dict[str, Any]:
    study = dropout(np.random.default_rng(seed))
    fit = fitted(study.data, covariance=structure)
    means = {f"over {own}": fit.means(LAST, average=own) for own in ("rows", "subjects")}
    return {"covariance": structure} | {k: covers(v, study.truth) for k, v in means.items()}


def main() -> None:
    options = common.arguments(__doc__, replicates=200)
    runs, jobs = options.replicates, options.jobs
    about = (f"- **{m.__name__.replace('_', ' ')}.** {common.about(m)}" for m in THREATS)
    common.publish(
        options,
        "assumptions",
        "The checks of assumptions",
        f"A trial of 150 subjects is analysed as `{FORMULA}`, with the options of `analyse`. "
        f"{trial.__doc__} Each figure is a per cent of {runs} runs, with its Monte Carlo error.",
        "## One threat at a time",
        "\n".join(about),
        "The table says how often the threat's row is a concern, and how often the fit's 95% "
        "interval covers the truth. For binary dropout the finding says that no covariance "
        "mends it.",
        common.means(common.repeat(threatened, THREATS, runs, jobs)),
        "## Sound studies",
        "How often a row is a concern. Half of the runs have `arm` as their focus.",
        common.means(common.repeat(sound, SOUND, runs, jobs)),
        "## Means under dropout",
        f"The coverage of the treated mean at the last visit, in {5 * runs:,} runs of the first "
        "threat. The truth is the mean of all who began. Random slopes are the right covariance.",
        common.means(common.repeat(averaged, ("slopes", "independence"), 5 * runs, jobs)),
    )


if __name__ == "__main__":
    main()
