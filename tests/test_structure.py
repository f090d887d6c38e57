"""The layers of docs/architecture.md hold."""

import ast
import re
from pathlib import Path

import patchtt as ptt

PACKAGE = Path(ptt.__file__).parent
PAGE = Path(__file__).parents[1] / "docs" / "architecture.md"
LAYERS = re.findall(r"^\| `(\w+)` \|", PAGE.read_text().split("\n## ")[1], re.MULTILINE)


def imported_layers(layer):
    found = set()
    for path in (PACKAGE / layer).rglob("*.py"):
        depth = len(path.relative_to(PACKAGE).parts)
        statements = ast.parse(path.read_text()).body
        # `ConvergenceError` names the class of its partial result, for type checkers alone.
        executed = [s for s in statements if not ast.unparse(s).startswith("if TYPE_CHECKING")]
        for node in (node for statement in executed for node in ast.walk(statement)):
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                found |= (
                    {node.module.split(".")[0]} if node.module else {a.name for a in node.names}
                )
    return found & set(LAYERS)


def test_imports_point_one_way():
    assert set(LAYERS) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    for number, layer in enumerate(LAYERS):
        assert imported_layers(layer) <= set(LAYERS[: number + 1]), layer


def test_files_and_plots_need_only_the_data():
    data = {"_util", "_grid", "_linalg", "_tt", "_patches"}
    assert imported_layers("_io") | imported_layers("_plots") == data


def test_only_its_own_module_reaches_into_a_grid():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and node.attr in vars(ptt.Grid({"x": range(2)})):
                assert ast.unparse(node.value) == "self" or path.name == "grid.py", path


def test_physics_uses_only_public_names_and_plumbing():
    plumbing = "_api.composite", "_util.routes"
    for path in Path(ptt.physics.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            is_from_package = isinstance(node, ast.ImportFrom) and node.level == 2
            if is_from_package and node.module not in plumbing:
                assert node.module is None
                assert {alias.name for alias in node.names} <= set(ptt.__all__)
            if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
                assert ast.unparse(node.value) == "self", path
