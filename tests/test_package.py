"""The public surface, the direction of imports, and installation."""

import ast
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

import bayes_aplm as ba
from tests.helpers import ROOT, run_python

LAYERS = {
    "design": set(),
    "covariance": {"design"},
    "datasets": {"design", "covariance"},
    "results": {"design", "covariance"},
    "plots": {"results"},
    "frequentist": {"design", "covariance", "results", "plots"},
    "bayesian": {"design", "covariance", "results", "plots"},
}
LIGHT = """
import sys, bayes_aplm as ba
print(ba.APLM("y ~ . + s(z1)", ba.datasets.simulate(seed=0), cluster="id").fit())
heavy = {"pymc", "pytensor", "arviz", "nutpie", "matplotlib"} & set(sys.modules)
assert not heavy, heavy
"""


def test_a_fit_imports_neither_pymc_nor_matplotlib():
    assert "Penalised spline fit" in run_python(LIGHT)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    used = set()
    for file in (ROOT / "bayes_aplm" / layer).glob("*.py"):
        modules = (
            node.module
            for node in ast.walk(ast.parse(file.read_bytes()))
            if isinstance(node, ast.ImportFrom)
        )
        used |= {module.split(".")[1] for module in modules if module.startswith("bayes_aplm.")}
    assert used & {*LAYERS, "comparison", "model"} <= LAYERS[layer] | {layer}


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = set(ba.__all__)
    for module in (ba.covariance, ba.datasets, ba.penalties, ba.plots, ba.priors):
        names |= set(module.__all__)
    for cls in (
        ba.APLM,
        ba.Fit,
        ba.Posterior,
        ba.Comparison,
        ba.Bootstrap,
        ba.Loo,
        ba.Study,
        ba.Truth,
    ):
        names |= {
            name
            for name in [*dir(cls), *getattr(cls, "__dataclass_fields__", ())]
            if name[0] != "_"
        }
    assert [
        name
        for name in sorted(names)
        if f"`{name}`" not in reference and f"`{name}(" not in reference
    ] == []


@pytest.mark.slow
def test_cached_kernels_run_without_the_compiler(tmp_path):
    code = """
import sys
import bayes_aplm as ba
data = ba.datasets.simulate(60, 0, cluster_size=4)
for covariance in ("independence", "exchangeable", "ar1", "car1", "rsm", "unstructured"):
    model = ba.APLM("y ~ x1 + x3 + s(z1)", data, cluster="id", time="time", covariance=covariance)
    print(model.fit().coefficients().to_numpy().tolist())
print("numba.np.linalg" in sys.modules)
"""
    caches = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (run_python(code, env=caches).splitlines() for _ in range(2))
    assert cold[:-1] == warm[:-1]
    assert (cold[-1], warm[-1]) == ("True", "False")


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(source, tmp_path):
    """The new environment borrows the dependencies of this one, but not its copy of the package."""
    venv.create(tmp_path / "env")
    python, pip = tmp_path / "env" / "bin" / "python", [sys.executable, "-m", "pip", "--quiet"]
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT], check=True)
        (target,) = tmp_path.glob("*.whl")
    subprocess.run([*pip, "--python", python, "install", "--no-deps", target], check=True)
    options = {"python": python, "cwd": tmp_path, "env": os.environ | {"PYTHONPATH": ""}}
    site = Path(
        run_python("import sysconfig; print(sysconfig.get_path('purelib'))", **options).strip()
    )
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert (site / "bayes_aplm" / "py.typed").exists()
    output = run_python(
        f"{LIGHT}\nprint(ba.__file__)\n{(ROOT / 'comparisons' / 'demo.py').read_text()}", **options
    )
    assert str(site) in output
    assert "They agree on" in output
