"""Tables with a known answer, for tests that follow a remedy."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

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


def items_and_subjects(item_sd=0.7):
    """40 subjects all see 20 items, and every other item has the condition."""
    rng, (subject, item) = np.random.default_rng(0), np.divmod(np.arange(800), 20)
    y = rng.normal(size=40)[subject] + item_sd * rng.normal(size=20)[item] + rng.normal(size=800)
    return pd.DataFrame({"id": subject, "item": item, "condition": item % 2, "y": y})


def assert_test_of_items(result, data):
    """The condition has about the t test of the items' means."""
    means, found = data.groupby("item")["y"].mean(), effect(result, "condition")
    t = stats.ttest_ind(means[1::2], means[::2]).statistic
    assert_allclose(found["estimate"] / found["se"], t, rtol=0.03)
    assert_allclose(found["df"], 18, rtol=0.06)
