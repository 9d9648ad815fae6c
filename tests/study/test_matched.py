"""Matched thresholds, paired differences, a user's measures, replays, and what is run again."""

import json
import pickle
from dataclasses import replace
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from bayes_aplm.study._code import code_digest
from bayes_aplm.study._replicate import fingerprint

TERMS = [f"x{k}" for k in range(1, 9)]
OPTIONS = {"cut": 2.0}
calls = []


def generate(seed, signal=0.2):
    return ba.datasets.simulate(40, seed, signal=signal, return_truth=True)


def marginal(data, seed, cut=2.0, noise=0.0):
    """Its rounded scores tie."""
    calls.append(cut)
    z = data[TERMS].corrwith(data["y"]) * len(data) ** 0.5
    score = (z.abs() + noise * np.random.default_rng(seed).normal(size=8)).round(1)
    return pd.DataFrame({"estimate": z / 10, "selected": score > cut, "score": score})


def fitted(data, seed, formula="y ~ . + s(z1) + s(z2)"):
    return ba.APLM(formula, data, cluster="id", time="time", covariance="exchangeable").fit()


def run(methods, replicates=3, source=generate, **options):
    calls.clear()
    return ba.run_study(source, methods, replicates, n_jobs=1, progress=False, **options)


@pytest.fixture(scope="module")
def study():
    methods = {"plain": marginal, "noisy": partial(marginal, noise=1.5), "fit": fitted}
    methods["unscored"] = lambda data, seed: marginal(data, seed).drop(columns="score")
    measures = {"rows": lambda result, data, truth: len(data) * truth.coefficients["x1"]}
    return run(methods, 20, conditions={"signal": [0.2, 0.5]}, measures=measures)


def matched(rows):
    found = [0.0]
    for cut in rows["score"].unique():
        on, real = rows["score"] >= cut, rows["truth"] != 0
        sums = pd.DataFrame({"on": on, "true": on & real}).groupby(rows["replicate"]).sum()
        if ((sums["on"] - sums["true"]) / sums["on"].clip(lower=1)).mean() <= 0.1 + 1e-9:
            found.append(sums["true"].mean() / 3)
    return max(found)


def test_matched_power_against_a_direct_calculation(study):
    for key, rows in study.results.groupby(["signal", "method"]):
        expected = np.nan if key[1] == "unscored" else matched(rows)
        assert_allclose(study.matched_power["matched_power"][key], expected)
    found, power = study.differences("matched_power"), study.performance["matched_power"][0.5]
    assert_allclose(found["difference"][0.5, "plain", "noisy"], power["plain"] - power["noisy"])
    assert 0 < found["difference_mcse"][0.5, "plain", "noisy"] < 0.3


def test_differences_against_a_direct_calculation(study):
    rows = study.results.query("signal == 0.5")
    by = [rows["replicate"], rows["method"]]
    power = (rows["selected"] & (rows["truth"] != 0)).groupby(by).sum().unstack() / 3
    gaps, found = power["plain"] - power["fit"], study.differences("power")
    assert_allclose(found.loc[(0.5, "plain", "fit")], [gaps.mean(), gaps.sem(), 20])
    squares = ((rows["estimate"] - rows["truth"]) ** 2).groupby(by).sum().unstack()
    roots = squares[["plain", "fit"]].mean() ** 0.5
    gradient = [0.5, -0.5] / roots
    error = (gradient @ squares[["plain", "fit"]].cov() @ gradient / 20) ** 0.5
    expected = roots["plain"] - roots["fit"], error, 20
    assert_allclose(study.differences("RMSE").loc[(0.5, "plain", "fit")], expected)
    with pytest.raises(ba.APLMError, match="Ask for mean_error or linear_error"):
        study.differences("MRME")
    errors = study.runs.query("signal == 0.5").groupby("method")["linear_error"].mean()
    found = study.differences("linear_error")["difference"][0.5, "plain", "fit"]
    assert_allclose(found, errors["plain"] - errors["fit"])


def test_a_measure_of_ones_own_and_a_replay(study):
    data, seed = study.replay(3, signal=0.5)
    kept = study.results.query("signal == 0.5 and replicate == 3 and method == 'noisy'")
    assert_allclose(marginal(data, seed, noise=1.5)["score"], kept["score"])
    own = study.runs.query("signal == 0.5 and method == 'fit'")["rows"]
    assert own.iloc[3] == len(data) * 1.5
    rebuilt = pickle.loads(pickle.dumps(study))
    assert_allclose(
        rebuilt.performance.loc[(0.5, "fit"), ["rows", "rows_mcse"]], [own.mean(), own.sem()]
    )
    assert "rows" in study.to_latex()
    for ask, words in (
        (lambda: study.replay(3), "2 conditions fit"),
        (lambda: study.replay(3, signal=1), "never 1"),
        (lambda: rebuilt.replay(3, signal=0.5), "no generator"),
        (lambda: run({"a": marginal}, measures={"power": len}), "Rename that measure"),
    ):
        with pytest.raises(ba.APLMError, match=words):
            ask()
    with pytest.warns(ba.ConvergenceWarning, match="The measure 'odd' raised"):
        run({"a": marginal}, measures={"odd": lambda result, data, truth: "text"})


def test_the_plots_and_the_summary(study):
    axes = study.plot("tradeoff", at={"signal": 0.5, "method": "plain"}).axes[0]
    curve, rule = (line.get_xydata() for line in axes.lines[:2])
    assert_allclose(rule[0], study.performance.loc[(0.5, "plain"), ["FDR", "power"]].astype(float))
    assert np.isclose(curve, rule).all(axis=1).any()
    assert len(study.plot("tradeoff").axes) == 2
    assert [own.get_title().count("fit") for own in study.plot("zip").axes] == [1, 1]
    plt.close("all")
    assert "agreement has the 12 pairs" in study.summary()
    cells = [line.split(" & ")[-1] for line in study.to_latex(measures="power").splitlines()[4:-2]]
    assert len(set(map(len, cells))) == 1


def test_a_method_that_always_warns_is_reported():
    def holed(data, seed):
        return fitted(data.assign(y=data["y"].mask(data.index == 0)), seed)

    assert "holed warned in 3 of 3 runs" in run({"holed": holed}).summary()


def test_a_generator_that_ignores_its_seed_is_refused():
    with pytest.raises(ba.APLMError, match="same data for different seeds"):
        run({"a": marginal}, source=lambda seed: generate(1))


def test_a_curve_that_is_left_out_is_charged():
    methods = {"both": fitted, "one": partial(fitted, formula="y ~ x1 + x2 + x5 + s(z1)")}
    study = run(methods, 1, lambda seed: generate(0))
    (data, truth), errors = generate(0), study.runs["curve_error"]
    curve = methods["one"](data, 0).smooth("z1", data["z1"])["estimate"]
    parts = curve - truth.curves["z1"](data["z1"]), truth.curves["z2"](data["z2"])
    assert_allclose(errors[1], np.mean([np.var(own) for own in parts]))
    assert errors[1] > 2 * errors[0]


def test_a_checkpoint_runs_what_is_new_or_changed_and_nothing_else(tmp_path, monkeypatch):
    def ran(methods, **options):
        found = run(methods, checkpoint=tmp_path, **options)
        started = sorted(set(calls))
        pd.testing.assert_frame_equal(found.results, run(methods, **options).results)
        return started

    def shifted(seed):
        data, truth = generate(seed)
        return data, replace(truth, mean=truth.mean + 1)

    methods = {
        "a": partial(marginal, cut=1),
        "b": lambda data, seed: marginal(data, seed, **OPTIONS),
    }
    assert ran(methods) == [1, 2]
    assert ran(methods) == []
    assert ran({"c": partial(marginal, cut=3)}) == [3]
    assert ran(methods := {"c": partial(marginal, cut=3)} | methods) == []
    assert ran(methods := methods | {"a": partial(marginal, cut=1.5)}) == [1.5]
    monkeypatch.setitem(OPTIONS, "cut", 2.5)
    assert ran(methods) == [2.5]
    assert ran(methods, measures={"one": lambda *given: 1}) == [1.5, 2.5, 3]
    assert ran(methods, measures={"one": lambda *given: 1}) == ran(methods) == []
    assert ran(methods, source=shifted) == [1.5, 2.5, 3]


def test_a_failure_that_is_mended_runs_alone(tmp_path):
    def fragile(data, seed):
        assert (tmp_path / "mended").exists() or seed % 2
        return marginal(data, seed, 1)

    methods, folder = {"sound": marginal, "fragile": fragile}, tmp_path / "study"
    with pytest.warns(ba.ConvergenceWarning):
        failed = len(run(methods, 6, checkpoint=folder).failures)
    (tmp_path / "mended").touch()
    assert run(methods, 6, checkpoint=folder).failures.empty
    assert calls == [1] * failed


def test_an_old_checkpoint_from_windows_resumes_and_then_notices_a_change(tmp_path):
    first = run({"a": marginal}, checkpoint=tmp_path)
    old = {"format_version": 1, "seed": 0, "methods": ["a"], "level": 0.95}
    (tmp_path / "study.json").write_text(
        json.dumps(old | {"data": fingerprint(generate, 0, 0, "\r\n")})
    )
    for path in tmp_path.glob("replicate-*"):
        record = json.loads(path.read_text())
        del record["runs"][0]["code"], record["runs"][0]["measured"]
        path.write_text(json.dumps(record))
    found = run({"a": marginal, "b": partial(marginal, cut=1)}, checkpoint=tmp_path)
    assert calls == [1] * 3
    assert_allclose(found.performance["power"]["a"], first.performance["power"]["a"])
    run({"a": partial(marginal, cut=3)}, checkpoint=tmp_path)
    assert calls == [3] * 3


def test_what_the_digest_of_code_sees():
    def digest(text):
        scope = {"__name__": "__main__", "np": np, "ba": ba}
        exec(compile(text, "cell", "exec"), scope)
        return code_digest(scope["method"])

    text = (
        "class Own(ba.priors.Prior):\n    def scales(self, terms): return 1\n"
        "seen, kinds, grid, prior = {}, {'a', 'b'}, np.arange(3), Own()\n"
        "def helper(x): return x + 2\n"
        "def method(data, seed=4):\n    seen[seed] = kinds, grid\n    return helper(prior)\n"
    )
    same = (
        text.replace("\n", "\r\n"),
        "# a remark\n\n" + text,
        text + "method.__globals__['seen'][0] = 1",
    )
    assert {digest(own) for own in same} == {digest(text)}
    for old, new in ("12", "23", "34", "45", ("'b'", "'c'")):
        assert digest(text.replace(old, new)) != digest(text)
