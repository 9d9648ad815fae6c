"""Programs and files of release aa3f8bb keep working, and keep their numbers."""

import json
import re
from pathlib import Path

import pytest

import bayes_aplm as ba
from tests.compatibility import second_program as program
from tests.compatibility.kept import assert_distribution_kept, assert_kept, assert_signatures_kept
from tests.compatibility.program import plain

RELEASE = Path(__file__).parent / "aa3f8bb"
ANSWERS = json.loads((RELEASE / "answers.json").read_text())
# The release tested the effect of a dropped term, which was rounding error: 6e-18 ± 2e-16.
for _refit in (ANSWERS["fits"]["columns"]["refit"], ANSWERS["auto-rows"][0]["refit"]):
    for _name in {"se", "lower", "upper", "p_value", "df"} & set(_refit):
        _refit[_name][0] = None

pytestmark = pytest.mark.filterwarnings("ignore::bayes_aplm.APLMWarning")  # new ones are no break


def test_the_program_uses_every_name_and_argument_that_the_first_release_lacked():
    first = json.loads((RELEASE.parent / "21c84b4" / "answers.json").read_text())["surface"]
    names = {name.split(".")[-1] for name in ANSWERS["surface"] if name not in first}
    for name, arguments in ANSWERS["surface"].items():
        new = [argument for argument in arguments if argument not in first.get(name, ())]
        names |= {argument[0] for argument in new if argument[1] == "KEYWORD_ONLY"}
    source = Path(program.__file__).read_text()
    assert len(names) > 40
    assert {n for n in names if not re.search(rf'\.{n}\b|\b{n}=|"{n}":', source)} == set()


def test_names_and_arguments():
    assert_signatures_kept(ANSWERS["surface"])


def test_fits():
    assert_kept(plain(program.fits()), ANSWERS["fits"])


def test_wide_fits():
    assert_kept(plain(program.wide_fits()), ANSWERS["wide fits"])


@pytest.mark.parametrize("prior", ["horseshoe", "spike_slab"])
def test_a_posterior_keeps_its_distribution(prior):
    assert_distribution_kept(program.draws(program.sample(prior)), ANSWERS["posteriors"][prior])


def test_analyse_with_its_report_and_plots(tmp_path):
    analysis = program.analyse()
    assert_distribution_kept(program.draws(analysis.posterior), ANSWERS["posteriors"]["analyse"])
    assert_kept(plain(program.the_rest(analysis, tmp_path)), ANSWERS["the rest"])


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize(
    "name", ["slopes", "unequal", "auto", "thin", "wide", "refit", "wide-refit"]
)
def test_saved_files_open_and_can_be_saved_again(name, rows, tmp_path):
    stem = f"{name}-{'rows' if rows else 'bare'}"
    paths = sorted(RELEASE.glob(f"{stem}-*.nc"))
    reopened = program.reopened if len(paths) == 2 else program.reopened_fit
    assert_kept(plain(reopened(*paths, rows)), ANSWERS[stem])  # a refit runs REML again
    for path in paths:
        ba.load(path).save(tmp_path / path.name, rows=rows)
    assert_kept(plain(reopened(*(tmp_path / path.name for path in paths), rows)), ANSWERS[stem])
