"""Timing in this process, and running a job in a new one."""

import importlib
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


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


def in_new_process(job: str, *arguments: str, **environment: str) -> dict[str, float]:
    """The measurements of `module.function`, and the whole process's `wall` time."""
    command, started = [sys.executable, "-m", __name__, job, *arguments], time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        raise RuntimeError(f"{job} failed:\n{done.stderr}")
    found = json.loads(done.stdout.splitlines()[-1]) | {"wall": time.perf_counter() - started}
    print(job, *arguments, found, file=sys.stderr, flush=True)
    return found


if __name__ == "__main__":
    module, function = sys.argv[1].split(".")
    result = getattr(importlib.import_module(f"comparisons.benchmark.{module}"), function)(
        *sys.argv[2:]
    )
    print("\n" + json.dumps({name: float(value) for name, value in result.items()}))
