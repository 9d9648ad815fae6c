"""A model remembers REML's answers, and never gives one for another question."""

import pandas as pd

import bayes_aplm as ba
from bayes_aplm.working import _reml


def model():
    data = ba.datasets.simulate(40, 0, cluster_size=4)
    return ba.APLM("y ~ x1 + x2 + x3 + s(z1)", data, cluster="id", time="time")


def test_each_answer_is_that_of_a_fresh_model():
    used, found = model(), []
    fixed = [ba.covariance.Exchangeable(rho=rho) for rho in (0.1, 0.5)]
    for options in ({}, {"knots": 2}, {"reestimate": True}):
        found.append(used.fit(**options).covariance_parameters)
        pd.testing.assert_series_equal(found[-1], model().fit(**options).covariance_parameters)
    assert len({own["rho"] for own in found}) == 3
    ranking = used.rank_covariances(fixed)
    assert ranking["delta_bic"].max() > 1


def test_a_second_fit_does_not_search_again(monkeypatch):
    first = (used := model()).fit()
    monkeypatch.setattr(_reml, "_minimise", None)
    again = used.fit(penalty="lasso")
    pd.testing.assert_series_equal(again.covariance_parameters, first.covariance_parameters)
