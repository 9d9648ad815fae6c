"""Tables as they come: one test for each kind of input that trips up other tools."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from bayes_aplm.core._notes import collecting
from tests import dense
from tests.helpers import BY_COLUMNS, FORMULA, assert_same_fit, model, quick_sample


@pytest.mark.parametrize("covariance", ["exchangeable", "ar1", "rsm"])
def test_row_order_and_a_duplicated_index(data, covariance):
    expected = model(data, covariance=covariance).fit()
    for order in (
        np.argsort(data["time"].to_numpy()),
        np.random.default_rng(0).permutation(len(data)),
    ):
        moved = data.iloc[order].set_axis(np.arange(len(data)) % 7)
        before = moved.copy()
        fit = model(moved, covariance=covariance).fit()
        assert_same_fit(fit, expected)
        assert fit.residuals().index.equals(moved.index)
        assert_allclose(
            fit.residuals("whitened"), expected.residuals("whitened").iloc[order], atol=1e-7
        )
        assert_allclose(fit.predict(moved), expected.predict(data).iloc[order], atol=1e-7)
        assert moved.equals(before)


@pytest.mark.slow
def test_row_order_does_not_change_the_draws(data):
    assert_same_fit(
        quick_sample(model(data.sample(frac=1, random_state=0))), quick_sample(model(data))
    )


@pytest.mark.parametrize(
    "recode",
    [
        lambda ids: "p" + ids.astype(str),
        lambda ids: ids / 10,
        lambda ids: ids + 2**62,
        lambda ids: pd.Categorical(ids, range(100, -5, -1)),
        lambda ids: ids.map(lambda i: i if i % 2 else f"p{i}"),
    ],
)
def test_clusters_are_found_by_value(data, fit, recode):
    assert_same_fit(model(data.assign(id=recode(data["id"])).sort_values("z1")).fit(), fit)


def test_ids_and_levels_that_look_alike(data):
    with pytest.warns(ba.DataWarning, match="'P1 ', 'p1'"):
        model(data.assign(id=("p" + data["id"].astype(str)).replace({"p2": "P1 "})))
    with pytest.warns(ba.DataWarning, match="'Male', 'male'"):
        model(data.assign(sex=np.array(["Male", "male", "female"])[data["id"] % 3]), "y ~ sex")


def test_missing_values_are_counted_and_leave_a_gap():
    data = ba.datasets.simulate(50, 0, cluster_size=4)
    holed = data.assign(y=data["y"].mask(data["id"] == 1), x1=data["x1"].mask(data.index == 5))
    with pytest.warns(ba.DataWarning, match=r"5 of 200 rows.*y: 4, x1: 1.*1 whole cluster"):
        aplm = model(holed, "y ~ x1", ba.covariance.AR1(1, 0.7))
    fit, kept = aplm.fit(penalty=None), holed.notna().all(axis=1).to_numpy()
    assert "y: 4, x1: 1" in fit.summary()
    y, x, _ = dense.matrices(data, ["x1"])
    v = dense.covariance_matrix("ar1", {"variance": 1, "rho": 0.7}, data)[np.ix_(kept, kept)]
    assert_allclose(fit.coefficients()["estimate"], dense.gls(y[kept], x[kept], v)[0])
    assert fit.residuals().index.equals(data.index[kept])
    with pytest.raises(ba.DataError, match="missing='drop'"):
        model(holed, missing="raise")


@pytest.mark.parametrize(
    "name", ["CD4 count", "1B", "dose-mg", "âge", "s", "C", "a.b", "µg/L", "class", "it's"]
)
def test_odd_column_names_work_anywhere(data, fit, name):
    for column in ("y", "x1", "z1"):
        found = model(
            data.rename(columns={column: name}), FORMULA.replace(column, f"`{name}`")
        ).fit()
        assert_same_fit(found, fit)
        assert column == "y" or name in [*found.selected, *found.smooth_names]
    inside = model(data.rename(columns={"z1": name}), f"y ~ log(`{name}`) + x1:`{name}`")
    assert_same_fit(inside.fit(penalty=None), model(data, "y ~ log(z1) + x1:z1").fit(penalty=None))
    assert_same_fit(
        ba.APLM(FORMULA, data.rename(columns={"id": name}), cluster=name, time="time").fit(),
        ba.APLM(FORMULA, data, cluster="id", time="time").fit(),
    )


def test_r_habits(data):
    crossed = ["Intercept", "x1", "x2", "x1:x2"]
    assert model(data, "y ~ (x1 + x2)^2").terms == model(data, "y ~ x1*x2").terms == crossed
    by_hand = model(data.assign(a=np.log(data["z1"]), b=data["x1"] ** 2), "y ~ a + b").fit(
        penalty=None
    )
    assert_same_fit(model(data, "y ~ log(z1) + I(x1^2)").fit(penalty=None), by_hand)
    assert model(data, "y ~ . - z2 + s(z1)").terms == ["Intercept", "x1", "x2", "x3", "x4"]
    with pytest.raises(ba.FormulaError, match="cluster='id'"):
        model(data, "y ~ x1 + (1|id)")
    with pytest.raises(ba.FormulaError, match="knots="):
        model(data, "y ~ s(z1, k=10)")
    with pytest.raises(ba.FormulaError, match="stand alone"):
        model(data, "y ~ I(x1 * s(z1))")


def test_a_slope_for_each_arm_beside_a_smooth(data):
    data["arm"] = np.where(data["id"] % 2, "a", "b")
    aplm = model(data, "y ~ arm + arm:z1 + s(z1)")
    assert aplm.terms == ["Intercept", "arm[T.b]", "arm[T.b]:z1"]
    by_hand = model(data.assign(slope=(data["arm"] == "b") * data["z1"]), "y ~ arm + slope + s(z1)")
    assert_same_fit(aplm.fit(penalty=None), by_hand.fit(penalty=None))


def test_column_types(data):
    data = data.assign(
        x3=1.0 * (data["x3"] > 0),
        x4=np.round(20 * data["x4"]),
        arm=np.where(data["id"] % 2, "a", "b"),
    )
    formula = f"{FORMULA} + arm"
    expected, plain = (
        model(data, formula).fit(penalty=None),
        data.astype({"x3": bool, "x4": "int8"}),
    )
    arrow = plain.convert_dtypes(dtype_backend="pyarrow")
    for table in (
        plain,
        plain.convert_dtypes(),
        arrow,
        plain.astype(object),
        pl.from_pandas(plain),
    ):
        fit = model(table, formula).fit(penalty=None)
        assert_same_fit(fit, expected)
        assert_allclose(fit.predict(table), expected.predict(data))


@pytest.mark.parametrize("odd", ["1,5", "<0.1", ".", "n/a"])
@pytest.mark.parametrize("column", ["y", "x1", "z1", "time"])
def test_numbers_read_as_text(data, odd, column):
    text = data[column].round(1).astype(str).mask(data.index == 3, odd)
    with pytest.raises(ba.DataError, match=f"'{column}' holds numbers as text, such as '{odd}'"):
        model(data.assign(**{column: text}))


def test_free_text_is_not_a_factor(data):
    with pytest.raises(ba.DataError, match="'note' has 2.. different values"):
        model(data.assign(note=[f"seen by {k}" for k in range(len(data))]), "y ~ note")


def test_dates_and_durations(data):
    days = pd.to_timedelta((data["time"] * 365.25 * 24).round(), "h")
    data["time"], formula = days / pd.Timedelta(days=365.25), "y ~ x1 + x2 + s(time)"
    years = model(data, formula, "car1").fit()
    for values in (
        days,
        pd.Timestamp("2020-03-01") + days,
        pd.Timestamp("2020-03-01", tz="Asia/Tokyo") + days,
    ):
        fit = model(data.assign(time=values), formula, "car1").fit()
        assert_same_fit(fit, years, rtol=1e-5)
        assert "'time' is measured in days" in fit.summary()
        assert fit.covariance_parameters["decay"] * 365.25 == pytest.approx(
            years.covariance_parameters["decay"], rel=1e-5
        )
        assert_allclose(
            fit.smooth("time", values[:3])["estimate"],
            years.smooth("time", data["time"][:3])["estimate"],
            atol=1e-5,
        )
    with pytest.raises(ba.DataError, match="held dates.*plain numbers"):
        fit.predict(data)
    with pytest.raises(ba.DataError, match="dates as text.*to_datetime"):
        model(data.assign(time=values.dt.strftime("%d/%m/%Y")))


def test_infinity(data):
    with pytest.raises(ba.DataError, match=r"'x1' is infinite.*index 4"):
        model(data.assign(x1=data["x1"].mask(data.index == 4, np.inf)))
    with pytest.raises(ba.DataError, match=r"'log\(z2\)' is infinite.*index 7"):
        model(data.assign(z2=data["z2"].mask(data.index == 7, 0)), "y ~ log(z2)")


@pytest.mark.parametrize(
    ("call", "nearest"),
    [
        (lambda d: model(d, "y ~ X1"), "x1"),
        (lambda d: model(d, time="tme"), "time"),
        (lambda d: model(d, "y ~ lg(z1)"), "log"),
        (lambda d: model(d, covariance="exchangable"), "exchangeable"),
        (lambda d: model(d, missing="dorp"), "drop"),
        (lambda d: model(d).fit(penalty="SCAD"), "scad"),
        (lambda d: model(d).fit(se="robst"), "robust"),
        (lambda d: model(d).fit(tuning="unit_free"), "unit-free"),
        (lambda d: model(d).fit(keep=["X2"]), "x2"),
        (lambda d: model(d).sample(prior="horshoe"), "horseshoe"),
        (lambda d: model(d).fit().smooth("Z1"), "z1"),
        (lambda d: model(d).fit().residuals("whitend"), "whitened"),
    ],
)
def test_misspellings(data, call, nearest):
    with pytest.raises(ba.APLMError, match=f"Did you mean '{nearest}'"):
        call(data)


def test_redundant_columns(data):
    with pytest.raises(ba.DataError, match="constant.*'one'"):
        model(data.assign(one=1), "y ~ x1 + one")
    with pytest.raises(ba.DataError, match="collinear.*'x1', 'copy'"):
        model(data.assign(copy=2 * data["x1"] + 1), "y ~ x1 + x2 + copy")
    with pytest.raises(ba.DataError, match=r"collinear.*'z1', 's\(z1\)'"):
        model(data, "y ~ z1 + s(z1)")
    data["arm"] = np.where(data["id"] == 1, "gone", np.where(data["id"] % 2, "a", "b"))
    with collecting() as warned:
        aplm = model(data.assign(y=data["y"].mask(data["id"] == 1)), "y ~ arm")
    assert aplm.terms == ["Intercept", "arm[T.b]"]
    assert "'arm' with no rows are left out: 'gone'" in warned[1]


@pytest.mark.slow
def test_more_columns_than_rows():
    data = ba.datasets.simulate(20, 0, beta=[12, 0, -12], n_covariates=70)
    aplm = model(data, "y ~ . - z2 - x7 + s(z1, knots=4)")
    with pytest.raises(ba.DataError, match=r"or fit\(\) with no options"):
        aplm.fit(**BY_COLUMNS)
    with collecting():
        assert aplm.fit().selected == ["x1", "x3"]
    assert quick_sample(aplm).selected == ["x1", "x3"]


def test_few_clusters(data):
    with pytest.raises(ba.DataError, match="only one cluster"):
        model(data.assign(id=1))
    with pytest.warns(ba.DataWarning, match="correlation is not identified"):
        single = model(data.assign(id=data.index)).fit()
    assert_same_fit(single, model(data.assign(id=data.index), covariance="independence").fit())


@pytest.mark.parametrize("rho", [-0.2, 0, 0.5, 0.99])
@pytest.mark.parametrize("name", ["exchangeable", "ar1"])
def test_any_true_correlation(name, rho):
    truth = ba.covariance._REGISTRY[name](1, rho)
    data = ba.datasets.simulate(400, 0, covariance=truth)
    found = model(data, "y ~ . + s(z1) + s(z2)", name).fit().covariance_parameters
    assert abs(found["rho"] - rho) < 4 * (1 - rho**2) / np.sqrt(
        400
    )  # one pair a cluster would do this well
    assert np.linalg.eigvalsh(dense.covariance_matrix(name, found, data.head(3)))[0] > 0


@pytest.mark.parametrize("rho", [-0.2, 0, 0.5, 0.99])
def test_twenty_pairs_and_one_cluster_of_sixty(rho):
    pairs = ba.datasets.simulate(
        20, 0, cluster_size=2, covariance=ba.covariance.Exchangeable(1, rho)
    )
    large = ba.datasets.simulate(
        1, 1, cluster_size=60, covariance=ba.covariance.Exchangeable(1, max(rho, 0))
    )
    data = pd.concat([pairs, large.assign(id=0)])
    with collecting():
        fit = model(data, "y ~ x1 + x2 + x5 + s(z1) + s(z2)").fit(penalty=None, se="corrected")
    found = fit.covariance_parameters["rho"]
    assert -1 / 59 < found < 1
    assert np.isfinite(fit.coefficients()[["estimate", "se"]]).all(axis=None)
    assert ("boundary" in fit.summary()) == (found < -1 / 59 + 1e-4)


def test_a_correlation_at_its_boundary_warns(data):
    data["y"] -= data.groupby("id")["y"].transform("mean")
    with pytest.warns(ba.ConvergenceWarning, match="'rho' at the boundary"):
        assert "boundary" in model(data, "y ~ 1").fit().summary()


def test_tied_times(data):
    tied = pd.concat([data, data[data["id"] == 17].head(1).assign(y=0.5)])
    for covariance in ("ar1", "car1"):
        with pytest.raises(ba.DataError, match="tied times: 17"):
            model(tied, covariance=covariance)
    fit = model(tied, covariance="rsm").fit(penalty=None)
    y, x, b = dense.matrices(tied)
    expected = dense.gls(
        y, np.c_[x, b], dense.covariance_matrix("rsm", fit.covariance_parameters, tied)
    )[0]
    assert_allclose(fit.coefficients()["estimate"], expected[:5])


def test_rsm_with_two_visits():
    data = ba.datasets.simulate(80, 0, cluster_size=2)
    with pytest.warns(ba.DataWarning, match="not identified"):
        aplm = model(data, covariance="rsm")
    assert_same_fit(aplm.fit(penalty=None), model(data).fit(penalty=None), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "factors"),
    [
        ({"y": lambda d: d["y"] + 1000}, [1, 1, 1, 1]),
        ({"y": lambda d: d["y"] * 1e6}, [1e6] * 4),
        ({"x2": lambda d: d["x2"] * 1e6}, [1, 1e-6, 1, 1]),
        ({"x1": lambda d: 2000 + 12 * d["x1"]}, [1 / 12, 1, 1, 1]),
    ],
)
def test_units_and_origin(data, fit, posterior, change, factors):
    aplm = model(data.assign(**change))
    assert_allclose(
        aplm.fit().coefficients()["estimate"][1:],
        fit.coefficients()["estimate"][1:] * factors,
        rtol=1e-6,
    )
    found, expected = (
        aplm.sample(prior="horseshoe", seed=1, progress=False).coefficients()[1:],
        posterior.coefficients()[1:],
    )
    # Rounding sends the chains along other paths, so they agree within Monte Carlo error.
    error = expected["se"] * np.sqrt(1 / found["ess"] + 1 / expected["ess"])
    assert ((found["estimate"] / factors - expected["estimate"]).abs() < 4 * error).all()
    assert found["selected"].equals(expected["selected"])


@pytest.mark.parametrize("tuning", ["unit-free", "paper"])
def test_a_huge_lam(data, tuning):
    fit = model(data).fit(lam=1e12, keep=["x3"], tuning=tuning, **BY_COLUMNS)
    assert fit.selected == ["x3"]
    columns = ["estimate", "se"] if tuning == "paper" else ["estimate"]
    alone = model(
        data, "y ~ x3 + s(z1)", ba.covariance.Exchangeable(**fit.covariance_parameters)
    ).fit(penalty=None, tuning="paper")
    assert_allclose(fit.coefficients().query("selected")[columns], alone.coefficients()[columns])
    assert_allclose(fit.smooth("z1"), alone.smooth("z1"))


@pytest.mark.parametrize("engine", [lambda aplm: aplm.fit(knots=4), quick_sample])
@pytest.mark.parametrize(
    ("recode", "smooth", "message"),
    [
        (lambda z: pd.qcut(z, 3, labels=False), "s(z1)", "3 distinct values"),
        (
            lambda z: z.clip(lower=z.quantile(0.6)),
            "s(z1, knots=6, placement='quantile')",
            "too tied",
        ),
        (lambda z: z + 20 * (z > 0.5), "s(z1)", "no data between"),
    ],
)
@pytest.mark.filterwarnings("ignore:The rows of s.z1. leave a gap")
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


def test_prediction_with_levels_and_missing_values(data):
    data["arm"] = np.array(["a", "b", "c"])[data["id"] % 3]
    fit = model(data, "y ~ scale(x1) + arm + s(z1)").fit(penalty=None)
    expected, one = fit.predict(data), data[data["arm"] == "c"]
    assert_allclose(expected["estimate"], data["y"] - fit.residuals(), atol=1e-10)
    pd.testing.assert_frame_equal(fit.predict(one), expected.loc[one.index])
    with pytest.raises(ba.DataError, match="does not know: 'd'"):
        fit.predict(one.assign(arm="d"))
    holed = fit.predict(
        data.assign(x1=data["x1"].mask(data.index == 2), arm=data["arm"].mask(data.index == 9))
    )
    assert holed.loc[[2, 9]].isna().all(axis=None)
    pd.testing.assert_frame_equal(holed.drop([2, 9]), expected.drop([2, 9]))
    assert fit.predict(data.head(1).assign(arm=None)).isna().all(axis=None)
