"""s(t, by=g): a curve for each group, or a varying coefficient."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from tests import dense
from tests.helpers import assert_same_fit, model, panel

ERRORS = {"variance": 1.0, "rho": 0.4}


def fitted(data, formula):
    return model(data, formula, ba.covariance.Exchangeable(**ERRORS)).fit(
        penalty=None, se="model", knots=4
    )


def reference(data, multipliers):
    """GLS with an intercept and a basis for each multiplier: coefficients and their covariance."""
    basis = np.column_stack([np.ones(len(data)), dense.spline_basis(data["z1"].to_numpy(), 2)])
    d = np.hstack([basis * m[:, None] for m in multipliers])
    return dense.gls(data["y"].to_numpy(), d, dense.covariance_matrix("exchangeable", ERRORS, data))


def test_each_group_has_its_own_curve():
    data, at = panel(), np.array([0.1, 0.3, 0.6])
    curves = fitted(data, "y ~ s(z1, knots=2, by=site)").smooth("site:s(z1)", at)
    c, covariance, _ = reference(data, pd.get_dummies(data["site"]).to_numpy(float).T)
    for k, level in enumerate("abc"):
        own, rows = slice(6 * k + 1, 6 * k + 6), dense.spline_basis(data["z1"].to_numpy(), 2, at)
        found = curves[curves["site"] == level]
        assert_allclose(found["estimate"], rows @ c[own], atol=1e-8)
        assert_allclose(found["se"] ** 2, np.diag(rows @ covariance[own, own] @ rows.T))


def test_the_common_curve_is_the_groups_average():
    data, at = panel(), [0.1, 0.5]
    fit = fitted(data, "y ~ site*s(z1)")
    groups = fit.smooth("site:s(z1)", at).pivot(index="at", columns="site", values="estimate")
    assert_allclose(
        groups @ data["site"].value_counts(normalize=True), fit.smooth("z1", at)["estimate"]
    )


def test_a_varying_coefficient():
    data, at = panel(), np.array([0.1, 0.3, 0.6])
    found = fitted(data, "y ~ s(z1, knots=2, by=x1)").smooth("x1:s(z1)", at)
    c, covariance, _ = reference(data, [np.ones(len(data)), data["x1"].to_numpy()])
    rows = np.c_[np.ones(3), dense.spline_basis(data["z1"].to_numpy(), 2, at)]
    assert_allclose(found["estimate"], rows @ c[6:])
    assert_allclose(found["se"] ** 2, np.diag(rows @ covariance[6:, 6:] @ rows.T))


@pytest.mark.parametrize(
    "terms",
    ["arm*s(z1)", "s(z1)*arm", "arm + s(z1) + s(z1, by=arm)", 's(z1, by="arm")', "arm:s(z1)"],
)
def test_spellings(terms):
    data = panel()
    fit = fitted(data, f"y ~ x1 + {terms}")
    assert fit.selected_terms == ["x1", "arm", "s(z1)", "arm:s(z1)"]
    assert fit.smooth_names == ["z1", "arm[a]:s(z1)", "arm[b]:s(z1)"]
    assert_same_fit(fit, fitted(data, "y ~ x1 + s(z1, by=arm)"))


def test_a_departure_is_selected_only_when_it_is_there():
    data = panel().assign(y=lambda d: d["y"] + 2 * (d["arm"] == "b") * np.cos(6 * d["z1"]))
    aplm = model(data, "y ~ x1 + s(z1, by=arm) + s(z1, by=site)")
    classes = aplm.fit(select="terms", trust_covariance=False).smooths["class"]
    assert classes.to_dict() == {
        "z1": "nonlinear",
        "arm:s(z1)": "nonlinear",
        "site:s(z1)": "absent",
    }
    kept = aplm.fit(select="terms", keep="s(z1, by=site)", lam=1e6, trust_covariance=False)
    assert kept.selected_terms == ["site", "s(z1)", "site:s(z1)"]


@pytest.mark.filterwarnings("ignore:The rows of arm.b..s.z1. leave a gap")
def test_a_group_with_a_short_range():
    data = panel().query("arm == 'a' or z1 < 0.4")
    with pytest.warns(ba.DataWarning, match="arm:s.z1. uses .* in some group"):
        fit = fitted(data, "y ~ s(z1, by=arm)")
    assert fit.smooth("arm[b]:s(z1)")["at"].max() < 0.4
    with pytest.warns(ba.DataWarning, match=r"group of arm\[b\]:s.z1. has no rows there"):
        fit.predict(pd.DataFrame({"arm": ["b"], "z1": [0.7]}))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("arm*site*s(z1)", "join them in one column"),
        ("s(z1):s(z2)", "one other variable"),
        ("s(z1, by=[arm, site])", "by takes one column"),
        ("s(z1, by=poly(x1, 2))", "one number for each row"),
        ("s(z1, by=z2) + s(z2)", "needs 'z2' as a linear term"),
        ("arm:z1 + s(z1, by=arm)", "contains a:x"),
        ("s(flat, by=arm)", "constant in the group 'b'"),
        ("s(z1, by=amr)", "arm"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(ba.APLMError, match=message):
        model(panel().assign(flat=lambda d: d["z1"] * (d["arm"] == "a")), f"y ~ {terms}")
