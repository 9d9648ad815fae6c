"""Programs and files of release 21c84b4 keep working, and keep their numbers."""

import json
import re
import shutil
from pathlib import Path

import pytest

from tests.compatibility import program
from tests.compatibility.kept import assert_distribution_kept, assert_kept, assert_signatures_kept

RELEASE = Path(__file__).parent / "21c84b4"
ANSWERS = json.loads((RELEASE / "answers.json").read_text())

for _stem in ("car1-rows", "car1-bare"):
    # These fits have no penalty. The release scored them as if they had selected every term.
    _found = ANSWERS[_stem][2]
    for _wrong in ("reasons", "summary", "by_lam", "by_threshold"):
        del _found[_wrong]
    _found["agreement"] |= dict.fromkeys(["share", "jaccard", "kappa"])

pytestmark = pytest.mark.filterwarnings("ignore::bayes_aplm.APLMWarning")  # new ones are no break


def test_the_program_uses_every_public_name():
    source = Path(program.__file__).read_text()
    names = {name.split(".")[-1] for name in ANSWERS["surface"]}
    # A prior's settings are fields, and the test of arguments below holds them.
    settings = {"nonlinear", "linear", "decay_spread"}
    assert {n for n in names if not re.search(rf"\.{n}\b|\b{n}=", source)} == settings


def test_names_and_arguments():
    assert_signatures_kept(ANSWERS["surface"])


def test_fits():
    assert_kept(program.plain(program.fits()), ANSWERS["fits"])


def test_cd4(cd4):
    assert_kept(program.plain(program.cd4()), ANSWERS["cd4"])


@pytest.mark.slow
@pytest.mark.parametrize("prior", program.PRIORS)
def test_a_posterior_keeps_its_distribution(prior):
    draws = program.draws(program.sample(program.PRIORS[prior]))
    assert_distribution_kept(draws, ANSWERS["posteriors"][prior])


def test_plots_reports_and_errors(tmp_path):
    results = program.model().fit(), program.sample(program.PRIORS["horseshoe"])
    assert_kept(program.plain(program.the_rest(*results, tmp_path)), ANSWERS["the rest"])


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("covariance", program.COVARIANCES)
def test_saved_files_open_and_can_be_saved_again(covariance, rows, tmp_path):
    stem = f"{covariance}-{'rows' if rows else 'bare'}"
    paths = [RELEASE / f"{stem}-{kind}.nc" for kind in ("fit", "posterior")]
    assert_kept(program.plain(program.reopened(*paths, rows)), ANSWERS[stem], rtol=1e-8)
    for path in paths:
        program.save(program.ba.load(path), tmp_path / path.name, rows)
    again = program.reopened(*(tmp_path / path.name for path in paths), rows)
    assert_kept(program.plain(again), ANSWERS[stem], rtol=1e-8)


def test_a_half_finished_study_resumes(tmp_path):
    started = []
    found = program.study(shutil.copytree(RELEASE / "checkpoint", tmp_path / "study"), 4, started)
    assert len(set(started)) == 2
    assert_kept(program.plain(found), ANSWERS["study"])
