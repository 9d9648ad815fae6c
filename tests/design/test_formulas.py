"""Formulas and arguments as users write them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from tests.design.shared import by_week, trial_fit, trial_model, warned
from tests.helpers import (
    BY_COLUMNS,
    FORMULA,
    assert_same_fit,
    collecting,
    model,
    quick_sample,
)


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


@pytest.mark.parametrize("main", ["C(week)", "poly(week, 2)", "scale(week)"])
def test_an_interaction_with_the_line_of_a_recoded_column(curved, main):
    fit = by_week(curved, f"y ~ {main} + arm + arm:week", covariance="independence")
    placebo, week = curved["arm"] == "placebo", curved["week"].to_numpy()
    own = {"C": week[:, None] == np.unique(week), "p": np.vander(week, 3), "s": np.vander(week, 2)}
    x = np.column_stack([own[main[0]], placebo, placebo * week]).astype(float)
    expected = np.linalg.lstsq(x, curved["y"])[0][-2:]
    assert_allclose(
        fit.coefficients()["estimate"][["arm[T.placebo]", "arm[T.placebo]:week"]], expected
    )
    assert_allclose(
        fit.effects("arm", at={"week": [0, 4]})["estimate"], expected @ [[1, 1], [0, 4]]
    )
    kept = model(curved, f"y ~ {main} + arm + arm:week", time="week").fit(
        select="terms", keep="arm:week"
    )
    assert kept.selection["kept"].all()


def test_a_control_group_beside_a_factorial(curved):
    group = curved["id"] % 5
    curved = curved.assign(
        drug=group.map(dict(enumerate("0AABB"))).radd("d"), dose=group.map(dict(enumerate("nlhlh")))
    )
    with pytest.raises(ba.DataError, match="'drug.*'dose.*Join factors"):
        model(curved, "y ~ drug * dose", time="week")
    joined = curved.assign(group=curved["drug"] + curved["dose"])
    assert len(model(joined, "y ~ group", time="week").terms) == 5


def test_names_that_imitate_the_formula(weekly):
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(400, 3))).join(
        weekly[["id", "week", "y"]]
    )
    assert trial_model(table, "y ~ .").terms == ["Intercept", "0", "1", "2"]
    plain = table.rename(columns={0: "a", 1: "b", 2: "c"})
    assert_same_fit(trial_fit(table, "y ~ .^2"), trial_fit(plain, "y ~ .^2"))
    odd = plain.rename(columns={"a": "a b", "b": "a b c", "c": "a-b"})
    assert_same_fit(
        trial_fit(odd, "y ~ I(`a b c` - `a b` * `a-b`)"), trial_fit(plain, "y ~ I(b - a * c)")
    )
    with pytest.raises(ba.FormulaError, match="'Intercept'.*Rename"):
        trial_model(weekly.rename(columns={"x": "Intercept"}), "y ~ .")
    with pytest.raises(ba.FormulaError, match="'a:b'.*Rename"):
        trial_model(plain.rename(columns={"c": "a:b"}), "y ~ a:b + `a:b`")


def test_logic_has_rs_precedence(weekly, tmp_path):
    weekly["flag"] = weekly["week"].isin([2, 4])
    expected = trial_fit(weekly, "y ~ flag")
    for spelling in ("I(week > 0 & week < 10)", "I((week > 0) & (week < 10))"):
        fit = trial_model(weekly, f"y ~ {spelling}").fit(keep=spelling, se="robust")
        assert_same_fit(fit, expected)
        assert fit.selected == [spelling]
        fit.save(tmp_path / "fit.nc")
        assert_allclose(ba.load(tmp_path / "fit.nc").predict(weekly), expected.predict(weekly))


def test_the_dot(weekly):
    table = weekly.assign(a=weekly["x"] ** 2, b=weekly["x"] ** 3, c=np.sin(weekly.index))[
        ["id", "week", *"yabc"]
    ]
    assert trial_model(table, "y ~ .^2 - a:b").terms[1:] == ["a", "b", "c", "a:c", "b:c"]
    assert trial_model(table, "y ~ .^2 - a").terms[1:] == ["b", "c", "a:b", "a:c", "b:c"]
    for unclear, term in ((". + arm:week", "arm"), (". + I(x^2)", "x")):
        with pytest.raises(ba.FormulaError, match=f"whether the model has '{term}'"):
            trial_model(weekly, f"y ~ {unclear}")
    for meant in (". - x + I(x^2)", ". + s(x)", ". + C(arm)", ". + arm*week", ". + poly(x, 2)"):
        assert warned(weekly, f"y ~ {meant}")[1] == ""


@pytest.mark.parametrize("empty", [("Drug", 0), ("Drug", 4), ("Placebo", 0), ("Placebo", 4)])
def test_an_empty_cell(weekly, empty, tmp_path):
    hole = (weekly["arm"] == empty[0]) & (weekly["week"] == empty[1])
    aplm, text = warned(weekly[~hole], "y ~ arm * C(week)", "independence")
    assert "are dropped" in text
    assert len(aplm.terms) == 9
    aplm.fit(penalty=None).save(tmp_path / "fit.nc")
    fit = ba.load(tmp_path / "fit.nc")
    means = weekly[~hole].groupby(["arm", "week"])["y"].transform("mean")
    assert_allclose(fit.predict(weekly[~hole])["estimate"], means)
    with pytest.raises(ba.DataError, match="cannot estimate 40 of these rows"):
        fit.predict(weekly)


@pytest.mark.parametrize("dose", [1, "x"])
def test_nobody_treated_at_baseline(weekly, dose):
    weekly["treated"] = ((weekly["arm"] == "Drug") & (weekly["week"] > 0)) * weekly.get(dose, 1)
    aplm, text = warned(weekly, "y ~ C(week) + C(week):treated")
    assert "'C(week)[0]:treated'" in text
    assert len(quick_sample(aplm, draws=10).coefficients()) == 9


@pytest.mark.parametrize(
    "term",
    [
        "C(arm, 'Placebo')",
        "C(arm, ref='Placebo')",
        "factor(week, [4, 2, 0])",
        "relevel(arm, ref='Placebo')",
        "C(arm, Treatment(ref='Placebo'))",
        "C(arm, levels='Placebo')",
        "C()",
    ],
)
def test_other_spellings_of_a_reference_level(weekly, term):
    with pytest.raises(ba.FormulaError, match=r"C\(x, Treatment\('b'\)\)"):
        trial_model(weekly, f"y ~ {term}")


def test_a_misspelt_reference_level(weekly):
    with pytest.raises(ba.FormulaError, match="Did you mean 'Placebo'"):
        trial_model(weekly, "y ~ C(arm, Treatment('placebo'))")
    assert (
        trial_model(weekly, "y ~ factor(arm, levels=c('Placebo', 'Drug'))")
        .terms[1]
        .endswith("[T.Drug]")
    )


@pytest.mark.parametrize(
    ("keep", "kept"), [("arm", [1]), ("week:arm", [4]), ("I(x^2)", [3]), ("x", [3])]
)
def test_keep_by_the_columns_name(weekly, keep, kept):
    aplm = trial_model(weekly, "y ~ C(arm, Treatment('Placebo')) * week + I(x^2)")
    with collecting():
        assert aplm.fit(keep=keep, lam=1e9, select="columns").selected == [
            aplm.terms[k] for k in kept
        ]
