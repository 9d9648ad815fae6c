"""The benchmark's jobs for the researcher's tools: own methods, studies and imputation."""

import gc
import time
import tracemalloc
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import bayes_aplm as ba
from bayes_aplm.results._evidence import Evidence
from comparisons import common, missing
from comparisons.benchmark.jobs import ROLES, cd4_model, tenfold
from comparisons.benchmark.timing import median_seconds


class OwnMCP(ba.penalties.Penalty):
    def derivative(self, beta: Any, lam: float) -> Any:
        return np.maximum(lam - np.abs(beta) / 3, 0)


class Log(ba.penalties.Penalty):
    def derivative(self, beta: Any, lam: float) -> Any:
        return lam / (1 + 5 * np.abs(beta))


def _covariance(name: str) -> Any:
    def exponential(times: np.ndarray, xp: Any, decay: Any) -> Any:
        return xp.exp(-decay * np.abs(times[:, None] - times[None, :]))

    return ba.covariance.Custom(exponential, {"decay": (0, 1, np.inf)}) if name == "car1" else name


def own_fit(covariance: str, penalty: str = "mcp") -> dict[str, float]:
    data, own = ba.datasets.load_cd4(), {"own": OwnMCP(), "log": Log()}.get(penalty, penalty)
    model = partial(cd4_model, data, _covariance(covariance))
    with common.counting_warnings():
        return {"seconds": median_seconds(lambda: model().fit(penalty=own, **common.BY_COLUMNS), 9)}


def tenfold_subjects(kind: str) -> dict[str, float]:
    """10,000 subjects against 1,000, whose times are their own but under Toeplitz."""
    times = "regular" if kind == "toeplitz" else "irregular"
    design = {
        "cluster_size": 6,
        "times": times,
        "covariance": ba.covariance.RSM(0.3, 0.3, 0.6, 0.5),
    }
    return tenfold(
        lambda data: common.simulated_model(data, _covariance(kind)).fit(
            tuning="paper", progress=False
        ),
        *(ba.datasets.simulate(subjects, 0, **design) for subjects in (1_000, 10_000)),
    )


def replicate() -> dict[str, float]:
    """Spike-and-slab by Gibbs on the paper's design."""
    ess: list[float] = []

    def work() -> None:
        model = common.simulated_model(ba.datasets.simulate(100, len(ess)), "exchangeable")
        run = {"sampler": "gibbs", "seed": len(ess), "cores": 1, "progress": False}
        run |= common.PLAIN_POSTERIOR | {"draws": 1_000}
        ess.append(model.sample(prior="spike_slab", **run).diagnostics["ess"].min())

    return {"seconds": median_seconds(work, 5), "ess": float(np.median(ess))}


def study(workers: str) -> dict[str, float]:
    """200 replicates of SCAD and MCP, once the workers have started."""
    fit = partial(common.fit, working="ar1", tuning="paper")
    methods = {name: partial(fit, penalty=name) for name in ("scad", "mcp")}
    generate = partial(ba.datasets.simulate, 100, return_truth=True)
    work = partial(ba.run_study, generate, methods, n_jobs=int(workers), progress=False)
    work(20)
    started = time.perf_counter()
    work(200)
    return {"seconds": time.perf_counter() - started}


def study_memory(subjects: str) -> dict[str, float]:
    """The kB that each finished replicate leaves held, from the tenth to the fortieth."""
    generate, held = partial(ba.datasets.simulate, int(subjects), return_truth=True), list[int]()

    def method(data: pd.DataFrame, seed: int) -> Any:
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
        return common.fit(data, seed, working="ar1", tuning="paper")

    work = partial(ba.run_study, generate, {"scad": method}, n_jobs=1, progress=False)
    work(2)
    tracemalloc.start()
    work(40)
    return {"kB": (held[-1] - held[-31]) / 30e3, "table": generate(0)[0].memory_usage().sum() / 1e3}


def holes(subjects: int = 150) -> pd.DataFrame:
    return missing.with_holes(missing.complete(0, "Gaussian", subjects)[0], 0)


def _impute_and_fit(data: pd.DataFrame) -> None:
    with common.counting_warnings():
        model = ba.APLM(missing.FORMULA, data, missing="impute", **ROLES)
        model.fit(knots=4, progress=False).effects()


def imputed_fit() -> dict[str, float]:
    return {"seconds": median_seconds(partial(_impute_and_fit, holes()), 1)}


def analysis(holed: str) -> dict[str, float]:
    """`analyse` and its report."""
    data = holes() if holed else missing.complete(0, "Gaussian")[0]
    options = {"cluster": "id", "time": "time", "missing": "impute", "seed": 1, "progress": False}
    with common.counting_warnings():
        return {
            "seconds": median_seconds(lambda: str(ba.analyse(missing.FORMULA, data, **options)), 1)
        }


def tenfold_imputed() -> dict[str, float]:
    return tenfold(_impute_and_fit, holes(150), holes(1_500), 1)


def decomposition() -> dict[str, float]:
    """Its time, and as the `peer` that of the `analyse` of CD4 which it decomposes."""
    options = {"cluster": "id", "time": "year", "seed": 1, "progress": False}
    work = partial(ba.analyse, common.CD4, ba.datasets.load_cd4(), **options)
    both = work()
    fresh = [ba.compare(both.fit, both.posterior) for _ in range(4)]
    own = median_seconds(lambda: fresh.pop().decomposition, 3)
    return {"seconds": own, "peer": median_seconds(work, 3)}


def kept_scores() -> dict[str, float]:
    """100 replicates of the paper's estimator, and as the `peer` those with no scores found."""
    methods = {"scad": partial(common.fit, working="ar1", tuning="paper")}
    generate = partial(ba.datasets.simulate, 100, return_truth=True)
    work = partial(ba.run_study, generate, methods, n_jobs=1, progress=False)
    own = median_seconds(work, 1)
    with mock.patch.object(Evidence, "scores", np.nan):
        return {"seconds": own, "peer": median_seconds(work, 1)}
