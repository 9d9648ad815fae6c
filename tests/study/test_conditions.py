"""Conditions, methods that return tables, and every measure against a direct calculation."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bayes_aplm as ba
from tests.helpers import model

TERMS = ["x1", "x2", "x3", "x4"]
FORMULA = "y ~ x1 + x2 + x3 + x4 + s(z1)"
CONDITIONS = {"n": [40, 80], "errors": ["normal", "t"]}


def generate(seed, n=40, errors="normal"):
    return ba.datasets.simulate(n, seed, beta=[2, 0.5, 0, 0], errors=errors, return_truth=True)


def scad(data, seed):
    return model(data, FORMULA).fit()


def least_squares(data, seed):
    x = np.column_stack([np.ones(len(data)), data[TERMS]])
    beta, (squares,), *_ = np.linalg.lstsq(x, data["y"])
    se = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / (len(x) - 5))
    columns = {"estimate": beta, "se": se, "selected": np.abs(beta) > 2 * se}
    return pd.DataFrame(columns, ["const", *TERMS])


METHODS = {
    "scad": scad,
    "effects": scad,
    "table": least_squares,
    "bare": lambda data, seed: least_squares(data, seed)["estimate"][["x1", "x3"]],
}


def run(methods=METHODS, replicates=12, **options):
    defaults = {"conditions": CONDITIONS, "n_jobs": 1, "progress": False}
    effects = {"effects": "effects"} if "effects" in methods else {}
    return ba.run_study(generate, methods, replicates, **defaults | effects | options)


@pytest.fixture(scope="module")
def study():
    return run(reference="effects")


def with_error(values):
    return [np.mean(values), stats.sem(values)]


def test_the_conditions_lead_every_table(study):
    assert study.conditions == list(study.results)[:2] == list(study.runs)[:2] == list(CONDITIONS)
    for table, rest in (("performance", []), ("by_term", ["term"]), ("agreement", ["other"])):
        assert getattr(study, table).index.names == [*CONDITIONS, "method", *rest]
    assert study.performance["done"].tolist() == [12] * 16
    tables = (pd.read_csv(io.StringIO(own.to_csv())) for own in (study.results, study.runs))
    pd.testing.assert_frame_equal(ba.Study(*tables, "effects").performance, study.performance)


@pytest.mark.slow
def test_a_condition_does_not_depend_on_the_others_or_on_the_workers(study):
    alone = run(conditions=[{"errors": "t", "n": 80}], n_jobs=2).results
    part = study.results.query("n == 80 and errors == 't'").reset_index(drop=True)
    pd.testing.assert_frame_equal(alone, part, check_like=True, check_exact=True)
    plain = run(conditions=None).results
    pd.testing.assert_frame_equal(plain, study.results.iloc[: len(plain), 2:], check_exact=True)


@pytest.mark.parametrize("method", ["scad", "effects", "table"])
def test_the_measures_against_a_direct_calculation(study, method):
    rows = study.results.query("n == 40 and errors == 't' and method == @method")
    wide = {
        name: rows.pivot(index="replicate", columns="term")[name].to_numpy(float)
        for name in ("estimate", "se", "lower", "upper", "selected")
    }
    truth, chosen = np.array([2, 0.5, 0, 0]), wide["selected"]
    covered = (wide["lower"] <= truth) & (truth <= wide["upper"])
    expected = {
        "FDR": chosen[:, 2:].sum(axis=1) / np.maximum(chosen.sum(axis=1), 1),
        "power": chosen[:, :2].mean(axis=1),
        "coverage": covered[:, :2].mean(axis=1),
        "strict_coverage": (covered * chosen)[:, :2].mean(axis=1),
        "seconds": study.runs.query("n == 40 and errors == 't' and method == @method")["seconds"],
    }
    found = study.performance.loc[40, "t", method]
    for name, values in expected.items():
        assert_allclose(found[[name, f"{name}_mcse"]], with_error(values))
    found, estimates, se = (
        study.by_term.loc[40, "t", method, "x2"],
        wide["estimate"][:, 1],
        wide["se"][:, 1],
    )
    for name, values in {
        "bias": estimates - 0.5,
        "coverage": covered[:, 1],
        "selected": chosen[:, 1],
    }.items():
        assert_allclose(found[[name, f"{name}_mcse"]], with_error(1.0 * values))
    se = se[~np.isnan(se)]
    spreads = [
        stats.median_abs_deviation(estimates) / 0.6745,
        np.median(se),
        stats.median_abs_deviation(se) / 0.6745,
    ]
    assert_allclose(found[["sd", "sd_median", "sd_mad"]], spreads, atol=1e-12)
    assert_allclose(
        found[["empirical_se", "empirical_se_mcse"]],
        estimates.std(ddof=1) * np.array([1, 22**-0.5]),
    )


def test_the_errors_of_the_papers_spreads_are_their_spread_over_studies():
    def drawn(data, seed):
        rng = np.random.default_rng([seed, len(data)])
        return pd.DataFrame({"estimate": rng.normal(size=30), "se": rng.uniform(1, 2, 30)}, names)

    names = [f"x{k}" for k in range(30)]
    truth = ba.Truth(dict.fromkeys(names, 0.0))
    found = ba.run_study(
        lambda seed: (pd.DataFrame({"y": [seed]}), truth),
        {"drawn": drawn},
        80,
        n_jobs=1,
        progress=False,
    ).by_term
    for name in ("sd", "sd_median", "sd_mad"):  # the spread of 30 values is known within 13%
        assert found[f"{name}_mcse"].mean() == pytest.approx(found[name].std(), rel=0.4)


def test_a_fit_is_scored_on_its_effects_with_its_own_selection():
    data = generate(1)[0]
    fit = scad(data, 0)
    methods = {"named": lambda *_: fit, "returned": lambda *_: fit.effects(TERMS)}
    found = ba.run_study(
        lambda seed: generate(1), methods, 1, effects=True, n_jobs=1, progress=False
    )
    for _, rows in found.results.groupby("method"):
        columns = ["estimate", "se", "lower", "upper"]
        assert_allclose(rows[columns], fit.effects(TERMS)[columns])
    assert found.results["selected"][:4].tolist() == [term in fit.selected for term in TERMS]


def test_a_table_may_lack_terms_and_intervals(study):
    found = study.performance.xs("bare", level="method")
    assert found[["coverage", "strict_coverage", "width"]].isna().all().all()
    assert_allclose(found[["C", "I", "FDR", "power"]], [[1, 1, 0.5, 0.5]] * 4)
    rows = study.results.query("method == 'table'")
    assert_allclose(rows["upper"] - rows["estimate"], stats.norm.ppf(0.975) * rows["se"])


@pytest.mark.parametrize(
    ("table", "fault"),
    [
        (pd.DataFrame({"coef": [1.0]}, ["x1"]), "needs one column 'estimate', and has 'coef'"),
        (pd.DataFrame({"estimate": [1.0]}), "index must hold the terms' names"),
        (pd.DataFrame({"estimate": [1.0]}, ["X1"]), "unknown term.s. 'X1'"),
        (pd.DataFrame({"estimate": [1.0, 2.0]}, ["x1", "x1"]), "several rows for 'x1'"),
        (pd.DataFrame({"estimate": ["1"]}, ["x1"]), "must hold numbers"),
        (pd.DataFrame({"estimate": [np.nan]}, ["x1"]), "For 'x1', .* not finite"),
        (pd.DataFrame({"estimate": 1, "lower": 0}, ["x1"]), "both 'lower' and 'upper'"),
        (pd.DataFrame({"estimate": 1, "lower": 2, "upper": 0}, ["x1"]), "'lower' is above"),
        (pd.DataFrame({"estimate": 1, "se": -1}, ["x1"]), "'se' is negative"),
        (pd.DataFrame({"estimate": 1, "selected": "no"}, ["x1"]), "neither True nor False"),
    ],
)
def test_a_bad_table_is_a_failure_that_names_its_fault(table, fault):
    with pytest.warns(ba.ConvergenceWarning, match=fault):
        found = run({"bad": lambda *_: table, "good": least_squares}, 2, conditions={"n": [20]})
    assert found.performance["failed"].tolist() == [2, 0]
    assert list(found.failures) == ["n", "replicate", "method", "error"]
    assert "Failures" in found.summary()


def test_a_checkpoint_gains_conditions_and_replicates(tmp_path):
    calls = []
    methods = {"table": lambda data, seed: calls.append(len(data)) or least_squares(data, seed)}
    run(methods, 2, conditions={"n": [20, 30]}, checkpoint=tmp_path)
    calls.clear()
    more = {"conditions": {"n": [40, 20]}, "replicates": 3}
    resumed = run(methods, checkpoint=tmp_path, **more)
    assert sorted(calls) == [60, 120, 120, 120]
    pd.testing.assert_frame_equal(resumed.results, run(methods, **more).results)
    calls.clear()
    run(methods, checkpoint=tmp_path, effects=True, **more)
    assert len(calls) == 6


@pytest.mark.parametrize("name", ["difference", "threshold", "replicates", "code"])
def test_a_condition_may_have_a_common_name(name, tmp_path):
    methods = {"table": least_squares, "scored": lambda *a: least_squares(*a).assign(score=1.0)}
    options = {"n_jobs": 1, "progress": False}
    plain = ba.run_study(generate, methods, 2, conditions={"n": [20, 30]}, **options)
    study = ba.run_study(
        lambda seed, **own: generate(seed, own[name]),
        methods,
        2,
        conditions={name: [20, 30]},
        checkpoint=tmp_path,
        **options,
    )
    assert study.conditions == [name]
    assert list(study.runs[name]) == list(plain.runs["n"])
    assert_allclose(study.differences("RMSE"), plain.differences("RMSE"))
    assert len(study.plot("tradeoff").axes) == 2
    assert name in str(study)


@pytest.mark.parametrize(
    ("conditions", "fault"),
    [
        ({"n": 40}, "dictionary of lists"),
        ({"n": []}, "cannot be empty"),
        ({"method": ["a"]}, "cannot name a condition"),
        ({"size": [1]}, "each condition by name"),
        ({"n": [40, 40]}, "same values"),
        ({"n": [object()]}, "no name that lasts"),
        ([{"n": 40}, {"errors": "t"}], "the same arguments"),
    ],
)
def test_faulty_conditions(conditions, fault):
    with pytest.raises(ba.APLMError, match=fault):
        run(conditions=conditions)


@given(
    st.lists(
        st.sampled_from([None, 1, 2.5, "a", (1, 2), ba.covariance.AR1(), np.log]),
        min_size=1,
        max_size=3,
        unique_by=repr,
    )
)
def test_any_value_labels_a_condition(values):
    def constant(seed, value):
        return pd.DataFrame({"x": [0.0, seed]}), ba.Truth({"x": float(values.index(value))})

    methods = {"zero": lambda *_: pd.Series({"x": 0.0})}
    found = ba.run_study(
        constant, methods, 2, conditions={"value": values}, n_jobs=1, progress=False
    )
    assert found.by_term["bias"].tolist() == [-k for k in range(len(values))]


def test_plots_show_the_tables_numbers(study):
    figure = study.plot("power", at={"method": ["scad", "table"]})
    drawn = [line.get_ydata() for axes in figure.axes for line in axes.lines]
    expected = study.performance["power"].unstack("n").query("method in ['scad', 'table']")
    assert_allclose(np.array(drawn, float), expected)
    assert len(study.plot("bias", term="x1", along="errors", at={"n": 40}).axes) == 1
    titles = [axes.get_title() for axes in study.plot("zip", at={"n": 40, "errors": "t"}).axes]
    assert titles[0] == f"scad: {study.performance['coverage'][40, 't', 'scad']:.0%} cover"
    for options, fault in (({"measure": "bias"}, "of one term"), ({"at": {"n": 1}}, "never 1")):
        with pytest.raises(ba.APLMError, match=fault):
            study.plot(**options)


def test_latex_and_the_summary(study):
    power, error = study.performance[["power", "power_mcse"]].iloc[0]
    assert f"40 & normal & scad & {power:#.3g} ({error:.2g})" in study.to_latex(measures="power")
    assert "sd median" in study.to_latex("by_term")
    assert "strict_coverage counts every dropped term" in " ".join(study.summary().split())
