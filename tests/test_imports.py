"""No files of the package import one another in a circle, even for types alone."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import torch_subucb

ROOT = Path(torch_subucb.__file__).parent


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def imports(path, modules):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), name_of(path.parent))
            for alias in node.names:
                yield own if (own := f"{source}.{alias.name}") in modules else source


def test_imports_run_one_way():
    modules = {name_of(path): path for path in ROOT.rglob("*.py")}
    graph = {name: set(imports(path, modules)) for name, path in modules.items()}
    assert "torch_subucb._forward_mode.rules" in graph["torch_subucb._forward_mode.mode"]
    assert set(TopologicalSorter(graph).static_order()) == set(modules)
