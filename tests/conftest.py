import os
import warnings
from pathlib import Path

import matplotlib
import pytest
import rdata
from hypothesis import HealthCheck, settings

import bayes_aplm as ba
from bayes_aplm.core._notes import Note
from tests.helpers import FORMULA, model, ragged

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("BAYES_APLM_DATA"):
        if os.environ.get("BAYES_APLM_REQUIRE_CD4"):
            pytest.fail("BAYES_APLM_DATA must name the folder with aids.rda and fev_data.rda.")
        pytest.skip("Set BAYES_APLM_DATA to the folder with aids.rda and fev_data.rda.")
    return Path(os.environ["BAYES_APLM_DATA"])


@pytest.fixture(scope="session")
def cd4(data_folder):
    return ba.datasets.load_cd4()


@pytest.fixture(scope="session")
def fev(data_folder):
    """The observed rows of the artificial trial in the R package mmrm."""
    with warnings.catch_warnings(action="ignore"):
        table = rdata.read_rda(data_folder / "fev_data.rda")["fev_data"]
    return table.dropna(subset="FEV1").reset_index(drop=True)


@pytest.fixture
def data():
    return ragged()


@pytest.fixture(scope="session")
def fit():
    return model(ragged(), FORMULA).fit()


@pytest.fixture(scope="session")
def posterior():
    return model(ragged(), FORMULA).sample(prior="horseshoe", seed=1, progress=False)


@pytest.fixture(scope="session")
def spike_slab():
    return model(ragged(), FORMULA).sample(seed=1, progress=False)


@pytest.fixture(autouse=True)
def notes_that_are_followed(request, monkeypatch):
    """A test that is marked to follow some remedies must really have been offered them."""
    wanted = {kind for mark in request.node.iter_markers("follows") for kind in mark.args}
    made, build = set(), Note.__init__

    def record(note, *fields, **named):
        build(note, *fields, **named)
        if note.remedy:
            made.add(note.kind)

    if wanted:
        monkeypatch.setattr(Note, "__init__", record)
    yield
    assert wanted <= made


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
