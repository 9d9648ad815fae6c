"""A small seeded part of `comparisons.random_studies`."""

import numpy as np
import pytest

import bayes_aplm as ba
from comparisons.random_studies import selection
from comparisons.random_studies.__main__ import by_feature, by_question, tables
from comparisons.random_studies.formulas import KINDS, MAIN
from comparisons.random_studies.generator import GAUSSIAN, HOLED, NESTED, draw_study
from comparisons.random_studies.scoring import score
from comparisons.thin_designs import safe_fit


@pytest.mark.slow
def test_random_studies_run_and_none_is_confidently_wrong():
    """At the bound of 0.5%, two or more among these 88 estimates have a chance of 7%."""
    seeds = [*range(14), *range(GAUSSIAN, GAUSSIAN + 6), NESTED, NESTED + 1, HOLED, HOLED + 1]
    studies, verdicts = tables([score(seed) for seed in seeds])
    assert not studies["crashed"].astype(bool).any()
    refusals = studies["refused"][studies["refused"] != ""]
    assert len(refusals) <= 1  # one study's covariate was never seen in its three treated subjects
    assert refusals.str.contains("cannot identify").all()
    assert by_question(verdicts, len(studies)).groupby("side")["confidently wrong"].sum().max() <= 1
    assert len(by_feature(studies, verdicts)) > 25


@pytest.mark.filterwarnings("ignore::bayes_aplm.APLMWarning")
def test_the_generator_knows_its_truth():
    """Where the formula holds the truth, 95% intervals cover it."""
    studies = (draw_study(seed) for seed in range(150))
    covered = []
    for study in (
        s for s in studies if s.features["time"] != "smooth" and s.features["covariates"] == "few"
    ):
        fit = safe_fit(study.formula, study.data, "exchangeable", keep="arm")
        for arguments, truth in study.questions.values():
            found = fit.effects(**arguments).iloc[0]
            covered.append(found["lower"] <= truth <= found["upper"])
    assert len(covered) > 100
    assert abs(sum(covered) / len(covered) - 0.95) < 3 * (0.05 * 0.95 / len(covered)) ** 0.5


@pytest.mark.slow
def test_each_kind_of_formula_runs_and_few_false_terms_are_selected():
    """At the bound of 0.3 a study, over seven false terms in these eight have a chance of 0.3%."""
    studies, terms = selection.tables([selection.score(seed) for seed in range(len(KINDS))])
    assert (studies["failure"] == "").all()
    assert selection.false_terms(terms, "posterior").sum() <= 7
    assert terms["posterior"][terms["strength"] == MAIN].mean() > 0.7
    assert len(selection.selections(terms, "kind")) > 7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_aplm.APLMWarning")
def test_planted_signals_have_their_strength():
    """Under an exchangeable truth, the model-based t of a signal is about N(5, 1)."""
    found = []
    for study in map(selection.draw, range(selection.TEN, selection.TEN + 150)):
        if study.features["covariance"] in ("independent", "exchangeable") and study.signals:
            aplm = ba.APLM(study.formula, study.data, cluster="id", family=study.features["family"])
            table = aplm.fit(penalty=None, se="model").coefficients().loc[list(study.signals)]
            found += (table["estimate"] / table["se"]).tolist()
    assert len(found) > 80
    assert abs(np.mean(found) - MAIN) < 3 * np.std(found) / np.sqrt(len(found))
