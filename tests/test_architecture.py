import ast
import subprocess
import sys
from pathlib import Path

import pytest

import optdesign as od

ROOT = Path(__file__).parents[1]
# Each may import only from earlier groups.
LAYERS = [
    {"version", "errors"},
    {"validate", "display"},
    {"tolerances", "plain", "tables"},
    {"numerics"},
    {"core"},
    {"models", "solvers"},
    {"rounding"},
    {"planning"},
    {"results"},
    {"criteria"},
    {"inference"},
    {"plots", "testing"},
    {"study"},
    {"__init__", "__main__"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imports(node):
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "optdesign").rglob("*.py")), ids=lambda p: str(p.relative_to(ROOT))
)
def test_imports_run_one_way(path):
    own, source = (
        path.relative_to(ROOT / "optdesign").parts[0].removesuffix(".py"),
        path.read_text("utf-8"),
    )
    assert "covid" not in source.lower()
    for name in imports(ast.parse(source)):
        assert not name.startswith("optdesign_")
        if name.startswith("optdesign."):
            other = name.split(".")[1]
            assert other == own or DEPTH[other] < DEPTH[own], name


@pytest.mark.parametrize(
    "path", sorted((ROOT / "plugins").rglob("*.py")), ids=lambda p: p.parent.name
)
def test_plugins_use_the_public_api_alone(path):
    tree = ast.parse(path.read_text("utf-8"))
    assert [name for name in imports(tree) if name.startswith("optdesign")] == ["optdesign"]
    used = {
        n.attr
        for n in ast.walk(tree)
        if isinstance(n, ast.Attribute) and ast.unparse(n.value) == "od"
    }
    assert used <= set(od.__all__)


def test_the_core_imports_no_extra_and_no_plugin():
    code = "import sys, optdesign.study.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {
        "hypothesis",
        "pytest",
        "pandas",
        "matplotlib",
        "openpyxl",
        "cvxpy",
        "optdesign_serosurvey",
    } & set(loaded)
