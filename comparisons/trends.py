"""Does a clear trend survive the posterior's prior, when time is a factor?"""

from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayes_aplm as ba
from comparisons import calibration, common
from comparisons.real_panels import SAFE

WEEKS = (0, 1, 2, 4, 6, 8, 10, 12)
FORMULA = "y ~ C(week) * arm"


def simulate(seed: int, subjects: int, difference: float) -> pd.DataFrame:
    """Eight visits over twelve weeks, and two equal arms that part in a straight line. Subjects'
    levels, their slopes and the noise have standard deviations 2.5, 0.3 and 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": range(subjects)}).merge(pd.DataFrame({"week": WEEKS}), how="cross")
    treated, (level, slope) = data["id"] % 2, rng.normal(0, [2.5, 0.3], (subjects, 2))[data["id"]].T
    y = (
        level
        + (slope - 0.4 + treated * difference / 12) * data["week"]
        + rng.normal(size=len(data))
    )
    return data.assign(arm=np.where(treated, "treated", "control"), y=y)


def run(seed: int, subjects: int, difference: float, prior: str, keep: bool) -> dict[str, Any]:
    data = simulate(seed, subjects, difference)
    with common.counting_warnings():
        model = ba.APLM(FORMULA, data, cluster="id", time="week", covariance="slopes")
        options = (
            SAFE
            | common.SHORT_RUN
            | {"sampler": "gibbs", "draws": 1_000, "keep": ["arm"] if keep else []}
        )
        posterior = model.sample(prior=prior, seed=seed, **options)
    last = posterior.effects("arm", at={"week": 12}).iloc[0]
    return {
        "prior": prior,
        "arm is kept": keep,
        "subjects": subjects,
        "difference": difference,
        "posterior mean": last["estimate"],
        "covers": last["lower"] <= difference <= last["upper"],
        "selects the interaction": "C(week):arm" in posterior.selected_terms,
    }


def main() -> None:
    options = common.arguments(__doc__, replicates=100)
    found = Parallel(options.jobs)(
        delayed(run)(seed, subjects, difference, prior, keep)
        for prior, keep in (("spike_slab", True), ("spike_slab", False), ("horseshoe", False))
        for subjects in (40, 100)
        for difference in (-7.2, 0.0)
        for seed in range(options.replicates)
    )
    table = (
        pd.DataFrame(found)
        .groupby(["prior", "arm is kept", "subjects", "difference"], sort=False)
        .mean()
    )
    common.publish(
        options.out / "trends.md",
        "A trend when time is a factor",
        "trends",
        f"`{FORMULA}` under random slopes, with the options of `analyse`. "
        f"{' '.join(str(simulate.__doc__).split())} `difference` is the true one at week 12, and "
        f"`covers` is for its 95% interval. Each row is the mean of {options.replicates} runs.",
        common.markdown(table.reset_index(), 2),
        "[Simulation-based calibration](trend_calibration.md) checks the samplers on such a model.",
    )
    cases = (
        calibration.Case(calibration.INDEPENDENT, "slopes", calibration.TREND, "terms", "gibbs"),
        calibration.Case("horseshoe", "slopes", calibration.TREND, "terms"),
    )
    models = (
        f"The model is `{calibration.TREND}`, with four visits and three groups. Spike-and-slab "
        "has `heredity=False`."
    )
    options.replicates *= 2
    calibration.report(cases, "trend_calibration", "trends", models, options)


if __name__ == "__main__":
    main()
