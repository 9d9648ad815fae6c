"""Notes are records that survive saving, and remembered answers belong to one object."""

import pickle

import numpy as np
import pytest

import bayes_aplm as ba
from bayes_aplm.core._memory import Memory
from bayes_aplm.results import _scenarios
from tests.families.shared import model as linked
from tests.helpers import ROOT, model, quick_sample, ragged


def test_a_saved_note_keeps_its_kind(tmp_path):
    data = ragged()
    data.loc[data.index[:3], "x1"] = np.nan
    with pytest.warns(ba.DataWarning, match="3 of"):
        fit = model(data).fit()
    fit.save(tmp_path / "fit.nc")
    loaded = ba.load(tmp_path / "fit.nc")
    assert loaded.notes == fit.notes
    assert loaded._notes[0].kind == "dropped_rows"


@pytest.mark.parametrize("release", ["21c84b4", "aa3f8bb", "17cdad9"])
def test_the_notes_of_older_files_print(release):
    loaded = ba.load(min((ROOT / "tests" / "compatibility" / release).glob("*-bare-fit.nc")))
    assert any(note.startswith("Saved without the subjects' rows") for note in loaded.notes)
    assert all(" ".join(note.split()) in " ".join(str(loaded).split()) for note in loaded.notes)


def test_a_memory_forgets_its_oldest_answer_and_is_not_pickled():
    memory = Memory(2)
    assert [memory.recall(key, lambda k=key: k) for key in (b"a", b"b", b"c")] == [b"a", b"b", b"c"]
    assert memory.recall(b"c", lambda: None) == b"c"
    assert pickle.loads(pickle.dumps(memory)).recall(b"c", lambda: None) is None
    assert memory.recall(b"a", lambda: None) is None


def test_a_posterior_averages_on_its_own_cores_and_remembers_for_itself(monkeypatch):
    monkeypatch.setattr(_scenarios, "_LARGE", 0)
    options = {"trust_covariance": False, "sampler": "gibbs", "cores": 1}
    first, second = (quick_sample(linked("logit"), **options) for _ in range(2))
    first.effects("arm")
    assert first._workers.cores == 1
    assert first._workers.memory._answers
    assert not second._workers.memory._answers
