"""Folders are layers, imports point down, and only the planner knows every kernel."""

import ast
import graphlib
from pathlib import Path

import pytest

import pymc_chmc

ROOT = Path(pymc_chmc.__file__).parent
PUBLIC = {"__init__", "step", "sampling", "default", "comparison", "paper"}
LAYERS = [
    *("call", "report", "store", "run", "planner", "kernels", "maps", "target", "compiler"),
    *("bridge", "native", "support"),
]
MODELLING = {"pymc", "pytensor", "arviz"}
SOURCES = {
    ".".join(p.relative_to(ROOT).with_suffix("").parts): p.read_text() for p in ROOT.rglob("*.py")
}


def depth(name):
    return LAYERS.index(name) if name in LAYERS else -1


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = ["pymc_chmc"] if node.level else node.module.split(".")
            yield from ([*module, alias.name] for alias in node.names)


def modules(source):
    """Return those of ours that it imports, for their types too."""
    ours = [parts[1:] for parts in imports(source) if parts[0] == "pymc_chmc"]
    return {".".join(parts[:end]) for parts in ours for end in (-1, None)} & SOURCES.keys()


def violations(layer, source):
    return [
        ".".join(parts)
        for parts in imports(source)
        if (parts[0] == "pymc_chmc" and depth([*parts, ""][1]) < depth(layer))
        or (parts[0] in MODELLING and layer != "bridge" and any(p[0] == "_" for p in parts))
    ]


def test_the_top_holds_only_what_users_call():
    assert {name.split(".")[0] for name in SOURCES} == {*PUBLIC, *LAYERS}


def test_no_import_points_up():
    found = {name: violations(name.split(".")[0], source) for name, source in SOURCES.items()}
    assert {name: each for name, each in found.items() if each} == {}


def test_no_imports_run_in_a_circle():
    graph = {name: modules(source) - {name} for name, source in SOURCES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("kernels.interface") < order.index("planner") < order.index("step")


def test_the_run_the_store_and_the_step_know_no_kernel():
    knowing = {
        name
        for name, source in SOURCES.items()
        if name.split(".")[0] in ("step", "sampling", "call", "run", "store")
        and any(x.startswith("kernels.") and x.count(".") > 1 for x in modules(source))
    }
    assert knowing == {"store.schema", "store.migrations"}


def test_the_process_that_compiles_ahead_imports_no_pymc():
    needed = {"kernels.loading"}
    while more := {x for name in needed for x in modules(SOURCES[name])} - needed:
        needed |= more
    assert "kernels.hmc.loop" in needed
    assert not {parts[0] for name in needed for parts in imports(SOURCES[name])} & MODELLING


@pytest.mark.parametrize(
    ("layer", "source"),
    [
        ("target", "from pymc_chmc.maps.bends import Bends"),
        ("report", "from pymc_chmc import sample"),
        ("maps", "def f():\n    import pymc_chmc.kernels"),
        ("run", "from pymc.sampling.parallel import _cpu_count"),
    ],
)
def test_the_check_sees_a_violation(layer, source):
    assert violations(layer, source)
