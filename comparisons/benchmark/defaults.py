"""The jobs that time calls with no options, and fixed effects. Each has its baseline beside it."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_aplm as ba
from comparisons.benchmark.jobs import PAPER, peak_bytes, tenfold
from comparisons.benchmark.timing import median_seconds
from comparisons.common import CD4, SIMULATED, counting_warnings

LINEAR = f"y ~ {' + '.join(f'x{k}' for k in range(10))}"


def fit(table: str, method: str) -> dict[str, float]:
    """From the DataFrame to the coefficients: by default, or the paper's exchangeable fit."""
    if table == "CD4":
        model, repeats = partial(ba.APLM, CD4, ba.datasets.load_cd4(), time="year"), 15
    else:
        data = ba.datasets.simulate(25_000, 0, cluster_size=8)
        model, repeats = partial(ba.APLM, SIMULATED, data, time="time"), 3

    def work() -> pd.DataFrame:
        if method == "paper":
            return model(cluster="id", covariance="exchangeable").fit(**PAPER).coefficients()
        return model(cluster="id").fit(progress=False).coefficients()

    with counting_warnings():
        return {"seconds": median_seconds(work, repeats)}


def million_rows() -> dict[str, float]:
    data = ba.datasets.simulate(200_000, 0, cluster_size=5, n_covariates=50)
    data["z3"] = np.random.default_rng(1).uniform(size=len(data))
    model = partial(ba.APLM, "y ~ . + s(z1) + s(z2) + s(z3)", cluster="id", time="time")
    knots: dict[str, int] = {}

    def work() -> None:
        fit = model(data).fit(progress=False)
        fit.coefficients()
        knots.update(fit.knots)

    with counting_warnings():
        model(data[:5_000]).fit(progress=False)
        peak = peak_bytes(work)
    return {"peak": peak, "matrix": 8 * len(data) * (1 + 50 + sum(knots.values()) + 3 * 3)}


def _panel(subjects: int) -> pd.DataFrame:
    rng, (subject, year) = np.random.default_rng(0), np.divmod(np.arange(10 * subjects), 10)
    level = rng.normal(size=subjects)[subject] + rng.normal(size=10)[year]
    x = pd.DataFrame(rng.normal(size=(len(year), 10)) + level[:, None]).add_prefix("x")
    return x.assign(y=x["x0"] + level + rng.normal(size=len(year)), id=subject, year=year)


def _within(data: pd.DataFrame) -> Any:
    model = ba.APLM(LINEAR, data, cluster="id", time="year", fixed_effects=["id", "year"])
    return model.fit(penalty=None, se="robust", progress=False).coefficients()


def fixed_effects(program: str) -> dict[str, float]:
    data = _panel(100_000)
    if program == "ours":
        return {"seconds": median_seconds(partial(_within, data), 5)}
    import pyfixest

    fitted = partial(pyfixest.feols, f"{LINEAR} | id + year", data, vcov={"CRV1": "id"})
    return {"seconds": median_seconds(lambda: fitted().tidy(), 5)}


def tenfold_fixed_effects() -> dict[str, float]:
    return tenfold(_within, _panel(10_000), _panel(100_000))
