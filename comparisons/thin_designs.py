"""Designs in which few subjects carry an estimate, or the candidates use up the data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_aplm as ba
from comparisons import common

WEEKS = (0, 1, 2, 4, 6, 8, 12)


def subjects(
    seed: int, n: int, markers: int = 0, treated: int | None = None, missing: float = 0
) -> pd.DataFrame:
    """A level for each subject plus noise, and baseline columns that have no effect."""
    rng = np.random.default_rng(seed)
    arm = np.where(np.arange(n) < (treated or n // 2), "drug", "placebo")
    names = ["age", "bmi", "a", "b", *(f"m{k}" for k in range(markers))]
    table = pd.DataFrame(rng.normal(size=(n, len(names))), columns=names)
    table = table.assign(id=range(n), arm=arm, y=rng.normal(0, 1.5, n))
    data = table.merge(pd.DataFrame({"week": WEEKS}), how="cross")
    data["y"] += rng.normal(size=len(data))
    return data[(rng.random(len(data)) >= missing) | (data["week"] == 0)]


def last_visit(seed: int) -> pd.DataFrame:
    """Of 60 subjects, one in each arm reaches week 12."""
    return subjects(seed, 60).query("week < 12 or id in (0, 59)")


def markers(count: int) -> str:
    return " + ".join(f"m{k}" for k in range(count))


def safe_fit(formula: str, data: pd.DataFrame, covariance: str = "auto", **options: Any) -> ba.Fit:
    model = ba.APLM(formula, data, cluster="id", time="week", covariance=covariance)
    return model.fit(progress=False, **options)


def two_signals(seed: int, count: int) -> pd.DataFrame:
    """50 subjects, whose first two markers each have the effect of their levels' spread."""
    return subjects(seed, 50, count).eval("y = y + 1.5 * m0 - 1.5 * m1")


LATE = {"at": {"week": 12}}
NULLS: dict[str, tuple[Callable[[int], pd.DataFrame], str, str, dict[str, Any]]] = {
    "One in each arm reaches week 12, s(week, by=arm)": (
        last_visit,
        "s(week, by=arm)",
        "arm",
        LATE,
    ),
    "The same, poly(week, 4)*arm": (last_visit, "poly(week, 4) * arm", "arm", LATE),
    "12 subjects, 11 markers": (partial(subjects, n=12, markers=11), markers(11), "m0", {}),
    "The same, with missing visits": (
        partial(subjects, n=12, markers=11, missing=0.3),
        markers(11),
        "m0",
        {},
    ),
    "16 subjects, arm + s(age) + s(bmi)": (
        partial(subjects, n=16),
        "arm + s(age) + s(bmi)",
        "arm",
        {},
    ),
    "5 treated of 60, arm*(age + bmi + a + b)": (
        partial(subjects, n=60, treated=5),
        "arm * (age + bmi + a + b)",
        "arm",
        {},
    ),
    **{
        f"50 subjects, two signals, {count} markers": (
            partial(two_signals, count=count),
            markers(count),
            "m2",
            {},
        )
        for count in (48, 49, 50)
    },
}


def null_run(name: str, seed: int) -> dict[str, bool]:
    generate, terms, asked, options = NULLS[name]
    with common.counting_warnings() as warned:
        fit = safe_fit(f"y ~ {terms}", generate(seed))
        p = fit.effects(asked, **options)["p_value"].item()
    return {
        "p < 0.05": p < 0.05,
        "and no warning": p < 0.05 and not warned,
        "no p-value": np.isnan(p),
        "warned": bool(warned),
    }


def marker_run(count: int, seed: int) -> dict[str, float]:
    with common.counting_warnings():
        chosen = set(safe_fit(f"y ~ {markers(count)}", two_signals(seed, count)).selected_terms)
    return {"signals found": len(chosen & {"m0", "m1"}), "false terms": len(chosen - {"m0", "m1"})}


def serial_run(count: int, seed: int) -> dict[str, bool]:
    errors = ba.covariance.AR1(1, 0.7)
    data = ba.datasets.simulate(50, seed, n_covariates=count, cluster_size=6, covariance=errors)
    with common.counting_warnings():
        chosen = common.simulated_model(data, "auto", "y ~ . + s(z1) + s(z2)").covariance
    return {"AR(1) is chosen": chosen == ba.covariance.AR1()}


def main() -> None:
    options = common.arguments(__doc__, 200)

    def table(label: str, run: Callable[..., Any], cases: Any, replicates: int) -> str:
        found = common.repeat(run, cases, replicates, options.jobs)
        means = found.groupby(np.repeat(list(cases), replicates), sort=False).mean()
        return common.markdown(means.reset_index(names=label))

    many, few = options.replicates, max(options.replicates // 5, 1)
    common.publish(
        options,
        "thin_designs",
        "Estimates that rest on too little",
        f"The fit of `analyse`, for an effect that is truly 0. Entries are shares of {many} runs.",
        table("Design", null_run, NULLS, many),
        "## Markers that use up the subjects",
        f"50 subjects, and two strong signals among the baseline markers. Means of {few} runs. "
        "From 37 markers on there is no full model.",
        table("Markers", marker_run, (10, 24, 30, 36, 37, 42, 48, 49, 50, 60), few),
        "## Candidates that use up the rows",
        f'300 rows with AR(1) errors, under `covariance="auto"`. Shares of {few} runs. From 211 '
        "candidates on there is no full model.",
        table("Candidates", serial_run, (100, 160, 210, 211, 270, 284, 299, 305), few),
    )


if __name__ == "__main__":
    main()
