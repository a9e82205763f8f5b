"""The package has the names that `docs/api.md` documents."""

import inspect
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from jaxtyping import TypeCheckError

import avsga_jax as av
from avsga_jax._math.triangular import apply

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")

# The heading of a table's first column, and what has the names in that column.
OWNERS = {"name": av, "function": av, "of a `Density`": av.Density, "`av.plot.`": av.plot}


def documented():
    """Yield each name in the first column of a table, with its owner and its arguments."""
    for table in re.findall(r"(?:^\|.*\n)+", PAGE, re.MULTILINE):
        heading, _, *cells = (row.split("|")[1].strip() for row in table.splitlines())
        for cell in cells if heading in OWNERS else ():
            owner = OWNERS[heading]
            for name, arguments in re.findall(r"`([\w.]+)(?:\((.*?)\))?`", cell):
                if "." in name:  # as in "`signals.sine`, `steps`"
                    module, name = name.split(".")
                    owner = getattr(av, module)
                yield owner, name, re.findall(r"(?:^|, )(\w+)", arguments)


def test_every_documented_name_exists_and_takes_its_documented_arguments():
    entries = list(documented())
    assert len(entries) > 50
    for owner, name, arguments in entries:
        assert hasattr(owner, name) or name in getattr(owner, "__dataclass_fields__", ()), name
        if arguments:
            assert set(arguments) <= set(inspect.signature(getattr(owner, name)).parameters), name


def test_every_public_name_exists_and_is_documented():
    for name in av.__all__:
        assert getattr(av, name) and re.search(rf"`(av\.)?{name}\b", PAGE), name


@pytest.mark.skipif(sys.version_info >= (3, 15), reason="jaxtyping's import hook fails there")
def test_the_tests_check_the_annotated_shapes():
    with pytest.raises(TypeCheckError):
        apply(np.ones((1, 2, 2)), np.ones((1, 1)))
