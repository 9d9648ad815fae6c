"""`compare_many`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from tests.helpers import model, panel, ragged

RIVAL = pd.DataFrame({"estimate": [3.0, 0.2, 0.0], "se": [0.3, 0.3, np.nan]}, ["x1", "x3", "x4"])


def test_a_pair_agrees_as_compare_says(fit, posterior, spike_slab):
    many = ba.compare_many({"SCAD": fit, "horseshoe": posterior, "slab": spike_slab, "$r$": RIVAL})
    assert len(many.agreement) == 6
    assert (many.selection.dtypes == "bool").all()
    assert many.selection["$r$"].to_dict() == {"x1": True, "x2": False, "x3": True, "x4": False}
    two = ba.compare(fit, posterior)
    found = many.agreement.loc["SCAD", "horseshoe"]
    assert_allclose(found[:3], two.agreement[["share", "jaccard", "kappa"]])
    assert_allclose(
        found["overlap"], two.terms["overlap"][["x1", "x3"]].mean()
    )  # the rival has no others
    assert_allclose(many.agreement.loc["SCAD", "$r$"][:3], [0.5, 1 / 3, 0])
    assert "depends on the method: x2 and x3" in " ".join(many.summary().split())
    assert r"\$r\$" in many.to_latex("estimates")
    for kind in ("coefficients", "selection"):
        labels = [label.get_text() for label in many.plot(kind).axes[0].get_yticklabels()]
        assert labels == ["x1", "x2", "x3", "x4"]


def test_whole_terms_gather_a_tables_columns_and_kept_terms_are_not_counted():
    data, formula = panel(), "y ~ x1 + x3 + site + s(z1)"
    fits = {
        name: model(data, formula).fit(select="terms", keep="x3", penalty=name)
        for name in ("scad", "mcp")
    }
    assert list(ba.compare_many(fits).selection.index) == ["x1", "x3", "site", "s(z1)"]
    fits["short"] = model(data, "y ~ x1 + s(z1)").fit(select="terms")
    many = ba.compare_many(fits | {"table": pd.Series({"site[T.b]": 0.0, "site[T.c]": 0.4})})
    assert many.selection["table"].to_dict() == {"x1": False, "x3": False, "site": True}
    assert many.selection["short"].to_dict() == {"x1": True, "x3": False, "site": False}
    assert "kept" in many.summary()


def test_tables_alone_and_many_candidates():
    names = [f"g{k}" for k in range(100)]
    tables = {name: pd.Series(np.eye(100)[k], names) for k, name in enumerate("ab")}
    many = ba.compare_many(tables)
    assert many.agreement["share"].item() == 0.98
    assert "No method selects the other 98 terms" in many.summary()
    assert len(many.plot().axes[0].get_yticks()) == 2


def test_what_cannot_be_compared(fit):
    faults = [
        ({"a": fit}, "two or more"),
        ({"a": fit, "b": [1]}, "'b' must be a fit"),
        ({"a": fit, "b": RIVAL.rename({"x1": "X1"})}, "'b': .* unknown term"),
        ({"a": fit, "b": model(ragged().eval("x1 = -x1")).fit()}, "different data"),
    ]
    for results, fault in faults:
        with pytest.raises(ba.APLMError, match=fault):
            ba.compare_many(results)
