"""The product against R, and against the paper's Table 3."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from comparisons import common, paper_cd4
from tests.helpers import ROOT, model

FOLDER = ROOT / "tests" / "reference"
NLME = json.loads((FOLDER / "cd4_nlme.json").read_text())
R = json.loads((FOLDER / "r_fits.json").read_text())
PANEL = pd.read_csv(FOLDER / "panel.csv")


@pytest.mark.filterwarnings("ignore:The basis of")  # four knots cannot follow the fall at year 0
@pytest.mark.parametrize("expected", NLME, ids=lambda case: case["covariance"])
def test_cd4_matches_nlme_and_clubsandwich(cd4, expected):
    aplm = model(cd4, expected["formula"], expected["covariance"], "year")
    assert aplm.terms == [term.strip("()") for term in expected["terms"]]
    for se in ("model", "robust", "corrected"):
        fit = aplm.fit(penalty=None, se=se, knots=4)
        table = fit.coefficients()
        # Both sides stop their optimisers near 1e-6.
        assert ((table["estimate"] - expected["estimate"]).abs() / table["se"]).max() < 1e-4
        assert_allclose(table["se"], expected[f"se_{se}"], rtol=1e-4)
    assert_allclose(table["df"], expected["df_corrected"], rtol=1e-4)
    assert fit.covariance_parameters.to_dict() == pytest.approx(
        expected["parameters"], rel=1e-4, abs=1e-4
    )


@pytest.mark.filterwarnings("ignore:The basis of")
def test_table_3(cd4):
    table = paper_cd4.table3(paper_cd4.models(cd4))
    assert len(table) == len(common.printed(3)) == 66
    assert ((table["estimate"] != 0) == (table["se_printed"] != 0)).all()
    assert (
        (table["estimate"] - table["estimate_printed"]).abs() <= 0.25 * table["se_printed"]
    ).all()
    assert (table["se"] - table["se_printed"]).abs().max() <= 0.005


def test_unstructured_matches_nlme():
    aplm, expected = model(PANEL, "y ~ x1 + x2 + s(z)", "unstructured", "visit"), R["unstructured"]
    fit = aplm.fit(penalty=None, se="model")
    # gls stops its optimiser near 1e-5.
    assert_allclose(
        fit.coefficients()[["estimate", "se"]].T, [expected["estimate"], expected["se"]], rtol=1e-4
    )
    assert_allclose(fit.covariance_parameters, expected["variance"] + expected["rho"], atol=2e-4)
    bic = aplm.rank_covariances(["unstructured", "exchangeable"])["bic"]
    assert bic["unstructured"] - bic["exchangeable"] == pytest.approx(
        expected["bic_less_exchangeable"], abs=1e-4
    )


def test_a_fixed_correlation_matches_geepack():
    expected = R["geepack"]
    every = pd.MultiIndex.from_product([PANEL["id"].unique(), range(1, 5)], names=["id", "visit"])
    with_gaps = PANEL.set_index(["id", "visit"]).reindex(every).reset_index()
    with pytest.warns(ba.DataWarning, match="missing values"):  # a missed visit keeps its place
        aplm = model(
            with_gaps, "y ~ x1 + x2 + s(z)", ba.covariance.AR1(rho=expected["rho"]), "visit"
        )
    table = aplm.fit(penalty=None, se="robust").coefficients()
    assert_allclose(table[["estimate", "se"]].T, [expected["estimate"], expected["se"]], rtol=1e-7)
