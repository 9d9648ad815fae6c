"""Each measure of agreement against a case worked out on paper."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_aplm.comparison import _measures


def agreement(first, second):
    return _measures.selection_agreement(
        *(np.array([c == "1" for c in text], bool) for text in (first, second))
    )


def test_selection():
    # Observed agreement is 7/10. By chance it is 0.5·0.4 + 0.5·0.6 = 0.5, so kappa is 0.2/0.5.
    expected = {
        "both": 3,
        "fit_only": 2,
        "posterior_only": 1,
        "neither": 4,
        "share": 0.7,
        "jaccard": 0.5,
        "kappa": 0.4,
    }
    assert agreement("1111100000", "1110010000") == pytest.approx(expected)
    assert agreement("10", "01")["kappa"] == -1
    assert agreement("11", "00")["kappa"] == 0


def test_undefined_measures_are_nan():
    none, every = agreement("000", "000"), agreement("111", "111")
    assert (none["share"], every["share"], every["jaccard"]) == (1, 1, 1)
    assert all(
        map(
            math.isnan, [none["jaccard"], none["kappa"], every["kappa"], agreement("", "")["share"]]
        )
    )


def test_intervals():
    fit = np.array([[0, 2], [0, 4], [0, 1], [0, 1], [np.nan, np.nan]])
    posterior = np.array([[1, 4], [1, 2], [2, 4], [0, 1], [-1, 1]])
    assert_allclose(_measures.overlap(fit, posterior), [1 / 4, 1 / 4, 0, 1, np.nan])
    assert_allclose(_measures.width_ratio(fit, posterior), [1.5, 0.25, 2, 1, np.nan])
    draws = np.tile([[-1], [0.5], [1.5], [3]], 5)
    assert_allclose(_measures.mass_inside(draws, fit), [0.5, 0.75, 0.25, 0.25, np.nan])


def test_curves():
    assert _measures.curve_distance(np.array([0, 3, 0, -4.0]), np.zeros(4)) == (2.5, 4)
    assert _measures.stretches(np.array([1, 1, 0, 0, 1], bool)) == [(0, 1), (4, 4)]
