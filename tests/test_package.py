"""The public surface, the direction of imports, and installation."""

import ast
import graphlib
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
BASE = {"response", "design", "covariance", "working"}
ENGINE = BASE | {"results", "plots"}
# What each folder or top module may import, beside `errors`, `core` and `storage`.
LAYERS = {
    "errors": set(),
    "core": set(),
    "storage": set(),
    "penalties": set(),
    "priors": set(),
    "response": set(),
    "families": {"response"},
    "design": {"response"},
    "covariance": {"design"},
    "datasets": {"response", "families", "design", "covariance"},
    "working": BASE,
    "results": BASE,
    "plots": {"results"},
    "choice": BASE | {"frequentist", "penalties"},
    "frequentist": ENGINE | {"penalties"},
    "bayesian": ENGINE | {"priors"},
    "imputation": BASE | {"choice"},
    "comparison": {"results", "plots", "frequentist", "bayesian"},
    "report": {"results", "plots", "frequentist", "bayesian", "comparison"},
    "study": {"design", "datasets", "results", "plots", "bayesian", "comparison"},
    "_options": BASE | {"priors", "frequentist", "bayesian"},
    "_defaults": BASE | {"priors", "frequentist", "bayesian"},
    "_load": {"frequentist", "bayesian"},
    "_warm_up": {"covariance", "bayesian", "datasets", "model"},
    "analysis": BASE
    | {"_warm_up", "families", "frequentist", "bayesian", "comparison", "report", "model"},
    "model": BASE
    | {
        "_defaults",
        "_options",
        "choice",
        "imputation",
        "families",
        "penalties",
        "priors",
        "frequentist",
        "bayesian",
    },
}
FOUNDATIONS = ["_version", "errors", "core", "storage"]
MODULES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        file.read_bytes()
    )
    for file in PACKAGE.rglob("*.py")
}
LIGHT = """
import sys, bayes_aplm as ba
print(ba.APLM("y ~ . + s(z1)", ba.datasets.simulate(seed=0), cluster="id").fit())
heavy = {"pymc", "pytensor", "arviz", "nutpie", "matplotlib"} & set(sys.modules)
assert not heavy, heavy
"""


def test_a_fit_imports_neither_pymc_nor_matplotlib():
    assert "Penalised spline fit" in run_python(LIGHT)


def imported(tree):
    """Each dotted name that is imported anywhere under `tree`, in functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "a relative import would escape these tests"
            stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (stem + alias.name for alias in node.names)


def own_modules(tree):
    names = (name for name in imported(tree) if name.startswith("bayes_aplm"))
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


def private_attributes(tree):
    """Those of anything but `self`. Names that end in an underscore belong to protocols, and
    `_replace` to named tuples."""
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(ast.Name("self") | ast.Call(ast.Name("super"))):
                pass
            case ast.Attribute(attr=name) | ast.Call(
                ast.Name("getattr"), [_, ast.Constant(name), *_]
            ):
                if name.startswith("_") and not name.endswith("_") and name != "_replace":
                    yield name


def in_layer(layer):
    return {name: tree for name, tree in MODULES.items() if name.split(".")[1:2] == [layer]}


def test_every_part_has_a_layer():
    parts = {file.relative_to(PACKAGE).parts[0] for file in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == {*LAYERS, "__init__", "_version"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    below = FOUNDATIONS[: FOUNDATIONS.index(layer)] if layer in FOUNDATIONS else FOUNDATIONS
    for name, tree in in_layer(layer).items():
        parts = {module.split(".")[1] for module in own_modules(tree)}
        assert parts <= LAYERS[layer] | {layer, *below}, name


def test_no_import_cycle():
    """Lazy imports and those for annotations count. `plots` reads results as evidence alone, so
    even a result's `plot` closes no cycle."""
    graph = {name: own_modules(tree) - {name} for name, tree in MODULES.items()}
    assert "bayes_aplm.plots._results" in graph["bayes_aplm.frequentist._fit"]  # a lazy one
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


@pytest.mark.parametrize("layer", ["comparison", "plots", "report", "study"])
def test_readers_of_results_reach_no_private_attribute(layer):
    sample = ast.parse("self.fit._design, self._own, getattr(fit, '_path'), page._repr_html_()")
    assert set(private_attributes(sample)) == {"_design", "_path"}
    for name, tree in in_layer(layer).items():
        assert list(private_attributes(tree)) == [], name


def test_dependencies_are_used_by_their_public_names():
    inner = "numba.core", "pytensor.link.numba.cache", "dispatch.basic", "nutpie.compile_pymc "
    for name, tree in MODULES.items():
        assert not [path for path in inner if path in ast.unparse(tree)], name


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = set(ba.__all__)
    for module in (ba.covariance, ba.datasets, ba.families, ba.penalties, ba.plots, ba.priors):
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
import bayes_aplm as ba
from bayes_aplm.covariance._marginal import marginal_deviance
data = ba.datasets.simulate(60, 0, cluster_size=4)
for covariance in ba.covariance._REGISTRY:
    model = ba.APLM("y ~ x1 + x3 + s(z1)", data, cluster="id", time="time", covariance=covariance)
    print(model.fit().coefficients().to_numpy().tolist())
print(len(marginal_deviance.stats.cache_misses))
"""
    caches = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (run_python(code, env=caches).splitlines() for _ in range(2))
    assert cold[:-1] == warm[:-1]
    assert (cold[-1], warm[-1]) == ("1", "0")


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
    assert str(site) in run_python(f"{LIGHT}\nprint(ba.__file__)", **options)
    if source == "wheel":  # pip builds the same wheel from git, and compiling it all takes a minute
        output = run_python((ROOT / "comparisons" / "demo.py").read_text(), **options)
        assert "Selected by both the fit and the posterior" in output
