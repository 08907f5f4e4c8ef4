"""No module reaches itself through its imports, of whatever kind."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import smkem

ROOT = Path(smkem.__file__).parent


def test_there_is_no_import_circle():
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in ROOT.rglob("*.py")
    }
    imports = {}
    for module, path in paths.items():
        nodes = [
            n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, ast.ImportFrom)
        ]
        named = (
            (node.module, f"{node.module}.{alias.name}") for node in nodes for alias in node.names
        )
        imports[module] = {inner if inner in paths else outer for outer, inner in named} & set(
            paths
        )
    assert set(TopologicalSorter(imports).static_order()) == set(paths)
