"""`cross_validate`, against a loop over its folds."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayes_aplm as ba
from tests.remedies.shared import warned

pytestmark = pytest.mark.filterwarnings("ignore::bayes_aplm.APLMWarning")
FORMULA = "y ~ x1 + x2 + x3 + s(z1)"


def fitted(formula=FORMULA, **options):
    return lambda data, seed: ba.APLM(formula, data, cluster="id", time="time", **options).fit()


def mean(data, seed):
    return SimpleNamespace(predict=lambda rows: np.full(len(rows), data["y"].mean()))


def test_errors_and_frequencies_against_a_loop():
    data = ba.datasets.simulate(50, 0, signal=0.3).sample(frac=1, random_state=0)
    found = ba.cross_validate({"mean": mean, "fit": fitted()}, data, cluster="id", folds=3)
    assert found.fold.groupby(data["id"]).nunique().max() == 1
    errors, chosen = pd.DataFrame(index=data.index, columns=["mean", "fit"], dtype=float), []
    for _, held in data.groupby(found.fold):
        rest = data.drop(held.index)
        chosen.append((fit := fitted()(rest, 0)).selection["selected"])
        errors.loc[held.index, "fit"] = (held["y"] - fit.predict(held)["estimate"]) ** 2
        errors.loc[held.index, "mean"] = (held["y"] - rest["y"].mean()) ** 2
    gaps = errors["mean"] - errors["fit"]
    sums = (gaps - gaps.mean()).groupby(data["id"]).sum()
    assert_allclose(found.performance["error"], errors.mean())
    assert_allclose(found.performance["difference"], [gaps.mean(), 0])
    assert_allclose(found.performance["difference_se"], [sums.sem() * 50 / len(data), 0])
    assert_allclose(found.frequency["fit"], np.mean(chosen, axis=0))
    assert "squared error" in found.summary()
    again = ba.cross_validate(
        {"mean": mean}, data.sort_index(), cluster="id", folds=3, response="y"
    )
    assert_allclose(again.performance["error"]["mean"], errors["mean"].mean())


def test_no_row_of_a_held_out_subject_informs_a_choice():
    """The first fold gets a jump and random slopes, which move the knots and the covariance."""
    data, made = ba.datasets.simulate(80, 1, cluster_size=5), []

    def method(rows, seed):
        made.append(fit := fitted()(rows, seed))
        return fit

    before = ba.cross_validate({"fit": method}, data, cluster="id", folds=2)
    held = before.fold == 0
    spoilt = 30 * (data["z1"] > 0.5) + 3 * data["time"] * (data["id"] % 3)
    after = ba.cross_validate(
        {"fit": method}, data.assign(y=data["y"] + held * spoilt), cluster="id", folds=2
    )
    assert_allclose(after.predictions[held], before.predictions[held], rtol=0, atol=0)
    assert made[0].summary() == made[2].summary()
    assert made[1].knots != made[3].knots
    assert list(made[1].covariance_parameters.index) != list(made[3].covariance_parameters.index)


def test_the_deviance_of_events_given_as_text():
    data = ba.datasets.simulate(80, 0, family="binomial", signal=0.5)
    text = data.assign(y=np.where(data["y"], "yes", "no"), x1=data["x1"].mask(data.index < 2))
    with warned("dropped_rows") as notes:
        found = ba.cross_validate({"fit": fitted(family="binomial")}, text, cluster="id", folds=2)
    assert any("2 row(s) lack a response or a prediction" in note.text for note in notes)
    p, y = found.predictions["fit"], data["y"]
    direct = -2 * (special.xlogy(y, p) + special.xlogy(1 - y, 1 - p))
    assert_allclose(found.performance["error"], direct[2:].mean())


def test_what_cannot_be_compared():
    data = ba.datasets.simulate(30, 0, family="poisson", signal=0.2)
    mixed = {"a": fitted(), "b": fitted(family="poisson")}
    for methods, words in (
        ({"a": mean}, "Name the column as response="),
        ({"a": fitted(), "b": fitted("sqrt(y) ~ x1")}, "same response"),
        (mixed, "deviances of 'gaussian', 'poisson'"),
        ({"a": lambda data, seed: 1}, "'a' failed in fold 0.* predict"),
    ):
        with pytest.raises(ba.APLMError, match=words):
            ba.cross_validate(methods, data, cluster="id", folds=2)
    found = ba.cross_validate(mixed, data, cluster="id", folds=2, response="y")
    assert_allclose(
        found.performance["error"], (found.predictions.sub(data["y"], axis=0) ** 2).mean()
    )
