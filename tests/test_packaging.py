"""The package works when installed away from the checkout, and without its extras."""

import ast
import graphlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from gpytorch_jump import __version__

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PROGRAM = """
import sys
sys.modules.update(dict.fromkeys(["ax", "distributed", "matplotlib", "pandas"]))
import gpytorch_jump
model = gpytorch_jump.JumpGP(range(20), [0] * 10 + [7] * 10).fit()
print(gpytorch_jump.__file__, round(model.predict([15]).median.item()))
"""


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_fits_and_predicts(route, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "gpytorch_jump", source / "gpytorch_jump")
    for name in ("LICENSE", "README.md", "pyproject.toml", "setup.cfg"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--wheel", cwd=source)
        (target,) = source.glob("dist/*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "Test"]):
            run(*git, *step, cwd=source)
        target = f"git+{source.as_uri()}"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, target)
    output = run(
        sys.executable, "-c", PROGRAM, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}
    )
    assert output.split() == [str(site / "gpytorch_jump/__init__.py"), "7"]
    assert (site / "gpytorch_jump/py.typed").exists()
    assert (site / f"gpytorch_jump-{__version__}.dist-info").exists()
    assert f"## {__version__} " in (ROOT / "CHANGELOG.md").read_text()


def test_no_import_cycle():
    """Imports inside functions count too."""
    graph = {}
    for path in (ROOT / "gpytorch_jump").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        graph[own := ".".join(parts).removesuffix(".__init__")] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = parts[: -node.level]
                names = [node.module] if node.module else [alias.name for alias in node.names]
                graph[own] |= {".".join([*base, name]) for name in names}
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) > 100
