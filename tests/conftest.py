import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import bayes_aplm as ba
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
def cd4():
    if not os.environ.get("BAYES_APLM_DATA"):
        if os.environ.get("BAYES_APLM_REQUIRE_CD4"):
            pytest.fail("BAYES_APLM_DATA must name the folder with aids.rda.")
        pytest.skip("Set BAYES_APLM_DATA to the folder with aids.rda.")
    return ba.datasets.load_cd4()


@pytest.fixture
def data():
    return ragged()


@pytest.fixture(scope="session")
def fit():
    return model(ragged(), FORMULA).fit()


@pytest.fixture(scope="session")
def posterior():
    return model(ragged(), FORMULA).sample(seed=1, progress=False)


@pytest.fixture(scope="session")
def spike_slab():
    return model(ragged(), FORMULA).sample(prior="spike_slab", seed=1, progress=False)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
