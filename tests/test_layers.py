"""Imports point one way, and the dense references share no code with the package."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import spcore

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"exceptions", "_typing"},
    {"_kernels"},
    {"_base", "_memory", "_threads"},
    {"linalg", "special"},
    {"weights"},
    {"_data"},
    {"inference"},
    {"flow", "hsar", "panel", "probit", "sarar"},
    {"demo", "plots"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imported_parts(path):
    """The parts of spcore that a file imports; "" stands for the package itself."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        yield from ((m + ".").split(".")[1] for m in modules if m.split(".")[0] == "spcore")


def test_imports_point_down():
    upward = []
    for path in (ROOT / "spcore").rglob("*.py"):
        home = path.relative_to(ROOT / "spcore").parts[0].removesuffix(".py")
        if home not in ("__init__", "demo"):
            parts = set(imported_parts(path)) - {home}
            upward += [(path.name, p) for p in parts if LEVEL.get(p, len(LAYERS)) >= LEVEL[home]]
    assert upward == []


def test_references_stand_alone():
    references = sorted((ROOT / "tests" / "reference").glob("*.py"))
    assert len(references) > 5
    assert [path.name for path in references if list(imported_parts(path))] == []


@pytest.mark.parametrize("name", spcore.__all__)
def test_public_names_load(name):
    assert getattr(spcore, name).__doc__


def test_optional_packages_load_only_when_used(tmp_path):
    code = "import sys; from spcore import *; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path)
    loaded = set(run.stdout.split())
    assert "spcore.flow" in loaded
    assert not loaded & {"matplotlib", "libpysal", "geopandas", "maketables", "polars"}
