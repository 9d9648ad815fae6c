"""Does a clear trend survive the posterior's prior, when time is a factor?"""

from argparse import Namespace
from functools import partial

import numpy as np
import pandas as pd

import bayes_aplm as ba
from comparisons import calibration, common

WEEKS = (0, 1, 2, 4, 6, 8, 10, 12)
FORMULA = "y ~ C(week) * arm"


def simulate(seed: int, subjects: int, difference: float) -> tuple[pd.DataFrame, ba.Truth]:
    """Eight visits over twelve weeks, and two equal arms that part in a straight line. Subjects'
    levels, their slopes and the noise have standard deviations 2.5, 0.3 and 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": range(subjects)}).merge(pd.DataFrame({"week": WEEKS}), how="cross")
    treated, (level, slope) = data["id"] % 2, rng.normal(0, [2.5, 0.3], (subjects, 2))[data["id"]].T
    slope = slope - 0.4 + treated * difference / 12
    y = level + slope * data["week"] + rng.normal(size=len(data))
    data = data.assign(arm=np.where(treated, "treated", "control"), y=y)
    return data, ba.Truth({"arm": difference})


def last_difference(data: pd.DataFrame, seed: int, prior: str, keep: str = "") -> pd.DataFrame:
    """The arms' difference at week 12, and whether their interaction with time is selected."""
    model = ba.APLM(FORMULA, data, cluster="id", time="week", covariance="slopes")
    posterior = model.sample(prior=prior, keep=keep or (), seed=seed, **common.SHORT_RUN)
    found = posterior.effects("arm", at={"week": 12})
    return found.assign(selected="C(week):arm" in posterior.selected_terms)


METHODS = {
    "spike-and-slab, arm kept": partial(last_difference, prior="spike_slab", keep="arm"),
    "spike-and-slab": partial(last_difference, prior="spike_slab"),
    "horseshoe": partial(last_difference, prior="horseshoe"),
}


def coverage(options: Namespace) -> None:
    conditions = {"subjects": [40, 100], "difference": [-7.2, 0.0]}
    table = common.run_study("trends", options, simulate, METHODS, conditions=conditions).by_term
    common.publish(
        options,
        "trends",
        "A trend when time is a factor",
        f"`{FORMULA}` under random slopes, with the options of `analyse`. "
        f"{common.about(simulate)} `difference` is the true one at week 12, and "
        "`selected` is for the interaction. Each row has its Monte Carlo errors over "
        f"{options.replicates} runs.",
        common.measures(table.droplevel("term"), {"bias": 2, "coverage": 2, "selected": 2}),
        "[Simulation-based calibration](trend_calibration.md) checks the samplers on such a model.",
    )


def main() -> None:
    coverage(options := common.arguments(__doc__, replicates=100))
    cases = (
        calibration.Case(calibration.INDEPENDENT, "slopes", calibration.TREND, "terms", "gibbs"),
        calibration.Case("horseshoe", "slopes", calibration.TREND, "terms"),
    )
    models = (
        f"The model is `{calibration.TREND}`, with four visits and three groups. Spike-and-slab "
        "has `heredity=False`."
    )
    options.replicates *= 2
    calibration.report(cases, "trend_calibration", models, options)


if __name__ == "__main__":
    main()
