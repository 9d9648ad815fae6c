"""`analyse` and its report, and the invented trial that the manual uses."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from bayes_aplm.core._notes import gathering

FORMULA = "score ~ baseline + site + sex + age + s(week, by=arm)"
HEADINGS = [
    "Data and covariance",
    "Which terms matter",
    "Effects on score",
    "Where the two differ",
    "What to be wary of",
]


def analyse(formula, data, **options):
    return ba.analyse(formula, data, cluster="id", time="week", seed=1, progress=False, **options)


@pytest.fixture(scope="module")
def trial():
    return ba.datasets.simulate_trial(seed=0)


@pytest.fixture(scope="module")
def result(trial):
    return analyse(FORMULA, trial, keep="arm")


def test_it_finds_what_made_the_data(result):
    for side in (result.fit, result.posterior):
        assert {"baseline", "site", "arm", "s(week)", "arm:s(week)"} == set(side.selected_terms)
    assert "RandomSlopes" in str(result)


def test_without_a_full_model_the_posterior_trusts_the_covariance():
    data = ba.datasets.simulate(20, 0, n_covariates=70, signal=3).rename(columns={"time": "week"})
    with gathering() as warned:
        found = analyse("y ~ . - z1 - z2", data, covariance="exchangeable", draws=50)
    (text,) = (note.text for note in warned if "posterior trusts the covariance" in note.text)
    assert text in found.notes
    assert found.posterior.calibration is None
    assert found.fit.calibration is not None
    assert "The selection is calibrated" in " ".join(str(found).split())


def test_the_report_reads_in_order_as_text_and_html(result, tmp_path):
    result.to_html(tmp_path / "report.html")
    for text in (str(result), (tmp_path / "report.html").read_text(encoding="utf-8")):
        places = [text.index(heading) for heading in HEADINGS]
        assert places == sorted(places)


def test_the_reported_difference_at_the_last_visit_is_that_of_effects(result):
    line = next(line for line in str(result).splitlines() if "at week 12" in line)
    printed = [float(x) for x in re.findall(r"-?\d+\.\d+", line)[:3]]
    asked = result.fit.effects("arm", at={"week": 12})[["estimate", "lower", "upper"]]
    assert_allclose(printed, asked.iloc[0], atol=0.01)


def test_dropped_rows_warn_once_and_reach_the_report(trial):
    holed = trial.assign(age=trial["age"].mask(trial.index < 5))
    with pytest.warns(ba.DataWarning) as caught:
        found = analyse("score ~ age + arm + week", holed, covariance="slopes")
    (warning,) = caught
    assert warning.filename == __file__
    assert " ".join(str(warning.message).split()) in " ".join(str(found).split())


def test_users_text_stays_text_in_the_report(trial, tmp_path):
    named = trial.assign(site=trial["site"].cat.rename_categories({"south": "<script>$x"}))
    analyse("score ~ site + week", named, covariance="rsm").to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;$x" in page
    assert "<script>" not in page


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"level": 95}, "level"), ({"draws": 1}, "draws"), ({"keep": "arms"}, "arms")],
)
def test_bad_options_are_named(trial, options, cause):
    with pytest.raises(ba.APLMError, match=cause):
        analyse(FORMULA, trial, covariance="exchangeable", **options)


def test_the_trial_has_the_means_that_it_documents():
    data = ba.datasets.simulate_trial(4_000, seed=0)
    fall = (6 + 5 * (data["arm"] == "drug")) * (1 - np.exp(-data["week"] / 3))
    site = data["site"].map({"north": 0, "central": 2, "south": 4}).astype(float)
    errors = data["score"] - (10 + 0.6 * data["baseline"] + site - fall)
    cells = errors.groupby([data["arm"], data["site"], data["week"]], observed=True)
    assert (cells.mean() / cells.sem()).abs().max() < 4
    left = data.groupby("id").size() < 8
    assert abs(left.mean() - 0.2) < 4 * left.sem()
    pd.testing.assert_frame_equal(data, ba.datasets.simulate_trial(4_000, seed=0))
