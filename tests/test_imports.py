"""Imports follow the pipeline one way, late ones included."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "hbench").rglob("*.py")
}


def imports():
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module in MODULES:
                for name in (f"{node.module}.{alias.name}" for alias in node.names):
                    yield module, name if name in MODULES else node.module


@pytest.mark.parametrize("depth", [2, None], ids=["packages", "modules"])
def test_there_is_no_cycle(depth):
    graph = defaultdict(set)
    for pair in imports():
        importer, imported = (".".join(name.split(".")[:depth]) for name in pair)
        graph[importer] |= {imported} - {importer}

    order = list(TopologicalSorter(graph).static_order())

    assert order.index("hbench.records") < order.index("hbench.experiment")
