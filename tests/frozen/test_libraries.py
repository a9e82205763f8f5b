"""One lattice on two array libraries: NumPy compiles nothing, and JAX gives the same."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from avsga_jax._ground import backend
from tests import cases, walls

WELL = av.SDE({"x": "a + x - x^3 + b*sin(2*t)"}, "s", params={"a": 0.0, "b": 0.0, "s": 1.0})
PLANE = av.SDE(
    {"x": "a + x - x^3 - y", "y": "b*x - y"},
    {"x": ["s", "0"], "y": ["0.2", "0.5"]},
    params={"a": 0.0, "b": 0.0, "s": 1.0},
)
WALL = av.SDE(
    {"x": "a + b*x - x^3"},
    "s",
    params={"a": 0.0, "b": 0.0, "s": 1.0},
    domain={"x": (None, 1)},
    absorb={"x": "high"},
)
X = np.linspace(-1, 0.9, 7)


def in_time(v):
    model = WELL.with_params(a=v[0], b=v[1], s=v[2])
    solution = av.solve(model, av.point(v[1]), [0.3, 2.0], components=(40,))
    return solution.pdf(X), solution.ok


def in_a_plane(v):
    model = PLANE.with_params(a=v[0], b=v[1], s=v[2])
    solution = av.solve(model, av.gaussian([1, 0], 0.1), [1.0], components=(34, 30))
    return solution.cov, solution.ok


def to_a_wall(v):
    passage = av.first_passage(
        WALL.with_params(a=v[0], b=v[1], s=v[2]), av.point(0), components=(48,)
    )
    return jnp.append(passage.pdf([0.5, 2]), passage.mean()), passage.ok


def at_rest(v):
    density = av.stationary(WELL.with_params(a=v[0], b=v[1], s=v[2]), at=1.0, components=(48,))
    return density.pdf(X), density.ok


@pytest.mark.parametrize("answer", [in_time, in_a_plane, to_a_wall, at_rest])
def test_at_a_fixed_size_numpy_and_jax_agree(answer):
    traced = jax.jit(answer)
    for v in np.random.default_rng(0).uniform([-0.3, -0.5, 0.6], [0.5, 0.5, 1.0], (8, 3)):
        (ours, ok), (theirs, also) = answer(v), traced(v)
        assert ok and also
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


def test_a_plain_call_compiles_nothing(compilations):
    toggle, start = cases.case("toggle").model, av.gaussian([1.2, 1], 0.1)
    gene = av.models.gene(D=0.5, drive=av.signals.rossler(0.02, 0.5))
    function = av.SDE(lambda t, x, p: jnp.tanh(2 * x) - x, lambda t, x, p: 0.5)
    results = [
        av.solve(gene, av.gaussian(2, 1), [1, 2]).quantile(0.3),
        av.solve(function, av.point(0), [1]).cdf(0.2),
        av.solve(toggle, start, [1]).marginal("u").pdf(X),
        av.solve(av.SDE({"x": "v", "v": "-x"}, {"v": 1}), start, [1]).cov,
        av.solve(walls.washboard(), av.point(1), [1])[0].mean,
        av.stationary(cases.case("cir").model).mean,
        av.first_passage(walls.collapse(), av.point(0), until=1).mean(),
        av.first_passage(walls.threshold(0, 1, -1, 0.1), av.point(-1)).pdf(X + 2),
        av.rates(WELL, at=0),
        av.correlation(WELL, [1], at=0, of=lambda x: jnp.cos(x[0])),
        av.spectrum(WELL, [1], at=0),
    ]
    assert compilations == []
    assert all(isinstance(each, jax.Array) and np.isfinite(each).all() for each in results)


def test_a_result_is_a_pytree_of_jax_arrays():
    results = av.solve(WELL, av.point(0), [1]), av.stationary(WELL, at=0)
    for result in (*results, av.first_passage(WALL, av.point(0))):
        own = jax.tree.leaves(result, lambda node: isinstance(node, av.SDE))
        assert all(isinstance(leaf, jax.Array | av.SDE) for leaf in own)


def test_a_plain_call_does_not_import_diffrax():
    code = """
import sys, jax, avsga_jax as av
jax.config.update("jax_enable_x64", True)
av.solve(av.models.gene(D=0.5), av.point(1), [1])
assert "diffrax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_on_the_device_models_of_one_shape_share_their_steps(monkeypatch, compilations):
    def mean(drift):
        model = av.SDE({"x": drift, "y": "x - y"}, 1)
        return np.asarray(av.solve(model, av.gaussian([1, 0], 0.2), [1], components=(27, 26)).mean)

    on_numpy = mean("-x^3"), mean("-tanh(x)")
    monkeypatch.setattr(backend, "is_accelerated", lambda: True)
    assert_allclose(mean("-x^3"), on_numpy[0], rtol=1e-9)
    first = len(compilations)
    assert_allclose(mean("-tanh(x)"), on_numpy[1], rtol=1e-9)
    assert len(compilations) == first > 0


def test_both_give_the_same_verdict():
    def solved(v):
        return av.solve(WELL.with_params(a=v[0], s=v[1]), av.gaussian(0, 1), [3], components=(32,))

    traced = jax.jit(solved)
    with pytest.warns(av.AccuracyWarning, match="plainly too coarse"):
        assert not solved([0.0, 0.05]).ok and not traced(np.array([0.0, 0.05])).ok
    with pytest.raises(av.SolveError, match="not finite"):
        av.solve(av.SDE({"x": "-log(x)"}, 1), av.gaussian(0.5, 1), [1], components=(32,))
    failed = traced(np.array([np.nan, 1.0]))
    assert not failed.ok and np.isnan(failed.mean).all()


RATE = 1.0


@pytest.mark.parametrize("settings", [{}, {"method": "frozen"}, {"components": 1}])
def test_a_new_model_reads_a_changed_global(monkeypatch, settings):
    def drift(t, x, p):
        return -RATE * x

    for rate in 1.0, 3.0:
        monkeypatch.setitem(globals(), "RATE", rate)
        solution = av.solve(av.SDE(drift, 1), av.gaussian(1, 1), [1], **settings)
        assert_allclose(solution.mean, np.exp(-rate), atol=1e-4)


def test_an_unchanged_function_is_not_compiled_again(compilations):
    def drift(t, x, p):
        return -jax.nn.softplus(x) * x

    av.solve(av.SDE(drift, 1), av.gaussian(1, 1), [0.1], components=1, tol=0.1)
    compilations.clear()
    av.solve(av.SDE(drift, 1), av.gaussian(1, 1), [0.1], components=1, tol=0.1)
    assert compilations == []
