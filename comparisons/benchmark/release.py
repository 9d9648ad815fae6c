"""Is anything slower than in the last release? It prints a table, and writes no page."""

import argparse
import compileall
import io
import os
import subprocess
import tarfile
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

from comparisons import common
from comparisons.benchmark.__main__ import COVARIANCES, FAMILIES
from comparisons.benchmark.timing import Found, caches, in_new_process, in_turn, job, seconds

RELEASE, ROOT = "552f8fe", common.HERE.parent
SERIAL = [
    f"jobs.serial_posterior {panel} {prior}"
    for panel, prior in product(("CD4", "Males"), ("spike_slab", "horseshoe"))
]
JOBS = [
    *(f"jobs.cd4_fit {name}" for name in ("exchangeable", "rsm", "slopes")),
    *("jobs.one_fit", "jobs.million_rows", "jobs.many_candidates", "jobs.children_fit"),
    *("jobs.schools_fit", "jobs.cd4_analysis", "jobs.same_shape binomial 1000"),
    *("jobs.cd4_posterior exchangeable", "jobs.one_posterior nuts", "jobs.one_posterior gibbs"),
    *("jobs.gapminder unstructured", "jobs.gapminder ar1", "research.replicate"),
    *(f"{name} gibbs" for name in SERIAL),
]
LONG_JOBS = [
    *("jobs.wide", "jobs.wide_posterior", "jobs.tenfold_sites", "jobs.tenfold_candidates"),
    *(f"jobs.tenfold_rows {name}" for name in FAMILIES),
    *(f"jobs.scaling {c} {engine}" for engine, c in product(("fit", "sample"), COVARIANCES)),
    *(f"{name} nuts" for name in SERIAL),
]


def versions(folder: Path) -> list[dict[str, str]]:
    """The environments in which the jobs import this package, and the release."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "bayes_aplm"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    for place in (ROOT, folder):
        compileall.compile_dir(place / "bayes_aplm", quiet=1)
    paths = (os.pathsep.join(map(str, (place, ROOT))) for place in (ROOT, folder))
    return [{"PYTHONPATH": path, "PYTHONSAFEPATH": "1"} for path in paths]


def cold(name: str, side: dict[str, str]) -> Found:
    with tempfile.TemporaryDirectory() as empty:
        return in_new_process(*name.split(), **side, **caches(Path(empty)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true", help="the long rows, for one turn each")
    long = parser.parse_args().long
    names, first = (LONG_JOBS, "one_posterior nuts") if long else (JOBS, "first_analysis")
    with tempfile.TemporaryDirectory() as folder:
        sides = versions(Path(folder))
        rows = {name: [job(*name.split(), **side) for side in sides] for name in names}
        rows[f"{first}, with empty caches"] = [partial(cold, f"jobs.{first}", s) for s in sides]
        for name, both in rows.items():
            ours, theirs = (run() for run in both) if long else in_turn(*both)
            ratio = seconds(ours) / seconds(theirs)
            line = f"{name}: {seconds(ours):.3g} s, {ratio:.2f} of the time of {RELEASE}"
            if "ess" in ours:
                line += f", and {ratio * theirs['ess'] / ours['ess']:.2f} for the same ESS"
            print(line, flush=True)


if __name__ == "__main__":
    main()
