import os
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pooch
import pytest
from scipy import stats

import bayes_aplm as ba
from bayes_aplm.datasets import _cd4

N = 20_000
ERROR = 4 / np.sqrt(N)
"""At least four Monte Carlo errors of a correlation, or of a relative standard deviation."""


def test_the_papers_design():
    data, truth = ba.datasets.simulate(N, 0, return_truth=True)
    assert data.columns.tolist() == ["id", "time", "y", *(f"x{k}" for k in range(1, 9)), "z1", "z2"]
    curves = (
        np.sin(2 * np.pi * (data["z1"] - 0.5))
        + data["z2"]
        - 0.5
        + np.sin(2 * np.pi * (data["z2"] - 0.5))
    )
    np.testing.assert_allclose(
        truth.mean, data.eval("3 * x1 + 1.5 * x2 + 2 * x5") + curves, atol=1e-12
    )
    errors = (data["y"] - truth.mean).to_numpy().reshape(N, 3)
    assert np.abs(np.cov(errors.T) - (0.9 + 0.1 * np.eye(3))).max() < ERROR * np.sqrt(2)
    normal = data.filter(regex="x[1-7]").assign(
        x7=data.eval("x7 - 3 * (1 - 2 * z1) * (1 - 2 * z2)")
    )
    assert np.abs(16 * normal.cov() - np.eye(7)).max(axis=None) < ERROR
    assert set(data["x8"]) == {-0.5, 0.5}
    assert data[["z1", "z2"]].stack().between(0, 1).all()
    assert data.equals(ba.datasets.simulate(N, 0))


def test_variations():
    options = {
        "signal": 0.5,
        "n_covariates": 12,
        "correlation": 0.8,
        "cluster_size": (2, 5),
        "times": "irregular",
    }
    data, truth = ba.datasets.simulate(N, 0, return_truth=True, **options)
    assert list(truth.coefficients.values()) == [1.5, 0.75, 0, 0, 1] + [0] * 7
    assert abs(data["x1"].corr(data["x3"]) - 0.64) < ERROR
    assert set(data["id"].value_counts()) == {2, 3, 4, 5}
    assert data.groupby("id")["time"].diff().dropna().between(0.2, 1.8).all()


@pytest.mark.parametrize(
    ("name", "law"), [("t", stats.t(4, scale=0.5**0.5)), ("skewed", stats.expon(-1))]
)
def test_error_distributions(name, law):
    data, truth = ba.datasets.simulate(
        N, 0, errors=name, covariance=ba.covariance.Independence(1), return_truth=True
    )
    assert stats.kstest(data["y"] - truth.mean, law.cdf).pvalue > 1e-3


def test_a_covariance_must_be_fully_given():
    with pytest.raises(ba.APLMError, match="values for 'variance'"):
        ba.datasets.simulate(covariance=ba.covariance.AR1(rho=0.5))


def test_cd4(cd4):
    assert cd4.columns.tolist() == ["id", "year", "cd4", "age", "smoke", "drug", "sexp", "cesd"]
    assert (len(cd4), cd4["id"].nunique(), cd4["sexp"].min()) == (2376, 369, 0)


def test_cd4_is_downloaded_once(cd4, tmp_path, monkeypatch):
    handler = partial(SimpleHTTPRequestHandler, directory=os.environ["BAYES_APLM_DATA"])
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.delenv("BAYES_APLM_DATA")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path)
        monkeypatch.setattr(_cd4, "_URL", f"http://127.0.0.1:{server.server_port}/absent.rda")
        with pytest.raises(ba.DataError, match=f"Cannot download.*put it in.*{tmp_path.name}"):
            ba.datasets.load_cd4()
        monkeypatch.setattr(_cd4, "_URL", f"http://127.0.0.1:{server.server_port}/aids.rda")
        assert ba.datasets.load_cd4().equals(cd4)
        server.shutdown()
    assert ba.datasets.load_cd4().equals(cd4)


def test_a_missing_or_wrong_cd4_file(tmp_path):
    with pytest.raises(ba.DataError, match="no file.*put it there"):
        ba.datasets.load_cd4(tmp_path)
    (tmp_path / "aids.rda").write_text("other")
    with pytest.raises(ba.DataError, match="not the expected file"):
        ba.datasets.load_cd4(tmp_path / "aids.rda")


def test_factors_subject_level_columns_and_random_slopes():
    options = {
        "factors": {"site": [1, 1, 3]},
        "subject_level": ["x1", "site"],
        "return_truth": True,
    }
    data, truth = ba.datasets.simulate(2_000, 0, slope_sd=0.5, **options)
    assert (data.groupby("id")[["x1", "site"]].nunique() == 1).all(axis=None)
    assert [truth.coefficients[f"site[T.{level}]"] for level in "bc"] == [0, 2]
    linear = 3 * data["x1"] + 1.5 * data["x2"] + 2 * data["x5"] + 1 + 2 * (data["site"] == "c")
    curves = sum(truth.curves[name](data[name]) for name in ("z1", "z2"))
    assert np.allclose(truth.mean, linear + curves)
    errors = (data["y"] - truth.mean).to_numpy().reshape(-1, 3)
    expected = 0.5**2 * 2**2 + 2 * 0.1
    assert abs((errors[:, 2] - errors[:, 0]).var() / expected - 1) < 4 * np.sqrt(2 / 2_000)


@pytest.mark.parametrize(
    "options", [{"factors": {"g": [0]}}, {"factors": {"x1": [0, 1]}}, {"subject_level": "z1"}]
)
def test_bad_factors(options):
    with pytest.raises(ba.APLMError, match=r"factor|subject_level"):
        ba.datasets.simulate(**options)
