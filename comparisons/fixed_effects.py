"""A confounder between subjects: do fixed effects keep the coverage and the selection?"""

from typing import Any

import numpy as np
import pandas as pd

import bayes_aplm as ba
from comparisons import common

TRUTH = pd.Series({"x0": 0.5, "x1": -0.3})
NOISE = [f"x{k}" for k in range(2, 8)]
FORMULA = f"y ~ {' + '.join([*TRUTH.index, *NOISE])} + s(z)"
OPTIONS: dict[str, dict[str, Any]] = {
    "none": {},
    "subjects and years": {"fixed_effects": ["id", "year"]},
    "the same, with AR(1)": {"fixed_effects": ["id", "year"], "covariance": "ar1"},
    "the same, with holes": {"fixed_effects": ["id", "year"], "missing": "impute"},
}


def panel(rng: np.random.Generator) -> pd.DataFrame:
    """100 subjects are seen in about six of eight years. Each subject's level, with a deviation of
    2, and each year's, with one of 1, also move all eight covariates and the curve's column. Two
    covariates have effects, of 0.5 and −0.3. Errors and covariates follow an AR(1) with 0.5."""
    series = rng.normal(size=(8, 100, 10))
    for t in range(1, 8):
        series[t] = 0.5 * series[t - 1] + 0.75**0.5 * series[t]
    year, subject = np.divmod(np.arange(800), 100)
    level = 2 * rng.normal(size=100)[subject] + rng.normal(size=8)[year]
    own = series.reshape(800, 10)
    data = pd.DataFrame(own[:, :9] + 0.4 * level[:, None], columns=[*TRUTH.index, *NOISE, "z"])
    y = data[TRUTH.index] @ TRUTH + np.sin(data["z"]) + level + own[:, 9]
    return data.assign(y=y, id=subject, year=year)[rng.random(800) < 0.75]


def run(case: str, seed: int) -> dict[str, Any]:
    data, options = panel(rng := np.random.default_rng(seed)), OPTIONS[case]
    if "missing" in options:
        data["x0"] = data["x0"].mask(rng.random(len(data)) < np.where(data["y"] > 0, 0.3, 0.05))
    found: dict[str, Any] = {"fixed effects": case}
    with common.counting_warnings():
        model = ba.APLM(FORMULA, data, cluster="id", time="year", **options)
        posterior = model.sample(seed=seed, draws=300, chains=2, cores=1)
        for name, result in (("fit", model.fit()), ("posterior", posterior)):
            table = result.coefficients().loc[TRUTH.index]
            found[f"{name} covers"] = ((table["lower"] < TRUTH) & (table["upper"] > TRUTH)).mean()
            found[f"{name} selects noise"] = not set(NOISE).isdisjoint(result.selected)
            found[f"{name}'s power"] = table["selected"].mean()
    return found


def main() -> None:
    options = common.arguments(__doc__, replicates=200)
    common.publish(
        options,
        "fixed_effects",
        "Fixed effects",
        f"{common.about(panel)} With holes, x0 is missing more often where the response is high. "
        "The intervals are the 95% ones of the two effects. Each figure is a per cent of "
        f"{options.replicates} runs, with its Monte Carlo error.",
        common.means(common.repeat(run, list(OPTIONS), options.replicates, options.jobs)),
    )


if __name__ == "__main__":
    main()
