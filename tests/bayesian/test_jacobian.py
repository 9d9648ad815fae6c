"""`loo` of a transformed response, on either scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from tests.helpers import ROOT, collecting, model, quick_sample, ragged

DATA = ragged(40).assign(y=lambda d: np.exp(d["y"] / 3), base=lambda d: 1 + d["z2"])
DATA = DATA.sample(frac=1, random_state=0)


def loos(response, data=DATA, **options):
    posterior = quick_sample(model(data, f"{response} ~ x1 + x2", **options), sampler="gibbs")
    with collecting():
        return posterior.loo(), posterior.loo(jacobian=True)


@pytest.mark.parametrize(
    ("response", "slope"),
    [
        ("y", "y / y"),
        ("log(y)", "1 / y"),
        ("sqrt(y)", "0.5 / sqrt(y)"),
        ("log10(y + 1)", "1 / (y + 1) / log(10)"),
        ("I(1 / y)", "y ** -2"),
        ("I(y / base)", "1 / base"),
    ],
)
def test_each_subjects_term_gains_the_log_slopes_of_its_rows(response, slope):
    plain, own = loos(response)
    expected = np.log(DATA.eval(slope)).groupby(DATA["id"]).sum()
    assert_allclose((own.pointwise - plain.pointwise)[expected.index], expected, atol=1e-6)
    assert f"density of {response}," in " ".join(plain.summary().split())
    assert ("jacobian=True" in plain.summary()) == (response != "y")
    assert own.response == "y"


def test_on_one_scale_the_true_transform_wins_and_units_do_not_matter():
    found = {name: loos(name)[1].elpd for name in ("y", "scale(y)", "sqrt(y)", "log(y)")}
    assert found["y"] == pytest.approx(found["scale(y)"], abs=1e-3)
    assert found["y"] < found["sqrt(y)"] < found["log(y)"]


def test_a_loaded_posterior_of_sites_has_it_too(tmp_path):
    data = DATA.assign(site=DATA["id"] % 10)
    aplm = model(data, "log(y) ~ x1", nested_in="site")
    quick_sample(aplm, sampler="gibbs").save(tmp_path / "posterior.nc")
    with collecting():
        plain, own = (ba.load(tmp_path / "posterior.nc").loo(jacobian=k) for k in (False, True))
    assert_allclose(
        plain.pointwise - own.pointwise, np.log(data["y"]).groupby(data["site"]).sum(), atol=1e-6
    )


@pytest.mark.parametrize(
    ("response", "message"),
    [("sqrt(y - 1)", "0 or not finite in"), ("abs(y - 2)", "both rises and falls")],
)
def test_a_transform_without_a_density_is_refused(response, message):
    with pytest.raises(ba.DataError, match=message):
        loos(response, DATA.assign(y=DATA["y"].clip(1)))


def test_an_older_file_of_a_plain_response_needs_no_jacobian():
    posterior = ba.load(ROOT / "tests" / "compatibility" / "21c84b4" / "ar1-rows-posterior.nc")
    with collecting():
        assert posterior.loo(jacobian=True).elpd == posterior.loo().elpd
