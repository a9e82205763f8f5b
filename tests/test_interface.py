"""What has been released stays: `released.json` lists it, and is only ever added to."""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from jaxtyping import TypeCheckError

import avsga_jax as av
from avsga_jax._math.triangular import apply

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text("utf-8"))


def parameters(function):
    """Each parameter as it is written in a call's signature, with `*` before a keyword-only one."""
    bare = [
        "*" * (each.kind is each.KEYWORD_ONLY) + str(each.replace(annotation=each.empty))
        for each in inspect.signature(function).parameters.values()
    ]
    return [each for each in bare if each != "self"]


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_the_released_arguments(name):
    if RELEASED[name] is None:  # an attribute
        owner, _, field = name.rpartition(".")
        owner = getattr(av, owner) if owner else av
        assert hasattr(owner, field) or field in owner.__dataclass_fields__
        return
    now, then = parameters(attrgetter(name)(av)), RELEASED[name].split("; ")
    assert [each for each in now if each in then] == [each for each in then if each]
    assert all(each.startswith("*") and "=" in each for each in now if each not in then)


def test_every_public_name_is_listed():
    assert set(av.__all__) == {name for name in RELEASED if "." not in name}


def test_the_tests_check_the_annotated_shapes():
    with pytest.raises(TypeCheckError):
        apply(np.ones((1, 2, 2)), np.ones((1, 1)))
