"""The manual's examples run, its links lead somewhere, and the notebooks execute."""

import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT

PAGES = [
    ROOT / "README.md",
    ROOT / "comparisons" / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
]
SLOW = "guide", "own_methods"


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.stem in SLOW else [])
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    printed = capsys.readouterr().out
    assert printed
    for shown in blocks(page, "text"):  # draws differ between versions of nutpie, so digits may too
        assert skeleton(shown) in skeleton(printed)


def skeleton(text):
    return " ".join(re.sub(r"-?\d+\.\d+", "#", text).split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_named_functions_exist(page):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for file, name in re.findall(r"`([\w/]+\.py)::(\w+)`", text):
        assert re.search(
            rf"(def|class) {name}\b", (ROOT / "bayes_aplm" / file).read_text(encoding="utf-8")
        ), name


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebooks_execute(path, monkeypatch, request):
    if "cd4" in path.stem:
        request.getfixturevalue("cd4")
    notebook = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    monkeypatch.setenv("NOTEBOOK_DRAWS", "100")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # on busy cores its threads spin for minutes
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": path.parent}}).execute()
    assert any(
        "image/png" in out.get("data", {})
        for cell in notebook.cells
        for out in cell.get("outputs", [])
    )
