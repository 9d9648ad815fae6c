import os
import sys

import numpy as np
import pytest

import bayes_aplm as ba
from tests.helpers import model, run_python

# RLIMIT_DATA counts memory that can be written; RLIMIT_AS would count mapped libraries too.
CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))
import numpy as np, pandas as pd, bayes_aplm as ba
rng = np.random.default_rng(0)
"""
linux = pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1"}


@linux
def test_a_million_columns_are_refused_under_a_memory_cap():
    code = """
data = pd.DataFrame(rng.normal(size=(3000, 21))).add_prefix("x").assign(id=np.arange(3000) // 3)
data[["a", "b", "c"]] = rng.integers(100, size=(3000, 3))
names = [f"x{k}" for k in range(1, 21)]
crossed = ["*".join(names), f"({'+'.join(names)})**20"]
for right in (*crossed, "C(a):C(b):C(c)", "s(x1, knots=1000000)"):
    try:
        ba.APLM(f"x0 ~ {right}", data, cluster="id")
    except ba.LimitError as error:
        print("refused:", error)
"""
    assert run_python(CAPPED + code, env=ONE_THREAD).count("refused:") == 4


@pytest.mark.slow
@linux
def test_clusters_of_five_thousand_rows_fit_under_a_memory_cap():
    code = """
from scipy.signal import lfilter
errors = lfilter([1], [1, -0.6], rng.normal(size=(20, 5000))) + rng.normal(size=(20, 1))
data = pd.DataFrame(rng.uniform(size=(100_000, 3)), columns=["x", "w", "z"])
data = data.assign(id=data.index // 5000, time=data.index % 5000 + data["w"] / 2)
data["y"] = 2 * data["x"] + np.sin(6 * data["z"]) + errors.ravel()
for name in ("exchangeable", "ar1", "car1", "rsm"):
    model = ba.APLM("y ~ x + w + s(z)", data, cluster="id", time="time", covariance=name)
    fit = model.fit(se="corrected")
    assert not fit.notes or "boundary" in fit.notes[0], fit.notes
    row = fit.coefficients().loc["x"]
    print(abs(row["estimate"] - 2) / row["se"])
"""
    distances = np.array(run_python(CAPPED + code, env=ONE_THREAD).split(), dtype=float)
    assert len(distances) == 4
    assert distances.max() < 4


def test_too_many_draws_are_refused(data):
    with pytest.raises(ba.LimitError, match="The draws would need.*Lower draws"):
        model(data).sample(draws=10**8)


@pytest.mark.parametrize(
    "term",
    [
        "__import__('os').getcwd()",
        "I(open('f', 'w'))",
        "I(x1.__class__)",
        "I([c for c in x1])",
        "np.load('f')",
    ],
)
def test_a_formula_cannot_run_code(data, term):
    with pytest.raises(ba.APLMError):
        model(data, f"y ~ {term}")


def _study(**options):
    return ba.run_study(lambda seed, **_: None, {"none": lambda data, seed: None}, **options)


def _small(**options):
    data = ba.datasets.simulate(20, 0).assign(w=lambda d: np.where(d.index == 3, 1e10, 1))
    return ba.APLM("y ~ x1 + s(z1)", data, cluster="id", covariance="exchangeable", **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda: _study(replicates=10**9),
        lambda: _study(conditions={name: range(1_000) for name in "abc"}),
        lambda: _study(conditions={"a": range(10**12)}),
        lambda: _small(missing="impute", imputations=10**6),
        lambda: _small(weights="w"),
        lambda: _small(sampling_weights="w"),
        lambda: _small().fit().bootstrap(10**9),
        lambda: _small().fit().variogram(10**9),
        lambda: _small().fit(lam=range(10**9)),
        lambda: _small().fit(knots=range(10**9)),
        lambda: _small().sample(chains=10**5, draws=10, tune=10),
        lambda: ba.datasets.simulate(10, n_covariates=10**9),
        lambda: ba.APLM(
            "y ~ C(id)", {"id": np.arange(80_000) // 2, "y": np.arange(8e4)}, cluster="id"
        ),
    ],
)
def test_a_request_far_beyond_real_use_is_refused(call):
    with pytest.raises(ba.LimitError, match="limit"):
        call()


def test_no_workers_are_refused():
    with pytest.raises(ba.APLMError, match="n_jobs must be"):
        _study(n_jobs=0)
