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

PACKAGE = ROOT / "bayes_aplm"
ENGINE = {"design", "covariance", "results", "plots"}
# What each folder or public module may import, beside `errors`, `core` and `storage`.
LAYERS = {
    "errors": set(),
    "core": set(),
    "storage": set(),
    "penalties": set(),
    "priors": set(),
    "design": set(),
    "covariance": {"design"},
    "datasets": {"design", "covariance"},
    "results": {"design", "covariance"},
    "plots": set(),
    "frequentist": ENGINE | {"penalties"},
    "bayesian": ENGINE | {"priors"},
    "comparison": ENGINE | {"frequentist", "bayesian"},
    "study": {"design", "datasets", "results", "bayesian", "comparison"},
    "analysis": {"covariance", "bayesian", "comparison", "model"},
    "model": {"design", "covariance", "penalties", "priors", "frequentist", "bayesian"},
}
FOUNDATIONS = ["_version", "errors", "core", "storage"]
FOR_ANNOTATIONS = {"storage": {"frequentist", "bayesian"}, "plots": {"results"}}
LIGHT = """
import sys, bayes_aplm as ba
print(ba.APLM("y ~ . + s(z1)", ba.datasets.simulate(seed=0), cluster="id").fit())
heavy = {"pymc", "pytensor", "arviz", "nutpie", "matplotlib"} & set(sys.modules)
assert not heavy, heavy
"""


def test_a_fit_imports_neither_pymc_nor_matplotlib():
    assert "Penalised spline fit" in run_python(LIGHT)


def imported(node):
    """The package's parts that the code under `node` imports."""
    for inner in ast.walk(node):
        if isinstance(inner, ast.Import | ast.ImportFrom):
            stem = f"{inner.module}." if isinstance(inner, ast.ImportFrom) else ""
            paths = (f"{stem}{alias.name}.".split(".") for alias in inner.names)
            yield from (path[1] for path in paths if path[0] == "bayes_aplm")


def test_every_part_has_a_layer():
    parts = {file.relative_to(PACKAGE).parts[0] for file in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == {*LAYERS, "__init__", "_version"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    below = FOUNDATIONS[: FOUNDATIONS.index(layer)] if layer in FOUNDATIONS else FOUNDATIONS
    for file in [*PACKAGE.glob(f"{layer}/*.py"), *PACKAGE.glob(f"{layer}.py")]:
        for node in ast.parse(file.read_bytes()).body:
            allowed = LAYERS[layer] | {layer, *below}
            if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
                allowed |= FOR_ANNOTATIONS.get(layer, set())
            assert set(imported(node)) <= allowed, file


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
for covariance in ba.covariance._REGISTRY:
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
    assert "Selected by both the fit and the posterior" in output
