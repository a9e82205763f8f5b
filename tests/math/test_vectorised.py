"""NumPy evaluates a traced function as JAX does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from avsga_jax._math.vectorised import Vectorised
from avsga_jax._model import expressions

MATRIX = np.random.default_rng(0).normal(size=(3, 3))
TS, XS = np.array([0.1, 0.35]), np.random.default_rng(1).uniform(0.05, 0.45, (3, 5))
FUNCTIONS = {
    **{n: lambda p, t, x, f=f: f(p * x + t) for n, f in expressions._UNARY.items()},
    **{n: lambda p, t, x, f=f: f(x, p * t) for n, f in expressions._BINARY.items()},
    "moves": lambda p, t, x: jnp.roll(x, 1) * x[::-1] - x[-1] + jnp.array([*x]).T[::2].sum(),
    "padding": lambda p, t, x: jax.lax.pad(jnp.diag(x), t, [(1, -1, 1), (0, 2, 0)]),
    "products": lambda p, t, x: jnp.tanh(MATRIX @ x) @ jnp.outer(x, x + t) / jnp.linalg.norm(x),
    "powers": lambda p, t, x: x**5 - x**-2 + x**0 + jnp.polyval(jnp.arange(4.0), x),
    "choices": lambda p, t, x: jax.lax.switch(jnp.int32(8 * x[0]) - 1, [jnp.sin, jnp.exp, abs], x),
    "rounding": lambda p, t, x: jnp.round(10 * x) + jnp.clip(x, t, 0.4) % 0.15,
    "lookups": lambda p, t, x: x * (STEPS(t) + SAMPLED(p * x[0]) + ROSSLER(30 * t)),
}
STEPS, SAMPLED = av.signals.steps([0.2], [3.0]), av.signals.sampled([0, 0.2, 1], [1.0, 3.0, 2.0])
ROSSLER = av.signals.rossler(1.0, 1.0, horizon=20)


def compare(function):
    """Return NumPy's values, and the function mapped as JAX would map it."""
    (found,) = Vectorised(lambda p, t, x: (function(p, t, x),), np.float64(0.9), 3)(TS, XS)
    return found, jax.vmap(jax.vmap(function, (None, None, 1), -1), (None, 0, None), -2)


def test_values_and_slopes_are_those_of_jax_and_nothing_is_compiled(compilations):
    slopes = {name: jax.jacfwd(FUNCTIONS[name], 2) for name in FUNCTIONS if name != "lookups"}
    pairs = [compare(function) for function in (*FUNCTIONS.values(), *slopes.values())]
    assert compilations == []
    wanted = jax.jit(lambda: [mapped(0.9, TS, XS) for _, mapped in pairs])()
    for name, (found, _), true in zip([*FUNCTIONS, *slopes], pairs, wanted, strict=True):
        assert_allclose(np.broadcast_to(found, true.shape), true, 1e-10, 1e-13, err_msg=name)


@pytest.mark.parametrize("points", [3, 5])
def test_a_function_that_numpy_cannot_run_is_compiled_alone(points, compilations):
    def ordered(p, t, x):
        return (jnp.sort(x) * t,)

    (found,) = Vectorised(ordered, None, 3)(TS, XS[:, :points])
    assert_allclose(found, np.sort(XS[:, None, :points], axis=0) * TS[:, None])
    assert len(compilations) == 1
