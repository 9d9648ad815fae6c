"""Tables with a known answer, for tests that follow a remedy."""

import contextlib

import numpy as np
import pandas as pd
import pytest

import bayes_aplm as ba
from bayes_aplm.core._notes import gathering

follows = pytest.mark.follows


@contextlib.contextmanager
def warned(*kinds):
    """The block must warn of these kinds. Its other warnings are let pass."""
    with gathering() as notes:
        yield notes
    assert set(kinds) <= {note.kind for note in notes}, [note.text for note in notes]


def assert_near(row, truth, errors=3):
    """An estimate lies within some of its standard errors of the truth."""
    assert np.all(np.abs(row["estimate"] - truth) < errors * row["se"]), (row, truth)


def table(n=120, m=4, seed=0):
    """With `y`, whose arms differ by 1, and a `level` for each subject."""
    rng, (subject, week) = np.random.default_rng(seed), np.divmod(np.arange(n * m), m)
    data = pd.DataFrame({"id": subject, "week": week, "arm": subject % 2})
    level = rng.normal(size=n)[subject]
    return rng, data.assign(level=level, y=data["arm"] + level + rng.normal(size=n * m))


def fit(formula, data, cluster="id", covariance="independence", **options):
    """The full model with nothing chosen or adjusted, so that plain means are its answer."""
    model = ba.APLM(formula, data, cluster=cluster, covariance=covariance, **options)
    return model.fit(penalty=None, knots=4, bias_reduction=False)


def effect(result, name="arm", **options):
    return result.effects(name, **options).iloc[0]


def raw_difference(values, data):
    return values[data["arm"] == 1].mean() - values[data["arm"] == 0].mean()
