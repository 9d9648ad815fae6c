import os
import signal
import subprocess
import sys
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from tests.helpers import ROOT, model

FORMULA = "y ~ x1 + x2 + x3 + x4 + s(z1)"


def generate(seed):
    return ba.datasets.simulate(40, seed, beta=[3, 0.5, 0, 0], return_truth=True)


METHODS = {
    "full": lambda data, seed: model(data, FORMULA).fit(penalty=None),
    "scad": lambda data, seed: model(data, FORMULA).fit(),
    "posterior": lambda data, seed: model(data, FORMULA).sample(
        draws=50, tune=50, chains=2, seed=seed, progress=False
    ),
}
FITS = {name: METHODS[name] for name in ("full", "scad")}


def run(methods=METHODS, replicates=6, **options):
    return ba.run_study(generate, methods, replicates, **{"n_jobs": 1, "progress": False} | options)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.results, second.results, check_exact=True)
    pd.testing.assert_frame_equal(
        *(s.runs.drop(columns="seconds") for s in (first, second)), check_exact=True
    )


@pytest.fixture(scope="module")
def serial():
    study = run()
    assert study.performance["done"].tolist() == [6, 6, 6]
    assert study.performance["warned"].tolist() == [0, 0, 6]  # 100 draws are too few
    return study


@pytest.mark.slow
def test_two_workers(serial):
    assert_same(run(n_jobs=2), serial)


@pytest.mark.slow
def test_a_dask_cluster(serial):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        assert_same(run(n_jobs=-1), serial)
        sampled = client.run(lambda: len(ba.bayesian.gibbs._sampler._update.signatures))
        assert all(sampled.values())


def stalling(data, seed):
    """It logs its call. The fourth in the log stalls, if the environment says so."""
    with open(os.environ["CALLS"], "a") as log:
        log.write("x")
    time.sleep(600 * (os.path.getsize(log.name) == 4 and "STALL" in os.environ))
    return METHODS["scad"](data, seed)


@pytest.mark.slow
def test_killed_and_resumed(serial, tmp_path, monkeypatch):
    monkeypatch.setenv("CALLS", str(calls := tmp_path / "calls"))
    code = f"""
import os
from tests.study.test_study import METHODS, run, stalling
os.environ["STALL"] = "yes"
run(METHODS | {{"scad": stalling}}, checkpoint={str(folder := tmp_path / "study")!r})
"""
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT) as process:
        while not (folder / "replicate-000002.json").exists() and process.poll() is None:
            time.sleep(0.1)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    calls.write_text("")
    assert_same(run(METHODS | {"scad": stalling}, checkpoint=folder), serial)
    assert calls.read_text() == "xxx"


def test_a_checkpoint_belongs_to_one_study(tmp_path):
    first = run(FITS, 2, checkpoint=tmp_path)
    (tmp_path / "replicate-000001.json").write_text("{")
    with pytest.warns(ba.DataWarning, match="damaged"):
        assert_same(run(FITS, 2, checkpoint=tmp_path), first)
    assert len(os.listdir(tmp_path)) == 3
    with pytest.raises(ba.StorageError, match="differs in 'seed'"):
        run(FITS, 2, checkpoint=tmp_path, seed=1)
    with pytest.raises(ba.StorageError, match="differs in 'data'"):
        ba.run_study(lambda seed: generate(seed + 1), FITS, 2, checkpoint=tmp_path)


def test_a_failure_is_recorded():
    def fragile(data, seed):
        return 1 / 0 if seed % 2 else FITS["scad"](data, seed)

    with pytest.warns(ba.ConvergenceWarning, match="runs failed; see failures"):
        study = run({"fragile": fragile, "broken": lambda data, seed: None, **FITS})
    counts = study.performance[["done", "failed"]]
    assert counts.sum(axis=1).eq(6).all()
    assert counts.loc["broken", "failed"] == 6 > counts.loc["fragile", "failed"] > 0
    assert "must return a fit" in study.summary()
    assert "ZeroDivisionError" in study.summary()


def test_bad_generators_are_refused():
    with pytest.raises(ba.APLMError, match=r"\(data, Truth\)"):
        ba.run_study(lambda seed: ba.datasets.simulate(seed=seed), FITS)
    with pytest.raises(ba.APLMError, match="use its seed"):
        ba.run_study(lambda seed: generate(None), FITS)


@pytest.mark.filterwarnings("ignore:.*rest on single subjects")  # it reads the estimates alone
def test_model_errors_against_a_direct_calculation():
    data, truth = generate(0)
    fit = model(data, "y ~ x1 + x3 + s(z1)").fit(penalty=None)
    runs = ba.run_study(
        lambda seed: generate(0), {"short": lambda d, s: fit}, 1, n_jobs=1, progress=False
    ).runs
    error = fit.coefficients()["estimate"].reindex(truth.coefficients, fill_value=0) - pd.Series(
        truth.coefficients
    )
    expected = [
        error @ data[error.index].cov(ddof=0) @ error,
        ((fit.predict(data)["estimate"] - truth.mean) ** 2).mean(),
        np.var(fit.smooth("z1", data["z1"])["estimate"] - truth.curves["z1"](data["z1"])) / 2
        + np.var(truth.curves["z2"](data["z2"])) / 2,
    ]
    assert_allclose(
        runs.loc[0, ["linear_error", "mean_error", "curve_error"]].astype(float), expected
    )


def test_summaries_worked_out_on_paper():
    nan = np.nan
    rows = [
        (0, "a", "signal", 2, 2.3, 1.5, 2.5, True), (0, "a", "null", 0, 0.4, 0.1, 0.7, True),
        (1, "a", "signal", 2, 2.0, 2.1, 5.1, True), (1, "a", "null", 0, 0.0, nan, nan, False),
        (0, "b", "signal", 2, 2.0, 2.0, 3.0, True), (0, "b", "null", 0, 0.0, nan, nan, False),
        (1, "b", "signal", 2, 0.0, nan, nan, False), (1, "b", "null", 0, 0.0, nan, nan, False),
    ]  # fmt: skip
    results = pd.DataFrame(
        rows,
        columns=["replicate", "method", "term", "truth", "estimate", "lower", "upper", "selected"],
    )
    runs = pd.DataFrame(
        {"replicate": [0, 1, 0, 1], "method": list("aabb"), "mean_error": [1, 3, 2, 2]}
    )
    runs = runs.assign(linear_error=[1, 1, 4, 4], curve_error=[1, 7, 0, 0], error="", warnings="")
    study = ba.Study(results, runs, "b")
    expected = {
        "C": 0.5,
        "C_mcse": 0.5,
        "I": 0,
        "exact": 0.5,
        "RMSE": 0.125**0.5,
        "MRME": 100,
        "MRME_linear": 25,
    }
    expected |= {"coverage": 0.5, "width": 2, "curve_error": 2, "curve_error_mcse": 0.75}
    assert study.performance.loc["a", list(expected)].to_dict() == pytest.approx(expected)
    assert study.performance.loc["b", ["I", "coverage", "width"]].tolist() == [0.5, 0.5, 1]
    assert_allclose(
        study.agreement.loc[("a", "b"), ["share", "jaccard", "identical", "overlap"]],
        [0.5, 0.25, 0, 1 / 3],
    )
