import dataclasses
import datetime
import json
import os

import h5netcdf
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from bayes_aplm.storage import _file, _migrations
from bayes_aplm.storage._tags import CLASSES, TAGS, saved_fields, stored
from tests.compatibility import first_release
from tests.helpers import COVARIANCES, ROOT, model, quick_sample, ragged
from tests.saved.make import answers

SAVED = ROOT / "tests" / "saved"
PREDICTIONS = "mean", "course"
NAMED_OFFSET = datetime.timezone(datetime.timedelta(hours=2), "Summer")


def reloaded(result, folder, **options):
    result.save(folder / "result.nc", **options)
    return ba.load(folder / "result.nc")


@pytest.mark.parametrize("python", ["py311", "py312"])
def test_format_version_1_from_either_python(python):
    data, results = pd.read_csv(SAVED / "data.csv"), []
    for kind in ("fit", "posterior"):
        results.append(ba.load(SAVED / f"v1-{kind}-{python}.nc"))
        found = answers(results[-1], data)
        for name, expected in json.loads((SAVED / f"v1-{kind}-{python}.json").read_text()).items():
            own, expected = np.array(found[name]), np.array(expected)
            if kind == "fit" and name in PREDICTIONS:  # their limits now have their own t law
                assert (own[:, 2] >= expected[:, 2]).all()
                own, expected = own[:, :2], expected[:, :2]
            assert_allclose(own, expected, rtol=1e-9, atol=1e-11, err_msg=name)
        assert "arm[T.b]" in results[-1].summary()
    assert len(ba.compare(*results).plot().axes) == 3


@pytest.mark.parametrize("engine", ["fit", "posterior", "spike_slab"])
def test_a_loaded_result_answers_as_before(data, engine, request, tmp_path):
    result = request.getfixturevalue(engine)
    loaded = reloaded(result, tmp_path)
    assert type(loaded) is type(result)
    assert loaded.summary() == result.summary()
    assert loaded.predict(data, history=data).equals(result.predict(data, history=data))
    assert loaded.residuals().equals(result.residuals())
    assert os.listdir(tmp_path) == ["result.nc"]


@pytest.mark.filterwarnings("ignore:AR.1. counts rows")
@pytest.mark.parametrize("name", COVARIANCES)
def test_every_covariance_and_learnt_transform(name, tmp_path):
    data = ragged(shared=True).assign(arm=lambda d: d["id"] % 3)
    splines = "bs(x2, df=4) + cr(x3, df=3, constraints='center') + s(log(z1))"
    formula = f"y ~ center(x1) + C(arm, Sum) + {splines}"
    fit = model(data, formula, name).fit(penalty=None, knots=[1, 2])
    loaded = reloaded(fit, tmp_path)
    assert loaded.predict(data[:5]).equals(fit.predict(data[:5]))
    assert loaded.knot_scores.equals(fit.knot_scores)


def dates_in(zone, start, periods):
    try:
        return pd.date_range(start, periods=periods, tz=zone)
    except AttributeError:
        pytest.skip("This pandas cannot itself make dates in dateutil's bundled zones.")


@pytest.mark.parametrize(
    "index",
    [
        lambda n: pd.Index([f"r{k}" for k in range(n)], name="row"),
        lambda n: pd.date_range("2020", periods=n, tz="Europe/Oslo"),
        lambda n: dates_in("dateutil/Europe/Oslo", "2020", n),
        lambda n: pd.date_range("2020", periods=n, tz=NAMED_OFFSET),
        lambda n: pd.date_range("2020", periods=n, tz="-03:30", unit="s"),
        lambda n: pd.MultiIndex.from_product([["a"], pd.date_range("2020", periods=n, tz="UTC")]),
        lambda n: pd.period_range("2020-01", periods=n, freq="M"),
        lambda n: pd.MultiIndex.from_arrays(
            [np.arange(n) // 2, pd.date_range("2020", periods=n)], names=["a", "b"]
        ),
    ],
)
def test_the_rows_labels_survive(data, index, tmp_path):
    fit = model(data.set_axis(index(len(data)))).fit()
    pd.testing.assert_series_equal(
        reloaded(fit, tmp_path).residuals(), fit.residuals(), check_freq=False
    )


def test_the_rows_can_be_left_out(data, posterior, tmp_path):
    data["id"] = "patient-" + data["id"].astype(str)
    fit = model(data).fit(se="corrected")
    secrets = b"patient-17", data["y"].to_numpy()[17].tobytes()
    fit.save(tmp_path / "whole.nc")
    assert all(secret in (tmp_path / "whole.nc").read_bytes() for secret in secrets)
    loaded = reloaded(fit, tmp_path, rows=False)
    assert not any(secret in (tmp_path / "result.nc").read_bytes() for secret in secrets)
    assert loaded.predict(data, history=data).equals(fit.predict(data, history=data))
    bare = reloaded(posterior, tmp_path, rows=False)
    assert ba.compare(loaded, bare).terms.equals(ba.compare(fit, posterior).terms)
    assert bare.trace["posterior"]["beta"].equals(posterior.trace["posterior"]["beta"])
    for needs_rows in (loaded.residuals, bare.loo):
        with pytest.raises(ba.APLMError, match="rows=False"):
            needs_rows()


def test_damaged_foreign_and_newer_files(data, fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    content = path.read_bytes()
    value = data["y"].to_numpy()[17].tobytes()
    for damaged in (
        b"",
        b"id,y\n1,2\n",
        content[: len(content) // 2],
        content.replace(value, bytes(8)),
    ):
        path.write_bytes(damaged)
        with pytest.raises(ba.StorageError, match="damaged"):
            ba.load(path)
    for attribute, changed, message in (
        ("format_version", _migrations.FORMAT_VERSION + 1, "newer.*Upgrade"),
        ("format", "x", "not a bayes_aplm"),
    ):
        path.write_bytes(content)
        with h5netcdf.File(path, "a") as file:
            file.attrs[attribute] = changed
        with pytest.raises(ba.StorageError, match=message):
            ba.load(path)
    with pytest.raises(ba.StorageError, match="no file"):
        ba.load(tmp_path / "absent.nc")


def test_a_failed_save_leaves_the_old_file(fit, posterior, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    fit.save(path := tmp_path / "result.nc")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(ba.StorageError, match="disk full"):
        posterior.save(path)
    assert isinstance(ba.load(path), ba.Fit)
    assert os.listdir(tmp_path) == ["result.nc"]


def test_a_file_cannot_run_code(data, tmp_path, monkeypatch):
    marker, fit = tmp_path / "ran", model(data, "y ~ log(z1)").fit()
    variable = fit._design.encoder.terms.linear[0][0]
    object.__setattr__(variable, "name", f"open({str(marker)!r}, 'w')")
    with pytest.raises(ba.FormulaError, match="Unknown function"):
        reloaded(fit, tmp_path).predict(data)
    assert not marker.exists()
    with monkeypatch.context() as patch:
        patch.setitem(CLASSES, "Popen", dataclasses.make_dataclass("Popen", ["args"]))
        patch.setitem(TAGS, CLASSES["Popen"], "Popen")
        _file.write(CLASSES["Popen"]("true"), tmp_path / "other.nc")
    with pytest.raises(ba.StorageError, match="Popen"):
        ba.load(tmp_path / "other.nc")


@pytest.mark.filterwarnings("ignore:AR.1. counts rows")
@pytest.mark.parametrize("penalty", ba.penalties._REGISTRY)
@pytest.mark.parametrize("covariance", ba.covariance._REGISTRY)
def test_every_registered_covariance_and_penalty(covariance, penalty, tmp_path):
    fit = model(ragged(shared=True), covariance=covariance).fit(penalty=penalty)
    loaded = reloaded(fit, tmp_path)
    assert (loaded._covariance, loaded._settings.penalty) == (
        fit._covariance,
        fit._settings.penalty,
    )
    assert loaded.summary() == fit.summary()


@pytest.mark.parametrize("prior", ba.priors._REGISTRY)
@pytest.mark.slow
def test_every_registered_prior(data, prior, tmp_path):
    posterior = quick_sample(model(data), prior=prior)
    loaded = reloaded(posterior, tmp_path)
    assert loaded._priors == posterior._priors
    assert loaded.summary() == posterior.summary()


def test_a_duplicate_tag_is_refused():
    with pytest.raises(TypeError, match="share the tag 'fit'"):
        stored("fit")(dataclasses.make_dataclass("Other", []))
    assert CLASSES["fit"] is ba.Fit


def test_a_change_of_the_saved_fields_raises_the_version():
    """format.json lists the keys that a file of the current version has."""
    promised = json.loads((SAVED / "format.json").read_text())
    assert promised.pop("format_version") == _migrations.FORMAT_VERSION
    own = {tag: cls for tag, cls in CLASSES.items() if cls.__module__.startswith("bayes_aplm")}
    assert promised == {tag: list(saved_fields(cls)) for tag, cls in own.items()}


def test_an_unknown_field_is_refused(fit, tmp_path, monkeypatch):
    def encode(value, arrays):
        manifest = real(value, arrays)
        manifest["fields"]["settings"]["fields"]["penalty"]["fields"]["b"] = 1
        return manifest

    real = _file.encode
    with monkeypatch.context() as patch:
        patch.setattr(_file, "encode", encode)
        patch.setattr(_file, "decode", lambda *_: None)
        fit.save(tmp_path / "fit.nc")
    with pytest.raises(ba.StorageError, match="penalty.scad.b.*Upgrade"):
        ba.load(tmp_path / "fit.nc")


def test_what_would_not_load_is_not_saved(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(_file, "encode", lambda *_: {"kind": "period", "text": ["never", "M"]})
    with pytest.raises(ba.StorageError, match="would not load"):
        fit.save(tmp_path / "fit.nc")
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    ("name", "zone"), [("dateutil", "dateutil/Europe/Oslo"), ("offset", NAMED_OFFSET)]
)
def test_version_1_files_that_their_own_release_refused(name, zone):
    index = ba.load(SAVED / f"v1-zone-{name}.nc").residuals().index
    expected = dates_in(zone, "2020-03-20", 24)
    assert [(t.isoformat(), t.tzname()) for t in index] == [
        (t.isoformat(), t.tzname()) for t in expected
    ]


def test_version_1_files_learn_their_terms():
    terms = ba.load(ROOT / "tests/compatibility/21c84b4/ar1-bare-fit.nc")._expansion.terms
    assert terms == model(first_release.table(), first_release.RICH, "ar1").fit()._expansion.terms
