"""On a machine's first analysis, spare cores compile what it will need later.

numba compiles one function at a time in each process. So helper processes run tiny analyses, which
fill the cache on disk with the kernels that `analyse` reaches late. No result depends on
them: whatever they have not finished, the main process compiles itself.
"""

import multiprocessing
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from bayes_aplm.bayesian.gibbs._sampler import is_compiled
from bayes_aplm.core._internals import can_cache
from bayes_aplm.covariance import Independence
from bayes_aplm.datasets import simulate
from bayes_aplm.model import APLM

_AUTOMATIC = "slopes", "sampler", "unstructured"
"""In the order in which helpers take them. The first two are as much work as is left to the main
process, and `"auto"` reaches random slopes last."""
_HELPING = threading.Lock()
"""Held by the one call that has helpers, however many threads analyse at once."""


@contextmanager
def compiling_ahead(all_covariances: bool) -> Iterator[None]:
    """The helpers end with the block."""
    tasks = _AUTOMATIC if all_covariances else ("sampler",)
    with ExitStack() as stack:
        helpers = 0
        if _HELPING.acquire(blocking=False):
            stack.callback(_HELPING.release)
            helpers = min(_spare_cores(), len(tasks))
        for k in range(helpers):
            code = f"from {__name__} import run; run({tasks[k::helpers]})"
            with suppress(OSError):  # where no process may start, this one does it all
                helper = subprocess.Popen(
                    [sys.executable, "-P", "-c", code],
                    env=os.environ
                    | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                stack.callback(helper.wait)
                stack.callback(helper.kill)
        yield


def run(tasks: tuple[str, ...]) -> None:
    """A helper's work."""
    data = simulate(30, 0, beta=[1, 0, 0, 0], cluster_size=3)
    model = partial(APLM, "y ~ x1 + x2 + x3 + x4", cluster="id", time="time")
    for task in tasks:
        if task == "sampler":  # rows too few for REML, which the main process is compiling
            few = model(data[:6], covariance=Independence(1.0))
            few.sample(trust_covariance=True, draws=10, tune=10, chains=1, progress=False)
        else:
            model(data, covariance=task).fit(progress=False)


def _spare_cores() -> int:
    """None once the sampler is compiled, or in a worker of a study, whose neighbours have them."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if not (can_cache() and is_python) or is_compiled() or multiprocessing.parent_process():
        return 0
    from joblib import cpu_count

    return cpu_count() - 1
