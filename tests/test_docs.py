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
SLOW = "guide", "further", "own_methods"
DECIMAL = re.compile(r"-?\d+\.\d+")
DRAWN = dict.fromkeys(["inclusion", "absent", "linear", "nonlinear"], 0.07) | {"edf": 0.25}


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
    for shown in blocks(page, "text"):
        assert not differences(shown, printed)


def differences(shown, printed):
    """Where a block of output is not in what was printed. Numbers must have the digits shown,
    unless they come from draws."""
    pattern = re.escape(" ".join(DECIMAL.sub("§", shown).split())).replace(
        "§", f"({DECIMAL.pattern})"
    )
    pairs = list(zip(DECIMAL.findall(shown), allowances(shown), strict=True))
    found = [
        [
            (own, its)
            for (own, room), its in zip(pairs, match.groups(), strict=True)
            if abs(float(own) - float(its)) > room
        ]
        for match in re.finditer(f"(?={pattern})", " ".join(printed.split()))
    ]
    return min(found, key=len, default=[shown])


def allowances(shown):
    """How far each number may be from another run's: about three Monte Carlo errors of the
    difference, at an effective sample size of 1,000. Tables are aligned to the right."""
    columns = []
    for line in shown.splitlines():
        words = list(re.finditer(r"\S+", line))
        if (
            not DECIMAL.search(line)
            and any(w[0] in (*DRAWN, "posterior") for w in words)
            and "  " in line
        ):
            columns = [(word.end(), word[0]) for word in words]
        for number in DECIMAL.finditer(line):
            end, name = next((own for own in columns if own[0] >= number.end()), (0, ""))
            if name == "posterior" and line[:end].endswith(")"):
                lower, upper = map(float, DECIMAL.findall(line[:end])[-2:])
                yield 0.1 * (upper - lower)
            else:
                yield DRAWN.get(name, 0) if end == number.end() else 0


def test_a_wrong_number_in_the_manual_is_noticed():
    shown = "    fit       posterior inclusion\nx  1.25  1.2 (0.1, 2.3)      0.50\n"
    assert not differences(shown, shown.replace("2.3", "2.4").replace("0.50", "0.53"))
    for right, wrong in (("1.25", "1.26"), ("2.3", "2.6"), ("0.50", "0.60"), ("x", "y")):
        assert differences(shown, shown.replace(right, wrong))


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
