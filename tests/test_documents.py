"""The README, the docs, the docstrings, the tutorials and the benchmarks all run."""

import doctest
import importlib
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.examples import code_of

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("gpytorch_jump/**/*.py"))
    if ">>>" in path.read_text()
]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if code_of(p) and p.stem != "bofire"], ids=lambda page: page.name
)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(code_of(page)), page.name, "exec"), names)
    assert names["model"]._joint.is_fitted


def test_the_api_page_names_everything_public():
    modules = [
        "",
        ".acquisition",
        ".ax",
        ".baybe",
        ".optuna",
        ".plotting",
        ".sklearn",
        ".test_functions",
    ]
    names = [n for m in modules for n in importlib.import_module(f"gpytorch_jump{m}").__all__]
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in names if f"`{name}" not in text] == []


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    result = doctest.testmod(importlib.import_module(name))
    assert result.attempted and not result.failed


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_a_tutorial_runs_and_is_kept_with_its_pictures(path):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    kept = pictures(notebook)
    assert pictures(NotebookClient(notebook, timeout=600).execute()) == kept > 0


@pytest.mark.parametrize(
    "name",
    [
        "ablation",
        "accuracy",
        "active_learning",
        "arena",
        "cutoffs",
        "demo",
        "failures",
        "fidelity",
        "jumps",
        "loop",
        "lottery",
        "optimization",
        "paper_study",
        "scale",
        "snapshot",
        "speed",
    ],
)
def test_a_benchmarks_quick_setting_prints_its_table(name, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(tmp_path)])
    importlib.import_module(f"benchmarks.{name}").main()
    assert re.search(r"---\|\n\| \S.* \d", capsys.readouterr().out)
