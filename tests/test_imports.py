"""Imports follow the pipeline one way, late ones included."""

import ast
import inspect
import re
import sys
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

# From the bottom up. A package imports only from the layers before its own.
LAYERS = [
    "_version errors records",
    "_text _settings _extras",
    "_secrets _pretrained",
    "_process",
    "files http store sandbox servers",
    "datasets load",
    "prompts analysis",
    "models reports",
    "agents comparison probes",
    "inferencers evaluators",
    "loadgen",
    "runners",
    "experiment",
    "config",
    "cli",
    "__init__ __main__",
]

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


def test_imports_follow_the_layers():
    rank = {name: place for place, layer in enumerate(LAYERS) for name in layer.split()}

    def package(module):
        return (module.split(".")[1:] or ["__init__"])[0]

    assert set(map(package, MODULES)) == rank.keys(), "give each package its layer"
    crossing = {(package(importer), package(imported)) for importer, imported in imports()}
    assert {
        (upper, lower) for upper, lower in crossing if upper != lower and rank[upper] <= rank[lower]
    } == set()


def test_there_is_no_cycle_among_modules():
    graph = defaultdict(set)
    for importer, imported in imports():
        graph[importer] |= {imported} - {importer}

    order = list(TopologicalSorter(graph).static_order())

    assert order.index("hbench.records") < order.index("hbench.experiment")


@pytest.mark.parametrize(
    ("library", "home"),
    [
        ("hydra", "hbench.config."),
        ("omegaconf", "hbench.config."),
        ("hydra._internal", "hbench.config.hydra_adapter"),
    ],
)
def test_a_library_is_known_in_one_place(library, home):
    users = [
        name for name, path in MODULES.items() if re.search(rf"(from|import) {library}\b", path.read_text())
    ]

    assert users
    assert [name for name in users if not name.startswith(home)] == []


def test_a_run_of_one_sample_calls_into_few_files(hbench, serve):
    server, files = serve(), set()

    def note(frame, event, argument):
        code = frame.f_code
        if event == "call" and code.co_flags & inspect.CO_NEWLOCALS and code.co_name[0] != "<":
            files.add(code.co_filename)

    hbench(*server.arguments, "dataset.limit=1")  # what a module calls as it is imported does not count
    sys.setprofile(note)
    try:
        hbench(*server.arguments, "dataset.limit=1")
    finally:
        sys.setprofile(None)

    assert 20 < len(files & set(map(str, MODULES.values()))) <= 60
