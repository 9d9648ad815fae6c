"""What must not change a fit."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.helpers import COVARIANCES, assert_same_fit, model, ragged

seeds, covariances = st.integers(0, 10**6), st.sampled_from(COVARIANCES)
factors = st.floats(-6, 6).map(lambda power: 10**power)
shifts = st.floats(-1e3, 1e3)


@given(seeds, covariances)
def test_row_order_and_relabelled_ids(seed, name):
    data, rng = ragged(seed=seed % 10, shared=name == "unstructured"), np.random.default_rng(seed)
    labels = np.array([f"s{k}" for k in rng.permutation(100)])
    moved = data.assign(id=labels[data["id"]]).iloc[rng.permutation(len(data))]
    assert_same_fit(
        model(moved, covariance=name).fit(), model(data, covariance=name).fit(), rtol=1e-4
    )


@given(seeds, covariances, st.tuples(factors, factors, factors, factors), shifts)
def test_units_and_origins(seed, name, scales, shift):
    data = ragged(seed=seed % 10, shared=name == "unstructured")
    columns = zip(["y", "x1", "z1", "time"], scales, strict=True)
    moved = data.assign(**{column: scale * (data[column] + shift) for column, scale in columns})
    fit, expected = model(moved, covariance=name).fit(), model(data, covariance=name).fit()
    assert fit.selected == expected.selected
    # REML stops near 1e-6, a little differently each time.
    assert_allclose(fit.residuals() / scales[0], expected.residuals(), atol=1e-4)
    ratio = fit.coefficients()["se"]["x1"] / expected.coefficients()["se"]["x1"]
    assert_allclose(ratio, scales[0] / scales[1], rtol=1e-4)
