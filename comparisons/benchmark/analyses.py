"""Whole analyses, other families and sites, and this code in turn with the last release."""

import compileall
import io
import os
import subprocess
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd

from comparisons import common
from comparisons.benchmark.tables import Row, duration, machine, relative, timed
from comparisons.benchmark.timing import caches
from comparisons.benchmark.timing import in_new_process as run

RELEASE = "aa3f8bb"
LEAST_SECONDS = 60
"""Of each row, so that a quick job takes many turns."""
Found = dict[str, float]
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


def versions(folder: Path, release: str = RELEASE) -> list[dict[str, str]]:
    """The environments in which the jobs import this package, and the release."""
    archive = subprocess.check_output(["git", "archive", release, "bayes_aplm"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    for place in (ROOT, folder):
        compileall.compile_dir(place / "bayes_aplm", quiet=1)
    paths = (os.pathsep.join(map(str, (place, ROOT))) for place in (ROOT, folder))
    return [{"PYTHONPATH": path, "PYTHONSAFEPATH": "1"} for path in paths]


def against_the_release(folder: Path) -> Iterator[Row]:
    sides = versions(folder)

    def cold(side: dict[str, str]) -> Found:
        return run("jobs.first_analysis", **side, **caches(Path(tempfile.mkdtemp(dir=folder))))

    rows = {"The README's example, with empty caches": [partial(cold, side) for side in sides]}
    for work, (name, *arguments) in IN_TURN.items():
        rows[work] = [job(f"jobs.{name}", *arguments, **side) for side in sides]
    for work, both in rows.items():
        ours, theirs = map(seconds, in_turn(*both))
        yield relative(work, ours, RELEASE, theirs)


def in_turn(
    ours: Callable[[], Found], peer: Callable[[], Found], least: float = LEAST_SECONDS
) -> tuple[Found, Found]:
    """The turn with the median ratio. Turns spread the machine's drift over both sides."""
    turns, started = list[tuple[Found, Found]](), time.perf_counter()
    while len(turns) < 3 or len(turns) % 2 == 0 or time.perf_counter() - started < least:
        turns.append((ours(), peer()))
    return sorted(turns, key=lambda turn: seconds(turn[0]) / seconds(turn[1]))[len(turns) // 2]


def seconds(found: Found) -> float:
    return found.get("seconds", found["wall"])


def job(name: str, *arguments: str, **environment: str) -> Callable[[], Found]:
    return partial(run, name, *arguments, **environment)


def against_peers() -> Iterator[Row]:
    for work, own, name, other in (
        ("Muscatine binary fit", "children_fit", "geepack", "geepack_children"),
        ("Muscatine binary fit", "children_fit", "statsmodels", "statsmodels_children"),
        ("egsingle fit, slopes within schools", "schools_fit", "`lme4::lmer`", "lme4_schools"),
    ):
        ours, peer = map(seconds, in_turn(job(f"jobs.{own}"), job(f"peers.{other}")))
        yield timed(work, ours, name, peer)
    free, serial = in_turn(job("jobs.gapminder", "unstructured"), job("jobs.gapminder", "ar1"))
    work = (
        f"`analyse` on gapminder, unstructured (ESS {free['ess']:,.0f}, R-hat {free['r_hat']:.3f})"
    )
    yield relative(work, seconds(free), "under AR(1)", seconds(serial))
    for subjects in (200, 1_000):
        both = (job("jobs.same_shape", family, str(subjects)) for family in FAMILIES[1::-1])
        binary, plain = map(seconds, in_turn(*both))
        yield relative(f"`analyse`, binary, {5 * subjects:,} rows", binary, "Gaussian", plain)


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
