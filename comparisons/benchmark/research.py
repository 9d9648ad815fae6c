"""The researcher's tools: own methods, studies and imputation, each in turn with its peer."""

import gc
import os
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_aplm as ba
from comparisons import common, missing
from comparisons.benchmark.analyses import in_turn, job, seconds, versions
from comparisons.benchmark.jobs import cd4_model, peak_bytes
from comparisons.benchmark.tables import Row, machine, relative, timed
from comparisons.benchmark.timing import in_new_process, median_seconds

RELEASE = "17cdad9"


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
    with common.counting_warnings():
        return {
            "seconds": median_seconds(
                lambda: cd4_model(data, _covariance(covariance)).fit(penalty=own), 9
            )
        }


def tenfold(kind: str) -> dict[str, float]:
    """Ratios for 10,000 subjects against 1,000, whose times are their own but under Toeplitz."""
    found, times = [], "regular" if kind == "toeplitz" else "irregular"
    for subjects in (1_000, 10_000):
        errors = ba.covariance.RSM(0.3, 0.3, 0.6, 0.5)
        data = ba.datasets.simulate(subjects, 0, cluster_size=6, times=times, covariance=errors)

        def work(data: pd.DataFrame = data) -> None:
            with common.counting_warnings():
                common.simulated_model(data, _covariance(kind)).fit(progress=False)

        found.append((median_seconds(work, 3), peak_bytes(work)))
    return dict(zip(("time", "memory"), np.divide(found[1], found[0]), strict=True))


def own_methods() -> Iterator[Row]:
    for name, work, peer in (
        ("car1", "`Custom` CAR(1)", "`nlme::gls`"),
        ("smooth", '`"smooth"`', "`lme4::lmer`"),
    ):
        ours, theirs = in_turn(job("research.own_fit", name), job("peers.dense_fit", name), 0)
        yield timed(f"CD4 fit, {work}", seconds(ours), peer, seconds(theirs))
    for name, work in (("own", "MCP written again"), ("log", "a penalty with a table for each λ")):
        ours, theirs = in_turn(
            *(job("research.own_fit", "exchangeable", own) for own in (name, "mcp")), 0
        )
        yield relative(f"CD4 fit, {work}", seconds(ours), "built-in MCP", seconds(theirs))


def replicate() -> dict[str, float]:
    """Spike-and-slab by Gibbs on the paper's design. `seconds` is for a least ESS of 3,000."""
    ess: list[float] = []

    def work() -> None:
        model = common.simulated_model(ba.datasets.simulate(100, len(ess)), "exchangeable")
        run = {"sampler": "gibbs", "seed": len(ess), "cores": 1, "progress": False}
        ess.append(model.sample(prior="spike_slab", **run).diagnostics["ess"].min())

    return {"seconds": median_seconds(work, 5) * 3_000 / float(np.median(ess))}


def study(workers: str) -> dict[str, float]:
    """200 replicates of SCAD and MCP, once the workers have started."""
    methods = {name: partial(common.fit, working="ar1", penalty=name) for name in ("scad", "mcp")}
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
        return common.fit(data, seed, working="ar1", penalty="scad")

    work = partial(ba.run_study, generate, {"scad": method}, n_jobs=1, progress=False)
    work(2)
    tracemalloc.start()
    work(40)
    return {"kB": (held[-1] - held[-31]) / 30e3, "table": generate(0)[0].memory_usage().sum() / 1e3}


def studies(folder: Path) -> Iterator[Row]:
    two, one = in_turn(job("research.study", "2"), job("research.study", "1"), 0)
    yield timed("A study on two workers", seconds(two), "on one", seconds(one))
    ours, theirs = in_turn(
        *(job("research.replicate", **own) for own in versions(folder, RELEASE)), 0
    )
    yield relative("A replicate of spike-and-slab", seconds(ours), RELEASE, seconds(theirs))


def _holes(subjects: int = 150) -> pd.DataFrame:
    return missing.with_holes(missing.complete(0, "Gaussian", subjects)[0], 0)


def _impute_and_fit(data: pd.DataFrame) -> None:
    with common.counting_warnings():
        model = ba.APLM(missing.FORMULA, data, cluster="id", time="time", missing="impute")
        model.fit(se="corrected", progress=False, **common.SAFE).effects()


def imputed_fit() -> dict[str, float]:
    return {"seconds": median_seconds(partial(_impute_and_fit, _holes()), 1)}


def analysis(holes: str) -> dict[str, float]:
    """`analyse` and its report."""
    data = _holes() if holes else missing.complete(0, "Gaussian")[0]
    options = {"cluster": "id", "time": "time", "missing": "impute", "seed": 1, "progress": False}
    with common.counting_warnings():
        return {
            "seconds": median_seconds(lambda: str(ba.analyse(missing.FORMULA, data, **options)), 1)
        }


def tenfold_imputed() -> dict[str, float]:
    """Ratios for 1,500 subjects against 150."""
    works = [partial(_impute_and_fit, _holes(subjects)) for subjects in (150, 1_500)]
    small, large = ((median_seconds(work, 1), peak_bytes(work)) for work in works)
    return dict(zip(("time", "memory"), np.divide(large, small), strict=True))


def imputation(folder: Path) -> Iterator[Row]:
    _holes().to_csv(file := folder / "holes.csv", index=False)
    ours, theirs = in_turn(
        job("research.imputed_fit"), job("peers.jomo_fit", BENCHMARK_HOLES=str(file)), 0
    )
    yield timed("Imputing and fitting", seconds(ours), "`jomo.lmer`", seconds(theirs))
    ours, theirs = in_turn(job("research.analysis", "holes"), job("research.analysis", ""), 0)
    yield relative("`analyse`, imputing", seconds(ours), "nothing missing", seconds(theirs))


def main() -> None:
    options = common.arguments(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["BENCHMARK_CD4"] = str(Path(folder) / "cd4.csv")
        ba.datasets.load_cd4().to_csv(os.environ["BENCHMARK_CD4"], index=False)
        rows = [*own_methods(), *studies(Path(folder)), *imputation(Path(folder))]
    growth = {
        kind: in_new_process("research.tenfold", kind) for kind in ("car1", "toeplitz", "smooth")
    }
    growth["imputing"] = in_new_process("research.tenfold_imputed")
    small, large = (in_new_process("research.study_memory", size) for size in ("100", "2000"))
    common.publish(
        options.out / "benchmarks_of_research.md",
        "Benchmarks of the researcher's tools",
        "benchmark.research",
        f"On {machine()} [The method](../../docs/benchmarks.md) says what each row times.",
        common.markdown(pd.DataFrame(rows, columns=["Work", "Ours", "Peer", "Ratio"])),
        "## Ten times the subjects",
        "The fit to 10,000 subjects over that to 1,000. CAR(1) is a `Custom` covariance. "
        "For imputing and fitting, it is 1,500 subjects over 150.",
        common.markdown(pd.DataFrame(growth).T[["time", "memory"]].reset_index(names="work"), 1),
        "## A study's memory",
        f"A finished replicate leaves {small['kB']:.0f} kB held when its table has "
        f"{small['table']:,.0f} kB, and {large['kB']:.0f} kB when it has {large['table']:,.0f} kB.",
    )


if __name__ == "__main__":
    main()
