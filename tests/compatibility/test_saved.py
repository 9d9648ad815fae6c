"""What each release saved opens whole, with the answers that the release itself read from it."""

import json
import shutil
from pathlib import Path

import h5netcdf
import pytest

import bayes_aplm as ba
from bayes_aplm.storage._migrations import migrate
from bayes_aplm.storage._tags import CLASSES, saved_fields
from tests.compatibility import first_release, record
from tests.helpers import BY_COLUMNS, model

HERE = Path(__file__).parent
RELEASES = {"21c84b4": 1, "aa3f8bb": 2, "17cdad9": 3, "552f8fe": 4}
ANSWERS = {name: json.loads((HERE / name / "answers.json").read_text()) for name in RELEASES}
FILES = [path for name in RELEASES for path in sorted((HERE / name).glob("*.nc"))]
each_file = pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}/{p.stem}")

pytestmark = pytest.mark.filterwarnings("ignore::bayes_aplm.APLMWarning")


def assert_kept(found, expected, where="", rtol=1e-8):
    """Everything expected is there, in its order."""
    if isinstance(expected, dict):
        assert [key for key in found if key in expected] == list(expected), where
        for key in expected:
            assert_kept(found[key], expected[key], f"{where}/{key}", rtol)
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for k, pair in enumerate(zip(found, expected, strict=True)):
            assert_kept(*pair, f"{where}/{k}", rtol)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=rtol, abs=rtol / 10), where
    else:
        assert found == expected, where


@each_file
def test_a_file_opens_and_can_be_saved_again(path, tmp_path):
    rows, expected = "-rows-" in path.stem, ANSWERS[path.parent.name][path.stem]
    loaded = ba.load(path)
    assert_kept(record.answers(loaded, rows), expected)
    assert "Linear terms" in loaded.summary()
    loaded.save(tmp_path / path.name)
    assert_kept(record.answers(ba.load(tmp_path / path.name), rows), expected)


def objects_in(node):
    if isinstance(node, dict) and "tag" in node:
        yield node
    for item in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from objects_in(item)


@each_file
def test_no_file_relies_on_the_default_of_a_class(path):
    with h5netcdf.File(path) as file:
        version, manifest = int(file.attrs["format_version"]), file["manifest"][...].tobytes()
        arrays = {name: own[...] for name, own in file.variables.items()}
    assert version == RELEASES[path.parent.name]
    for node in objects_in(migrate(json.loads(manifest), version, arrays)):
        assert node["fields"].keys() == saved_fields(CLASSES[node["tag"]]).keys(), node["tag"]


def test_the_first_checkpoint_resumes(tmp_path):
    started = []

    def method(penalty):
        def run(data, seed):
            started.append(seed)
            return model(data, first_release.FORMULA).fit(penalty=penalty, **BY_COLUMNS)

        return run

    study = ba.run_study(
        first_release.generate,
        {"full": method(None), "scad": method("scad")},
        4,
        seed=3,
        level=0.9,
        n_jobs=1,
        checkpoint=shutil.copytree(HERE / "21c84b4" / "checkpoint", tmp_path / "study"),
    )
    assert len(set(started)) == 2
    # The tolerance is that of REML's search on another machine.
    assert_kept(record.plain(study.results), ANSWERS["21c84b4"]["study"], rtol=1e-5)


def test_a_checkpoint_with_conditions_resumes(tmp_path):
    started, folder = [], shutil.copytree(HERE / "552f8fe" / "checkpoint", tmp_path / "study")
    assert_kept(record.study(folder, 3, started), ANSWERS["552f8fe"]["study"], rtol=1e-5)
    assert len(started) == 2
