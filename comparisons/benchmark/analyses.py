"""Whole analyses, other families and sites, and this code in turn with the last release."""

import compileall
import io
import os
import statistics
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import pandas as pd

from comparisons import common
from comparisons.benchmark.tables import Row, duration, machine, relative, timed
from comparisons.benchmark.timing import caches
from comparisons.benchmark.timing import in_new_process as run

RELEASE = "aa3f8bb"
TURNS = 3
ROOT = common.HERE.parent
FAMILIES = "gaussian", "binomial", "poisson", "negative_binomial", "gamma"
IN_TURN = {
    **{f"CD4 fit, {name}": ("cd4_fit", name) for name in ("exchangeable", "rsm", "slopes")},
    "New process to a fit": ("one_fit",),
    "1,000,000 rows": ("million_rows",),
    "800 rows, 4,000 candidates": ("many_candidates",),
    "CD4 by NUTS, exchangeable": ("cd4_posterior", "exchangeable"),
    **{
        f"{panel} by Gibbs, rsm, {prior}": ("serial_posterior", panel, prior, "gibbs")
        for panel, prior in product(("CD4", "Males"), ("spike_slab", "horseshoe"))
    },
    "`analyse` on CD4, with its report": ("cd4_analysis",),
}


def versions(folder: Path) -> list[dict[str, str]]:
    """The environments in which the jobs import this package, and the release."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "bayes_aplm"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    for place in (ROOT, folder):
        compileall.compile_dir(place / "bayes_aplm", quiet=1)
    paths = (os.pathsep.join(map(str, (place, ROOT))) for place in (ROOT, folder))
    return [{"PYTHONPATH": path, "PYTHONSAFEPATH": "1"} for path in paths]


def against_the_release(folder: Path) -> Iterator[Row]:
    sides = versions(folder)
    cold = [
        [
            run("jobs.first_analysis", **side, **caches(folder / f"{turn}-{k}"))["wall"]
            for k, side in enumerate(sides)
        ]
        for turn in range(TURNS)
    ]
    ours, theirs = map(statistics.median, zip(*cold, strict=True))
    yield relative("The README's example, with empty caches", ours, RELEASE, theirs)
    for work, (job, *arguments) in IN_TURN.items():
        again = TURNS if job != "one_fit" else 4 * TURNS
        found = [[run(f"jobs.{job}", *arguments, **side) for side in sides] for _ in range(again)]
        ours, theirs = (
            min(turn.get("seconds", turn["wall"]) for turn in own)
            for own in zip(*found, strict=True)
        )
        yield relative(work, ours, RELEASE, theirs)


def in_turn(*jobs: tuple[str, ...]) -> list[dict[str, float]]:
    """Each job's quickest turn. Taking turns spreads the machine's drift over them all."""
    found = [[run(*job) for job in jobs] for _ in range(TURNS)]
    return [min(own, key=lambda turn: turn["seconds"]) for own in zip(*found, strict=True)]


def against_peers() -> Iterator[Row]:
    ours, *peers = in_turn(
        ("jobs.children_fit",), ("peers.geepack_children",), ("peers.statsmodels_children",)
    )
    for name, peer in zip(("geepack", "statsmodels"), peers, strict=True):
        yield timed("Muscatine binary fit", ours["seconds"], name, peer["seconds"])
    ours, peer = in_turn(("jobs.schools_fit",), ("peers.lme4_schools",))
    work = "egsingle fit, slopes within schools"
    yield timed(work, ours["seconds"], "`lme4::lmer`", peer["seconds"])
    free, serial = in_turn(("jobs.gapminder", "unstructured"), ("jobs.gapminder", "ar1"))
    work = (
        f"`analyse` on gapminder, unstructured (ESS {free['ess']:,.0f}, R-hat {free['r_hat']:.3f})"
    )
    yield relative(work, free["seconds"], "under AR(1)", serial["seconds"])
    for subjects in (200, 1_000):
        binary, plain = in_turn(*(("jobs.same_shape", f, str(subjects)) for f in FAMILIES[1::-1]))
        work = f"`analyse`, binary, {5 * subjects:,} rows"
        yield relative(work, binary["seconds"], "Gaussian", plain["seconds"])


def growth() -> pd.DataFrame:
    rows = []
    for family in FAMILIES:
        found = run("jobs.tenfold_rows", family)
        rows.append((f"{family}: {duration(found['seconds'])}", found["time"], found["memory"]))
    sites = run("jobs.tenfold_sites")
    rows.append(("50 sites, with CR2", sites["time"], sites["memory"]))
    return pd.DataFrame(rows, columns=["work", "time", "memory"])


def main() -> None:
    options, columns = common.arguments(__doc__), ["Work", "Ours", "Peer", "Ratio"]
    peers, tenfold = list(against_peers()), growth()
    with tempfile.TemporaryDirectory() as folder:
        released = list(against_the_release(Path(folder)))
    common.publish(
        options.out / "benchmarks_of_analyses.md",
        "Benchmarks of whole analyses",
        "benchmark.analyses",
        f"On {machine('pymc', 'statsmodels')} [The method](../../docs/benchmarks.md) says what "
        "each row times.",
        common.markdown(pd.DataFrame(peers, columns=columns)),
        "## Ten times the rows",
        "The run with 200,000 rows over that with 20,000. A family's row has `effects` in it.",
        common.markdown(tenfold, 1),
        "## In turn with the last release",
        common.markdown(pd.DataFrame(released, columns=columns)),
    )


if __name__ == "__main__":
    main()
