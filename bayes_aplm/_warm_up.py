"""On a machine's first analysis, a spare core compiles the sampler while the fit is compiled.

numba compiles one function at a time in each process. So a helper process runs a tiny analysis,
which fills the cache on disk. No result depends on it: whatever it has not finished, the main
process compiles itself.
"""

import multiprocessing
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bayes_aplm.bayesian.gibbs._sampler import is_uncompiled
from bayes_aplm.covariance import Independence
from bayes_aplm.datasets import simulate
from bayes_aplm.model import APLM


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """The helper ends with the block."""
    with ExitStack() as stack:
        if _can_help():
            with suppress(OSError):  # where no process may start, this one does it all
                stack.callback(stack.enter_context(_helper()).kill)
        yield


def _helper() -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-P", "-c", f"from {__name__} import run; run()"]
    paths, quiet = os.pathsep.join(map(os.path.abspath, sys.path)), subprocess.DEVNULL
    environment = os.environ | {"PYTHONPATH": paths}
    return subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, env=environment)


def run() -> None:
    """The helper's work: the sampler, and then random slopes, which `"auto"` reaches last."""
    data, formula = simulate(30, 0, beta=[1, 0, 0, 0], cluster_size=3), "y ~ x1 + x2 + x3 + x4"
    # These rows are too few for REML, which the main process is compiling.
    APLM(formula, data[:6], cluster="id", covariance=Independence(1.0)).sample(draws=10, tune=10)
    APLM(formula, data, cluster="id", time="time", covariance="slopes").sample(draws=10, tune=10)


def _can_help() -> bool:
    """Not in the worker of a study, whose neighbours have the other cores."""
    if not is_uncompiled() or multiprocessing.parent_process():
        return False
    from joblib import cpu_count

    is_python = Path(sys.executable or "").name.lower().startswith("python")
    return is_python and threading.current_thread() is threading.main_thread() and cpu_count() > 1
