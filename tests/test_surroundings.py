"""Settings of the machine and of other libraries."""

import os
import subprocess

import arviz as az
import joblib
import numpy as np
import pandas as pd
import pytensor
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_aplm as ba
from bayes_aplm import _warm_up
from bayes_aplm.bayesian.chains._diagnostics import Diagnostics
from tests.helpers import NUTS, model, quick_sample, run_python

FIT = """
import bayes_aplm as ba
model = ba.APLM("y ~ x1", ba.datasets.simulate(seed=0), cluster="id", covariance="independence")
try:
    print(model.fit(penalty=None).coefficients()["estimate"]["x1"])
except ba.APLMError as error:
    print(error)
"""


def test_without_the_compiler():
    assert "NUMBA_DISABLE_JIT" in run_python(FIT, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})


@pytest.mark.slow
def test_without_a_writable_cache():
    """numba tests each candidate folder by making a temporary file in it."""
    read_only = """
import tempfile
def refuse(*arguments, **options):
    raise PermissionError("read-only file system")
tempfile.TemporaryFile = refuse
"""
    slope, cached = run_python(f"{read_only}{FIT}print(ba.core._native.can_cache())").split()
    data = ba.datasets.simulate(seed=0)
    assert float(slope) == pytest.approx(np.polyfit(data["x1"], data["y"], 1)[0])
    assert cached == "False"


@pytest.mark.slow
def test_single_precision_in_pytensor(data):
    aplm, prior = model(data), ba.priors.Normal(2.25)  # a shape that nothing else has compiled
    with pytensor.config.change_flags(floatX="float32"):
        posterior = quick_sample(aplm, prior=prior, **NUTS)
        posterior.plot("prior")
        generative = aplm.to_pymc(prior)
        assert np.isfinite(generative.compile_logp(mode="FAST_COMPILE")(generative.initial_point()))
    assert posterior.coefficients().equals(quick_sample(aplm, prior=prior, **NUTS).coefficients())


@pytest.mark.slow
def test_predictive_draws_for_arviz(data, posterior):
    trace = posterior.predictive_trace()
    draws = trace["posterior_predictive"]["y"].to_numpy().reshape(-1, len(data))
    expected = posterior.predict(data, interval="observation")
    assert (np.abs(draws.mean(axis=0) - expected["estimate"]) < 5 * expected["se"] / 60).all()
    assert_allclose(draws.std(axis=0), expected["se"], rtol=5 / np.sqrt(2 * len(draws)))
    assert_allclose(trace["observed_data"]["cluster_mean"], data.groupby("id")["y"].mean())
    if az.__version__.startswith("0."):
        az.plot_ppc(trace, var_names="y", num_pp_samples=5)
        pit = az.loo_pit(trace, y="cluster_mean")
    else:
        az.plot_ppc_dist(trace, var_names="y", num_samples=5)
        pit = az.loo_pit(trace, var_names="cluster_mean")["cluster_mean"]
    assert abs(np.mean(pit) - 0.5) < 4 / np.sqrt(12 * 60)


@pytest.mark.parametrize(
    "recode",
    [
        lambda ids: pd.to_datetime(ids, unit="D").dt.date,
        lambda ids: pd.to_datetime(ids, unit="D", utc=True),
        lambda ids: ids.map(lambda i: (i % 2, i)),
        lambda ids: ids.map(lambda i: i if i % 2 else f"p{i}"),
    ],
)
def test_any_ids_can_be_written(data, recode, tmp_path):
    posterior = quick_sample(model(data.assign(id=recode(data["id"]))), draws=10)
    posterior.trace.to_netcdf(tmp_path / "trace.nc")
    assert az.from_netcdf(tmp_path / "trace.nc")["log_likelihood"]["y"].shape[-1] == 60


@pytest.mark.filterwarnings("ignore:loo is unreliable")
def test_a_posterior_with_a_key_of_two_columns(data, tmp_path):
    aplm = ba.APLM(
        "y ~ x1 + x2 + x3 + x4 + s(z1)", data.eval("site = id % 2"), cluster=["site", "id"]
    )
    posterior = quick_sample(aplm)
    assert posterior.loo().pointwise.index.names == ["site", "id"]
    posterior.predictive_trace().to_netcdf(tmp_path / "trace.nc")


def test_a_backend_that_cannot_stream():
    def generate(seed):
        return ba.datasets.simulate(seed=seed, return_truth=True)

    with joblib.parallel_config("multiprocessing"), pytest.raises(ba.APLMError, match="'loky'"):
        ba.run_study(generate, {"any": print}, 2, progress=False)


def test_diagnostics_just_past_their_limits():
    found = Diagnostics(("a",), np.array([1.0104]), np.array([399.7]), {"diverging": np.zeros(4)})
    r_hat, ess = (note.text for note in found.problems(False, True))
    assert "above 1.01 for 'a' (up to 1.011)" in r_hat
    assert "below 400 for 'a' (as low as 399)" in ess


@pytest.mark.slow
def test_the_default_posterior_needs_no_home_folder(tmp_path):
    (blocked := tmp_path / "file").touch()
    homeless = os.environ | {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked / "cache")}
    assert "'x1'" in run_python(f"{FIT}print(model.sample(seed=1).selected)", env=homeless)


def test_a_fit_leaves_the_blas_pools_as_they_were(data):
    with threadpool_limits(2, "blas"):  # `make test` starts with one thread
        model(data).fit()
        assert {
            pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
        } == {2}


def test_the_helper_that_compiles_ahead_ends_with_its_block(monkeypatch):
    started, real = [], subprocess.Popen
    monkeypatch.setattr(_warm_up, "_can_help", lambda: True)
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(real(*a, **k)) or started[-1]
    )
    with pytest.raises(ZeroDivisionError), _warm_up.compiling_ahead():
        print(started[0].poll() is None and 1 / 0)
    assert started[0].returncode is not None


def test_an_analysis_needs_no_helper_where_no_process_may_start(monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError("no process may start")

    monkeypatch.setattr(_warm_up, "_can_help", lambda: True)
    monkeypatch.setattr(_warm_up, "_helper", refuse)
    found = ba.analyse("y ~ x1", ba.datasets.simulate(seed=0), cluster="id", seed=0, progress=False)
    assert found.fit.selected == ["x1"]


@pytest.mark.filterwarnings("ignore::bayes_aplm.APLMWarning")
def test_after_the_helpers_work_no_helper_is_started():
    _warm_up.run()
    assert not _warm_up._can_help()
