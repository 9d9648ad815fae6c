"""What leaves the data's owner names no subject and no row, and a file keeps its protection."""

import stat

import numpy as np
import pandas as pd
import pytest

import bayes_aplm as ba
from tests.helpers import ROOT, collecting, model

SECRET = "secret"


def table(seed=0):
    """Its ids and its index labels hold `SECRET`."""
    rng, (ids, time) = np.random.default_rng(seed), np.divmod(np.arange(240), 4)
    data = pd.DataFrame(rng.normal(size=(240, 3)), columns=list("abc")).assign(time=time)
    data["y"] = data["a"] + rng.normal(size=60)[ids] + rng.normal(size=240)
    data["id"] = [f"{SECRET}-{k}" for k in ids]
    return data.set_axis([f"{SECRET}-row-{k}" for k in range(240)])


def separated(seed=0):
    """No condition on one or two columns describes the rows at the edge, so a note lists them."""
    return table(seed).assign(y=lambda d: 1 * (d["a"] + d["b"] + d["c"] > 0))


ODD = {
    "a wild value": (lambda d: d.assign(y=d["y"].mask(d.index == d.index[9], 61.25)), {}),
    "separation": (lambda d: separated(), {"family": "binomial"}),
}


@pytest.mark.parametrize("case", ODD)
def test_reports_and_files_without_rows_name_no_subject(case, tmp_path):
    change, options = ODD[case]
    with collecting():
        roles = {"cluster": "id", "time": "time", "seed": 1, "draws": 50, "progress": False}
        result = ba.analyse("y ~ a + b + c", change(table()), **roles, **options)
    assert SECRET in f"{result} {result.fit} {list(result.assumptions()['finding'])}"
    result.to_html(tmp_path / "report.html")
    ba.compare(result.fit, result.posterior).to_html(tmp_path / "comparison.html")
    result.fit.save(tmp_path / "fit.nc", rows=False)
    result.posterior.save(tmp_path / "posterior.nc", rows=False)
    for path in tmp_path.iterdir():
        assert SECRET.encode() not in path.read_bytes(), path.name
    if case == "a wild value":
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert "Concern about influence" in page
        assert "61.25" not in page
        assert "has y 61.25 at time 1" in result.assumptions()["finding"]["influence"]


def test_a_file_without_rows_keeps_the_finding_but_not_the_rows(tmp_path):
    with collecting():
        fit = model(separated(), "y ~ a + b + c", "independence", family="binomial").fit()
    assert any(f"with index '{SECRET}" in note for note in fit.notes)
    fit.save(tmp_path / "fit.nc", rows=False)
    assert any("no events, or only events" in note for note in ba.load(tmp_path / "fit.nc").notes)


def test_an_older_file_loses_its_rows_values_when_it_is_saved_again(tmp_path):
    old = ba.load(ROOT / "tests" / "compatibility" / "552f8fe" / "separated-bare-fit.nc")
    assert any("far is 0.00692443" in note for note in old.notes)
    old.save(tmp_path / "fit.nc", rows=False)
    assert b"far is 0.0069" not in (tmp_path / "fit.nc").read_bytes()

    pd.testing.assert_frame_equal(ba.load(tmp_path / "fit.nc").coefficients(), old.coefficients())


def test_a_checkpoint_names_no_subject_and_tries_a_failure_again(tmp_path):
    def generate(seed):
        return table(seed), ba.Truth({"a": 1})

    def sound(data, seed):
        calls.append(seed)
        found = model(data, "y ~ a").fit()
        found.predict(data, history=data[:4])  # its warning names the subjects without a history
        return found

    def run(formula):
        methods = {"fragile": lambda data, seed: model(data, formula).fit(), "sound": sound}
        return ba.run_study(generate, methods, 2, n_jobs=1, checkpoint=tmp_path, progress=False)

    calls = []
    with pytest.warns(ba.ConvergenceWarning, match=SECRET):
        first = run("log(y) ~ a")
    assert first.runs["warnings"].str.contains("history has no rows").any()
    assert not any(SECRET in path.read_text() for path in tmp_path.iterdir())
    second = run("y ~ a")
    assert len(calls) == 2
    assert second.runs["method"].tolist() == ["fragile", "sound"] * 2
    assert second.results.groupby("replicate")["estimate"].nunique().tolist() == [1, 1]


def test_saving_keeps_a_files_permissions_and_a_link(fit, posterior, tmp_path):
    path, link = tmp_path / "private" / "result.nc", tmp_path / "link.nc"
    path.parent.mkdir()
    fit.save(path)
    path.chmod(0o600)
    link.symlink_to(path)
    posterior.save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert isinstance(ba.load(path), ba.Posterior)
    assert list(path.parent.iterdir()) == [path]
