"""What the Gaussian family and one level of clusters do not reach of the working model."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import linalg

from bayes_aplm.design._estimands import Contrast, Inverse
from bayes_aplm.design.table._clusters import Grouping, Partition
from bayes_aplm.response._links import LOG
from bayes_aplm.working._gls import Point
from bayes_aplm.working._model import Resample
from bayes_aplm.working._sandwich import Corrected, robust_meats


def in_threes(model):
    """The same model, whose independent units are runs of three clusters."""
    clusters = model.grouping.clusters
    units = Partition(clusters.starts[::3], pd.RangeIndex(len(clusters) // 3))
    return replace(
        model,
        resample=Resample(Grouping(clusters, units), model.matrix, np.arange(len(clusters.time))),
    )


def test_the_sandwich_goes_by_units_and_the_covariance_by_clusters(fit):
    model, theta = in_threes(fit._model), fit._uncertainty.theta[0]
    regression = model.regression()
    point = Point.unpenalised(regression.solve(theta))
    blocks = [theta[0] * (theta[1] + (1 - theta[1]) * np.eye(m)) for m in regression.clusters.sizes]
    white = np.linalg.solve(np.linalg.cholesky(linalg.block_diag(*blocks)), model.matrix)
    x, bread = white[:, :-1], np.linalg.inv(white[:, :-1].T @ white[:, :-1])
    errors, plain, adjusted = white[:, -1] - x @ bread @ x.T @ white[:, -1], [], []
    for unit in range(20):
        own = regression.clusters.membership // 3 == unit
        rest = np.eye(own.sum()) - x[own] @ bread @ x[own].T
        plain.append(errors[own] @ x[own])
        adjusted.append(errors[own] @ linalg.fractional_matrix_power(rest, -0.5) @ x[own] @ bread)
    meat = robust_meats(regression, theta, [point.coefficients])[0]
    assert_allclose(meat, np.transpose(plain) @ plain, atol=1e-8)
    assert_allclose(
        Corrected(regression, point).covariance(), np.transpose(adjusted) @ adjusted, atol=1e-10
    )


def test_a_resample_takes_whole_units(fit):
    model, theta, c = in_threes(fit._model), fit._uncertainty.theta[0], fit._uncertainty.mean
    again = model.on_units(np.array([4, 4, 0]))
    assert list(again.grouping.clusters.labels) == [13, 14, 15, 13, 14, 15, 1, 2, 3]
    by_unit = fit._model.log_densities(theta, c).reshape(-1, 3).sum(axis=1)
    assert_allclose(again.log_densities(theta, c), by_unit[[4, 4, 0]])


def test_an_estimand_that_is_not_linear(fit, posterior):
    rows = fit._model.matrix[:3, :-1]
    found = fit._uncertainty.interval(Inverse.of(Contrast(0.5 * rows, 1.0), LOG), 0.9)
    linear = fit._uncertainty.interval(Contrast(0.5 * rows, 1.0), 0.9)
    assert_allclose(found[:, 0], np.exp(linear[:, 0]))
    assert_allclose(found[:, 1], np.exp(linear[:, 0]) * linear[:, 1])
    rows = posterior._model.matrix[:3, :-1]
    found = posterior._uncertainty.interval(Inverse.of(Contrast(0.5 * rows, 1.0), LOG), 0.9)
    linear = posterior._uncertainty.interval(Contrast(0.5 * rows, 1.0), 0.9)
    assert_allclose(found[:, 2:], np.exp(linear[:, 2:]), rtol=1e-5)
    assert (found[:, 0] > np.exp(linear[:, 0])).all()  # Jensen's inequality
