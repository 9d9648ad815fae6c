"""Each term knows its label, variables, columns and margins."""

import numpy as np
import pytest

from tests.helpers import model, ragged


@pytest.fixture
def data():
    rng, data = np.random.default_rng(0), ragged(100)
    return data.assign(
        arm=rng.choice(["a", "b]:c", "d"], len(data)), sex=rng.choice(["f", "m"], len(data))
    )


def terms(data, formula):
    expansion = model(data, formula).fit(penalty=None)._expansion
    names = np.array(expansion.named_columns)
    return {t.label: (names[t.columns].tolist(), set(t.margins)) for t in expansion.terms}


def test_columns_and_margins(data):
    found = terms(data, "y ~ sex*x1 + I(x1^2) + poly(x2, 2) + sex:z1 + s(z1, knots=0)")
    assert found == {
        "sex": (["sex[T.m]"], set()),
        "x1": (["x1"], set()),
        "I(x1 ** 2)": (["I(x1 ** 2)"], {"x1"}),
        "poly(x2, 2)": (["poly(x2, 2)[1]", "poly(x2, 2)[2]"], set()),
        "sex:x1": (["sex[T.m]:x1"], {"sex", "x1"}),
        "sex:z1": (["sex[T.m]:z1"], {"sex", "s(z1)"}),
        "s(z1)": (["s(z1)"] * 3, set()),
    }


def test_margins_of_margins_count(data):
    found = terms(data, "y ~ x1*x2*x3 + x4")
    assert found["x1:x2:x3"][1] == {"x1", "x2", "x3", "x1:x2", "x1:x3", "x2:x3"}


def test_keep_takes_a_term_whatever_its_columns_are_called(data):
    table = model(data, "y ~ x3 + arm:sex").fit(keep="arm:sex", lam=1e6).coefficients()
    assert list(table.index[~table["selected"]]) == ["x3"]
    assert len(table) == 7
