"""Programs and files of release 17cdad9 keep working, and keep their numbers."""

import copy
import json
import re
from pathlib import Path

import pytest

import bayes_aplm as ba
from tests.compatibility import third_program as program
from tests.compatibility.kept import assert_distribution_kept, assert_kept, assert_signatures_kept
from tests.compatibility.program import plain

RELEASE = Path(__file__).parent / "17cdad9"
ANSWERS = json.loads((RELEASE / "answers.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::bayes_aplm.APLMWarning")  # new ones are no break


def test_the_program_uses_every_name_and_argument_that_the_second_release_lacked():
    second = json.loads((RELEASE.parent / "aa3f8bb" / "answers.json").read_text())["surface"]
    names = {name.split(".")[-1] for name in ANSWERS["surface"] if name not in second}
    for name, arguments in ANSWERS["surface"].items():
        new = [argument for argument in arguments if argument not in second.get(name, ())]
        names |= {argument[0] for argument in new if argument[0] != "self"}
    source = Path(program.__file__).read_text()
    assert len(names) > 25
    assert {n for n in names if not re.search(rf'\.{n}\b|\b{n}=|"{n}":', source)} == set()


def test_names_and_arguments():
    assert_signatures_kept(ANSWERS["surface"])


def test_fits():
    assert_kept(plain(program.fits()), ANSWERS["fits"])


@pytest.mark.parametrize("name", program.POSTERIORS)
def test_a_posterior_keeps_its_distribution(name):
    """The release's default prior for interactions was wrong, and is now an option."""
    changed = {"prior": ba.priors.SpikeSlab(heredity=False)} if name == "interactions" else {}
    draws = program.draws(program.sample(name, **changed))
    assert_distribution_kept(draws, ANSWERS["posteriors"][name])


def test_analyse_with_its_report_and_plots(tmp_path):
    analysis = program.analyse()
    assert_distribution_kept(program.draws(analysis.posterior), ANSWERS["posteriors"]["analyse"])
    assert_kept(plain(program.the_rest(analysis, tmp_path)), ANSWERS["the rest"])


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("name", program.SAVED)
def test_saved_files_open_and_can_be_saved_again(name, rows, tmp_path):
    stem = f"{name}-{'rows' if rows else 'bare'}"
    paths = sorted(RELEASE.glob(f"{stem}-*.nc"))
    expected = copy.deepcopy(ANSWERS[stem])
    if name == "nested":  # this posterior shrinks the subjects' means, so its label was wrong
        assert ba.load(paths[1]).selection["inclusion"]["subject_mean(x1)"] < 0.9
        expected[1]["effects"]["contrast"][1] = "slope"
    assert_kept(plain(program.reopened(name, *paths, rows)), expected)
    for path in paths:
        ba.load(path).save(tmp_path / path.name, rows=rows)
    again = program.reopened(name, *(tmp_path / path.name for path in paths), rows)
    assert_kept(plain(again), expected)
