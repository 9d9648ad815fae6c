"""A small weekly trial, and short ways to fit it."""

import numpy as np
import pandas as pd

import bayes_aplm as ba
from tests.helpers import (
    collecting,
    model,
)

WEEKS = [0, 2, 4, 10, 12]


def trial(seed=0, weeks=WEEKS):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(80), len(weeks))
    data = pd.DataFrame({"id": ids, "week": np.tile(weeks, 80), "x": rng.normal(size=len(ids))})
    data["arm"] = np.where(ids % 2, "Drug", "Placebo")
    noise = rng.normal(size=80)[ids] + rng.normal(size=len(ids))
    return data.assign(y=data["x"] + 0.1 * data["week"] * (ids % 2) + noise)


def trial_model(data, formula="y ~ x + arm", covariance="exchangeable", cluster="id", time="week"):
    return ba.APLM(formula, data, cluster=cluster, time=time, covariance=covariance)


def trial_fit(*arguments, **options):
    return trial_model(*arguments, **options).fit(penalty=None, se="robust")


def warned(*arguments, **options):
    with collecting() as texts:
        aplm = trial_model(*arguments, **options)
    return aplm, " ".join(texts)


def by_week(data, formula, **options):
    return model(data, formula, time="week", **options).fit(penalty=None, se="model")
