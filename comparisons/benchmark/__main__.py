"""Every benchmark, each peer beside us. docs/benchmarks.md says what it needs."""

import compileall
import os
import platform
import statistics
import tempfile
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import pandas as pd

import bayes_aplm as ba
from comparisons import common
from comparisons.benchmark.timing import in_new_process as run

Row = tuple[str, str, str, str, str, str]
COVARIANCES = ("independence", "exchangeable", "ar1", "car1", "rsm", "unstructured", "slopes")


def faster(work: str, ours: str, peer: str, ratio: float, must: float, aim: float) -> Row:
    verdicts = (f"{goal:g}×: {'met' if ratio >= goal else '**missed**'}" for goal in (must, aim))
    return work, ours, peer, f"{ratio:.{2 if ratio < 2 else 1}f}× as fast", *verdicts


def at_most(work: str, ours: str, peer: str, ratio: float, must: float, aim: float) -> Row:
    verdicts = (f"≤ {goal:g}×: {'met' if ratio <= goal else '**missed**'}" for goal in (must, aim))
    return work, ours, peer, f"{ratio:.2f}× the peer", *verdicts


def fits() -> Iterator[Row]:
    for covariance, job, name, goals in (
        ("exchangeable", "statsmodels_fit", "statsmodels GEE, one λ", (15, 50)),
        ("rsm", "nlme_fit", "`nlme::lme`", (10, 40)),
        ("slopes", "lme4_fit", "`lme4::lmer`", (10, 20)),
    ):
        ours, peer = run("jobs.cd4_fit", covariance)["seconds"], run(f"peers.{job}")["seconds"]
        yield faster(
            f"CD4 fit, {covariance}",
            f"{1e3 * ours:.0f} ms",
            f"{name}: {peer:.2f} s",
            peer / ours,
            *goals,
        )
    jobs = "jobs.one_fit", "peers.statsmodels_once"
    turns = [[run(job)["wall"] for job in jobs] for _ in range(21)]
    ours, peer = map(statistics.median, zip(*turns, strict=True))
    yield faster(
        "New process to a fit", f"{ours:.2f} s", f"statsmodels: {peer:.2f} s", peer / ours, 1, 2
    )
    big = run("jobs.million_rows")
    ours, peer = big["seconds"], big["peer"]
    yield at_most(
        "1,000,000 rows: time", f"{ours:.2f} s", f"`lstsq`: {peer:.2f} s", ours / peer, 1.5, 0.5
    )
    ours, peer = big["peak"] / 1e9, big["matrix"] / 1e9
    yield at_most(
        "1,000,000 rows: memory", f"{ours:.2f} GB", f"the matrix: {peer:.2f} GB", ours / peer, 4, 2
    )


def speed(found: dict[str, float]) -> str:
    rate = found["ess"] / found["seconds"]
    return f"{rate:,.1f} ESS/s ({found['seconds']:.1f} s, {found['divergences']:.0f} divergences)"


def posteriors(folder: Path) -> Iterator[Row]:
    for covariance, goals in (("exchangeable", (15, 50)), ("rsm", (40, 200))):
        ours, peer = run("jobs.cd4_posterior", covariance), run("peers.plain_pymc", covariance)
        ratio = ours["ess"] / ours["seconds"] / (peer["ess"] / peer["seconds"])
        yield faster(
            f"CD4 posterior, {covariance}", speed(ours), f"plain PyMC: {speed(peer)}", ratio, *goals
        )
    for state in ("cold", "warm"):
        ours, peer = (
            run(
                job,
                NUMBA_CACHE_DIR=str(folder / job),
                PYTENSOR_FLAGS=f"base_compiledir={folder / job}",
            )["wall"]
            for job in ("jobs.one_posterior", "peers.bambi_once")
        )
        yield faster(
            f"New process to a posterior, {state}",
            f"{ours:.1f} s",
            f"Bambi: {peer:.1f} s",
            peer / ours,
            1,
            3,
        )


def growth() -> pd.DataFrame:
    rows = []
    for covariance in COVARIANCES:
        found = run("jobs.scaling", covariance)
        kinds = ("fit", "fit_memory", "sample", "sample_memory")
        ratios = [found[f"{kind}_large"] / found[f"{kind}_small"] for kind in kinds]
        rows.append((covariance, *ratios, "met" if max(ratios) <= 12 else "**missed**"))
    columns = [
        "covariance",
        "fit: time",
        "fit: memory",
        "sample: time",
        "sample: memory",
        "at most 12×",
    ]
    return pd.DataFrame(rows, columns=columns)


def machine() -> str:
    info, processor = Path("/proc/cpuinfo"), platform.processor()
    if info.exists():
        names = [
            line.split(":")[1].strip()
            for line in info.read_text().splitlines()
            if "model name" in line
        ]
        processor = names[0] if names else processor
    packages = ("numpy", "numba", "pymc", "nutpie", "statsmodels", "bambi")
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    software = f"{platform.system()}, Python {platform.python_version()}, {versions}"
    return f"{os.cpu_count()} cores of {processor}, {software}."


def main() -> None:
    options = common.arguments(__doc__)
    # The peers' bytecode comes with their installation; an editable package may have none.
    compileall.compile_dir(Path(ba.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["BENCHMARK_CD4"] = str(Path(folder) / "cd4.csv")
        ba.datasets.load_cd4().to_csv(os.environ["BENCHMARK_CD4"], index=False)
        rows = [*fits(), *posteriors(Path(folder))]
    again, wide = run("jobs.second_data_set"), run("jobs.wide")
    common.publish(
        options.out / "benchmarks.md",
        "Benchmarks",
        "benchmark",
        f"On {machine()} [The method](../../docs/benchmarks.md) says what each row times.",
        common.markdown(
            pd.DataFrame(rows, columns=["Work", "Ours", "Peer", "Ratio", "Must reach", "Aim"])
        ),
        f"A second data set of the same shape compiles {again['compiled_second']:.0f} functions "
        f"and takes {again['second']:.1f} s; the first compiles {again['compiled_first']:.0f} and "
        f"takes {again['first']:.1f} s.",
        f"With 200 linear terms and 2,000 rows, the fit takes {wide['fit']:.2f} s, and two chains "
        f"of the horseshoe give {speed(wide)}.",
        "## Ten times the rows",
        "Each entry is the larger run over the smaller: 200,000 rows against 20,000 for `fit`, and "
        "10,000 against 1,000 for `sample`.",
        common.markdown(growth(), 1),
    )


if __name__ == "__main__":
    main()
