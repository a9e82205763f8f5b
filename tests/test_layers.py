"""Inside the package, imports run one way."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import avsga_jax

PACKAGE = Path(avsga_jax.__file__).parent

# A layer may import from the rows above its own, and not from its neighbour in a row.
ROWS = [
    ["_ground"],
    ["_math"],
    ["_model"],
    ["_density"],
    ["_control"],
    ["_moving", "_frozen", "_montecarlo"],
    ["_analysis", "_inference"],
    ["_files", "_plot"],
    ["_paper"],
    ["_command"],
]
ROW = {layer: i for i, row in enumerate(ROWS) for layer in row}
PUBLIC_FACES = {"models": "_model", "signals": "_model", "plot": "_plot"}


def imported_layers(source, package):
    """The layer of every import from the package, those inside functions too."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    parts = [name.partition(".") for name in names]
    firsts = {rest.partition(".")[0] for top, _, rest in parts if top == "avsga_jax"}
    return {PUBLIC_FACES.get(first, first) for first in firsts}


def test_every_form_of_import_is_seen():
    source = """
import numpy, avsga_jax._plot.views
from . import sibling
from .._model.sde import SDE
def late():
    from .. import _moving
"""
    assert imported_layers(source, "avsga_jax._math") == {"_plot", "_math", "_model", "_moving"}


def test_every_subpackage_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} <= set(ROW)


@pytest.mark.parametrize("layer", ROW)
def test_a_layer_imports_only_from_those_beneath_it(layer):
    allowed = {layer} | {other for other in ROW if ROW[other] < ROW[layer]}
    for path in (PACKAGE / layer).rglob("*.py"):
        package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
        assert imported_layers(path.read_text("utf-8"), package) <= allowed, path


def test_monte_carlo_shares_no_numerics_with_the_solver():
    for path in (PACKAGE / "_montecarlo").glob("*.py"):
        layers = imported_layers(path.read_text("utf-8"), "avsga_jax._montecarlo")
        assert "_control" not in layers, path
