"""Programs lower for CUDA with no call to the host. Each engine's tests do this for `solve`."""

import re

import jax
import numpy as np
import pytest

import avsga_jax as av
from avsga_jax._inference import chain, table
from benchmarks import gpu
from tests import walls

WELL = av.SDE({"x": "a*x - x^3"}, 1, params={"a": 1.0})


def simulate(a):
    model = av.models.gene(a, av.signals.rossler(0.02, 0.5, horizon=1))
    return av.simulate(model, av.gaussian(2, 1), [0.1, 1], key=jax.random.key(0)).mean.sum()


def passage(a):
    return av.first_passage(walls.wiener(a), av.point(0), until=1, components=(16,)).survival(0.5)


def stationary(a):
    return av.stationary(WELL.with_params(a=a), av.gaussian(0, 1), components=(16,)).cov


def likelihood(a):
    return av.loglik(WELL.with_params(a=a), np.arange(3.0), np.array([0, 1, 0.5]), components=2)


@pytest.mark.parametrize("program", [jax.value_and_grad(simulate), passage, stationary, likelihood])
def test_it_lowers_without_host_callbacks(program, monkeypatch):
    for module in chain, table:  # which take other branches on a GPU
        monkeypatch.setattr(module, "is_accelerated", lambda: True)
    exported = jax.export.export(jax.jit(program), platforms=["cuda"])(0.5)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_the_benchmark_fails_unless_both_sides_succeed_and_agree():
    def agrees(values, oks):
        rows = ({"values": x, "units": 1, "ok": ok} for x, ok in zip(values, oks, strict=True))
        return gpu.compared(*rows, 0.1)["agrees"]

    assert agrees([1, 1.05], [True, True])
    assert not any(agrees(values, [True, True]) for values in ([1, 2], [np.nan, np.nan]))
    assert not any(agrees([1, 1], [False, ok]) for ok in (False, True))
