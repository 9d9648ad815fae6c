"""Timing in this process, and running a job in a new one."""

import importlib
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

Found = dict[str, float]
LEAST_SECONDS = 60
"""Of each row, so that a quick job takes many turns."""


def median_seconds(work: Callable[[], Any], repeats: int) -> float:
    """After one call that is not counted."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def caches(folder: Path) -> dict[str, str]:
    """The environment in which numba and PyTensor keep compiled code in this folder alone."""
    return {"NUMBA_CACHE_DIR": str(folder), "PYTENSOR_FLAGS": f"base_compiledir={folder}"}


def in_new_process(job: str, *arguments: str, **environment: str) -> Found:
    """The measurements of `module.function`, and the whole process's `wall` time."""
    command, started = [sys.executable, "-m", __name__, job, *arguments], time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        raise RuntimeError(f"{job} failed:\n{done.stderr}")
    found = json.loads(done.stdout.splitlines()[-1]) | {"wall": time.perf_counter() - started}
    print(job, *arguments, found, file=sys.stderr, flush=True)
    return found


def job(name: str, *arguments: str, **environment: str) -> Callable[[], Found]:
    return partial(in_new_process, name, *arguments, **environment)


def seconds(found: Found) -> float:
    return found.get("seconds", found["wall"])


def in_turn(*jobs: Callable[[], Found]) -> list[Found]:
    """The turn in which the first job has its median share of the time.

    Turns spread the machine's drift over all sides.
    """
    turns, started = list[list[Found]](), time.perf_counter()
    while len(turns) < 3 or len(turns) % 2 == 0 or time.perf_counter() - started < LEAST_SECONDS:
        turns.append([run() for run in jobs])
    turns.sort(key=lambda turn: seconds(turn[0]) / sum(map(seconds, turn)))
    return turns[len(turns) // 2]


if __name__ == "__main__":
    module, function = sys.argv[1].split(".")
    result = getattr(importlib.import_module(f"comparisons.benchmark.{module}"), function)(
        *sys.argv[2:]
    )
    print("\n" + json.dumps({name: float(value) for name, value in result.items()}))
