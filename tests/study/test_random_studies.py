"""A small seeded part of `comparisons.random_studies`."""

import pytest

from comparisons.random_studies.__main__ import by_feature, by_question, tables
from comparisons.random_studies.generator import GAUSSIAN, NESTED, draw_study
from comparisons.random_studies.scoring import score
from comparisons.thin_designs import safe_fit


@pytest.mark.slow
def test_random_studies_run_and_none_is_confidently_wrong():
    """At the bound of 0.5%, two or more among these 80 estimates have a chance of 6%."""
    seeds = [*range(14), *range(GAUSSIAN, GAUSSIAN + 6), NESTED, NESTED + 1]
    studies, verdicts = tables([score(seed) for seed in seeds])
    assert not studies[["refused", "crashed"]].astype(bool).any(axis=None)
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
