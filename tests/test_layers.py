"""Folders are layers, and imports point down."""

import ast
from pathlib import Path

import pytest

import pymc_chmc

ROOT = Path(pymc_chmc.__file__).parent
PUBLIC = {"__init__", "step", "sampling", "default", "comparison", "chaos", "gaussian"}
LAYERS = [
    *("report", "running", "model", "host", "chain", "warmup", "expressions", "maps", "core"),
    *("machine", "native", "support"),
]
MODELLING = {"pymc", "pytensor", "arviz"}


def depth(name):
    return LAYERS.index(name) if name in LAYERS else -1


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = ["pymc_chmc"] if node.level else node.module.split(".")
            yield from ([*module, alias.name] for alias in node.names)


def violations(layer, source):
    return [
        ".".join(parts)
        for parts in imports(source)
        if (parts[0] == "pymc_chmc" and depth([*parts, ""][1]) < depth(layer))
        or (parts[0] in MODELLING and depth(layer) > depth("host"))
        or (parts[0] in MODELLING and layer != "host" and any(p[0] == "_" for p in parts))
    ]


def test_the_top_holds_only_what_users_call():
    assert {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")} == {
        *PUBLIC,
        *LAYERS,
    }


def test_no_import_points_up():
    found = {p: violations(p.relative_to(ROOT).parts[0], p.read_text()) for p in ROOT.rglob("*.py")}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("layer", "source"),
    [
        ("core", "from pymc_chmc.maps.bends import Bends"),
        ("report", "from pymc_chmc import sample"),
        ("maps", "def f():\n    import pymc_chmc.warmup"),
        ("chain", "import pytensor.tensor"),
        ("running", "from pymc.sampling.parallel import _cpu_count"),
    ],
)
def test_the_check_sees_a_violation(layer, source):
    assert violations(layer, source)
