"""Smooths and regression splines on awkward columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from tests.design.shared import trial_fit, trial_model
from tests.helpers import (
    FORMULA,
    assert_same_fit,
    collecting,
    model,
    quick_sample,
)


def test_a_slope_for_each_arm_beside_a_smooth(data):
    data["arm"] = np.where(data["id"] % 2, "a", "b")
    aplm = model(data, "y ~ arm + arm:z1 + s(z1)")
    assert aplm.terms == ["Intercept", "arm[T.b]", "arm[T.b]:z1"]
    by_hand = model(data.assign(slope=(data["arm"] == "b") * data["z1"]), "y ~ arm + slope + s(z1)")
    assert_same_fit(aplm.fit(penalty=None), by_hand.fit(penalty=None))


@pytest.mark.parametrize("engine", [lambda aplm: aplm.fit(knots=4), quick_sample])
@pytest.mark.parametrize(
    ("recode", "smooth", "message"),
    [
        (lambda z: pd.qcut(z, 3, labels=False), "s(z1, knots=2)", "3 distinct values"),
        (
            lambda z: z.clip(lower=z.quantile(0.6)),
            "s(z1, knots=6, placement='quantile')",
            "too tied",
        ),
        (lambda z: z + 20 * (z > 0.5), "s(z1)", "no data between"),
    ],
)
def test_awkward_smooths(data, engine, recode, smooth, message):
    with collecting():
        result = engine(model(data.assign(z1=recode(data["z1"])), FORMULA.replace("s(z1)", smooth)))
    assert any("s(z1)" in note and message in note for note in result.notes)
    assert np.isfinite(result.smooth("z1")).all(axis=None)
    assert result.smooth("z1", recode(data["z1"]))["estimate"].abs().max() < np.ptp(data["y"])


def test_a_smooth_of_two_values_is_refused(data):
    with pytest.raises(ba.DataError, match=r"s\(z1\) has only two"):
        model(data.assign(z1=data["z1"] > 0.5))


@pytest.mark.parametrize("engine", ["fit", "posterior"])
def test_prediction_uses_the_training_knots(data, engine, request):
    result = request.getfixturevalue(engine)
    edge = data.loc[[data["z1"].idxmax()]].drop(columns=["id", "y", "time"])
    pd.testing.assert_frame_equal(result.predict(edge), result.predict(data).loc[edge.index])
    steps = np.array([-1e-6, 0, 1, 2])
    with pytest.warns(ba.DataWarning, match="2 value.*'z1'.*straight line"):
        line = result.predict(pd.concat([edge] * 4).assign(z1=data["z1"].max() + steps))["estimate"]
    slopes = np.diff(line) / np.diff(steps)
    assert_allclose(slopes, slopes[0], rtol=1e-3)


@pytest.mark.parametrize("visits", [3, 4, 5])
def test_a_smooth_of_a_few_visits_draws_no_note(curved, visits):
    few = curved[curved["week"].isin([0, 2, 4, 6, 8][:visits])]
    found = ba.analyse(
        "y ~ s(week, by=arm)", few, cluster="id", time="week", covariance="exchangeable", seed=1
    )
    assert found.notes == ()


def test_regression_splines(weekly):
    expected = trial_fit(weekly, "y ~ cr(x, df=3, constraints='center')").predict(weekly)
    assert_allclose(trial_fit(weekly, "y ~ cr(x, df=4)").predict(weekly), expected, rtol=1e-5)
    assert_allclose(trial_fit(weekly, "y ~ 0 + cr(x, df=4)").predict(weekly), expected, rtol=1e-5)
    assert len(trial_model(weekly, "y ~ arm * cr(x, df=4)").terms) == 8
    with pytest.raises(ba.DataError, match=r"range of bs\(week, df=3\), 0 to 12"):
        trial_fit(weekly, "y ~ bs(week, df=3)").predict(weekly.assign(week=14))
    with pytest.warns(ba.DataWarning, match=r"range of cr\(week, df=3\), 0 to 12"):
        trial_fit(weekly, "y ~ cr(week, df=3)").predict(weekly.assign(week=14))
