"""The Gaussian fit and the samplers, each beside a peer. docs/benchmarks.md says what it needs."""

import compileall
import os
import statistics
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import pandas as pd

import bayes_aplm as ba
from comparisons import common
from comparisons.benchmark.tables import Row, faster, machine, timed
from comparisons.benchmark.timing import caches
from comparisons.benchmark.timing import in_new_process as run
from comparisons.wide import simulate

COVARIANCES = ("independence", "exchangeable", "ar1", "car1", "rsm", "unstructured", "slopes")


def speed(found: dict[str, float]) -> str:
    rate = found["ess"] / found["seconds"]
    return f"{rate:,.1f} ESS/s ({found['seconds']:.1f} s, {found['divergences']:.0f} divergences)"


def sampled(work: str, ours: dict[str, float], name: str, peer: dict[str, float]) -> Row:
    ratio = ours["ess"] / ours["seconds"] / (peer["ess"] / peer["seconds"])
    return faster(work, speed(ours), f"{name}: {speed(peer)}", ratio)


def fits() -> Iterator[Row]:
    for covariance, job, name in (
        ("exchangeable", "statsmodels_fit", "statsmodels GEE, one λ"),
        ("rsm", "nlme_fit", "`nlme::lme`"),
        ("slopes", "lme4_fit", "`lme4::lmer`"),
    ):
        ours, peer = run("jobs.cd4_fit", covariance)["seconds"], run(f"peers.{job}")["seconds"]
        yield timed(f"CD4 fit, {covariance}", ours, name, peer)
    jobs = "jobs.one_fit", "peers.statsmodels_once"
    turns = [[run(job)["wall"] for job in jobs] for _ in range(21)]
    ours, peer = map(statistics.median, zip(*turns, strict=True))
    yield timed("New process to a fit", ours, "statsmodels", peer)
    big = run("jobs.million_rows")
    yield timed("1,000,000 rows: time", big["seconds"], "`lstsq`", big["peer"])
    ours, peer = big["peak"] / 1e9, big["matrix"] / 1e9
    memory = f"{ours:.2f} GB", f"the matrix: {peer:.2f} GB", f"{ours / peer:.2f}× as large"
    yield "1,000,000 rows: memory", *memory
    ours = run("jobs.many_candidates")["seconds"]
    for job, name in (("skglm_path", "skglm, MCP"), ("glmnet_path", "glmnet, lasso")):
        yield timed("800 rows, 4,000 candidates", ours, name, run(f"peers.{job}")["seconds"])


def posteriors(folder: Path) -> Iterator[Row]:
    for covariance in ("exchangeable", "rsm"):
        ours, peer = run("jobs.cd4_posterior", covariance), run("peers.plain_pymc", covariance)
        yield sampled(f"CD4 posterior by NUTS, {covariance}", ours, "plain PyMC", peer)

    def wall(*job: str) -> float:
        return run(*job, **caches(folder / job[0]))["wall"]

    for state in ("cold", "warm"):
        nuts, bambi = wall("jobs.one_posterior", "nuts"), wall("peers.bambi_once")
        yield timed(f"New process to a NUTS posterior, {state}", nuts, "Bambi", bambi)
    gibbs = statistics.median([wall("jobs.one_posterior", "gibbs") for _ in range(4)][1:])
    yield timed("New process to a Gibbs posterior, warm", gibbs, "Bambi", bambi)


def samplers() -> Iterator[Row]:
    for panel, prior in product(("CD4", "Males"), ("spike_slab", "horseshoe")):
        gibbs, nuts = (run("jobs.serial_posterior", panel, prior, s) for s in ("gibbs", "nuts"))
        yield sampled(f"{panel} by Gibbs, rsm, {prior}", gibbs, "NUTS", nuts)
        if (panel, prior) == ("CD4", "spike_slab"):
            seconds = run("jobs.cd4_analysis")["seconds"]
            yield timed("`analyse` on CD4", seconds, "that NUTS run", nuts["seconds"])


def growth() -> pd.DataFrame:
    rows = []
    for covariance in COVARIANCES:
        found = run("jobs.scaling", covariance)
        kinds = ("fit", "fit_memory", "sample", "sample_memory")
        rows.append((covariance, *(found[f"{k}_large"] / found[f"{k}_small"] for k in kinds)))
    columns = ["covariance", "fit: time", "fit: memory", "sample: time", "sample: memory"]
    return pd.DataFrame(rows, columns=columns)


def main() -> None:
    options = common.arguments(__doc__)
    # The peers' bytecode comes with their installation; an editable package may have none.
    compileall.compile_dir(Path(ba.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["BENCHMARK_CD4"] = str(Path(folder) / "cd4.csv")
        ba.datasets.load_cd4().to_csv(os.environ["BENCHMARK_CD4"], index=False)
        os.environ["BENCHMARK_WIDE"] = str(Path(folder) / "wide.csv")
        simulate(0).filter(regex=r"^(y|x\d+)$").to_csv(os.environ["BENCHMARK_WIDE"], index=False)
        rows = [*fits(), *posteriors(Path(folder)), *samplers()]
        again = run("jobs.second_data_set", **caches(Path(folder) / "empty"))
    wide = run("jobs.wide")
    gibbs, tenfold = run("jobs.wide_posterior"), run("jobs.tenfold_candidates")

    common.publish(
        options.out / "benchmarks.md",
        "Benchmarks",
        "benchmark",
        f"On {machine('pymc', 'nutpie', 'statsmodels', 'bambi', 'skglm')} "
        "[The method](../../docs/benchmarks.md) says what each row times.",
        common.markdown(pd.DataFrame(rows, columns=["Work", "Ours", "Peer", "Ratio"])),
        f"A second data set of the same shape compiles {again['compiled_second']:.0f} functions "
        f"and takes {again['second']:.1f} s. The first, with empty caches, compiles "
        f"{again['compiled_first']:.0f} and takes {again['first']:.1f} s.",
        f"With 200 linear terms and 2,000 rows, the fit takes {wide['fit']:.2f} s, and two chains "
        f"of the horseshoe give {speed(wide)} by NUTS.",
        f"With 500 candidates and 2,000 rows, spike-and-slab by Gibbs has a least ESS of "
        f"{gibbs['ess']:,.0f} after {gibbs['seconds']:.1f} s.",
        f"With 800 rows, 20,000 candidates take {tenfold['time']:.1f} times the time of 2,000, and "
        f"{tenfold['memory']:.1f} times the memory.",
        "## Ten times the rows",
        "Each entry is the larger run over the smaller: 200,000 rows against 20,000 for `fit`, and "
        "10,000 against 1,000 for `sample`.",
        common.markdown(growth(), 1),
    )


if __name__ == "__main__":
    main()
