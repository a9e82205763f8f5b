import jax
import jax.numpy as jnp
import numpy as np
import pytest

from avsga_jax._math.graph import Graph, interpret
from avsga_jax._math.intervals import Interval, bound

FUNCTIONS = [
    lambda t: jnp.exp(-(((t - 1) / 0.3) ** 2)) * jnp.sin(3 * t) - jnp.cos(t) ** 3,
    lambda t: jnp.where(jnp.mod(t, 1.5) < 0.2, t, -jnp.abs(t)) / (t**2 + 0.1),
    lambda t: (t - 0.5) ** -2 + jnp.maximum(jnp.sign(t), jnp.floor(t)) + 2.0**-t,
    lambda t: jnp.array([1.0, -2.0]) @ jnp.tanh(jnp.stack([t, -t * t])) / jnp.cosh(t),
    lambda t: jax.lax.switch(jnp.int32(t > 0) + jnp.int32(t > 1), [jnp.sin, jnp.exp, jnp.cos], t),
]


def bounds(function, low, high):
    graph = Graph(function, 0.0)
    return interpret(graph.outputs[0], {graph.state: Interval(low, high)}, bound)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_bounds_hold_and_close_in(function):
    rng = np.random.default_rng(0)
    starts, widths = rng.uniform(-4, 4, 500), 10 ** rng.uniform(-7, 1, 500)
    low, high = jax.vmap(lambda *ends: bounds(function, *ends))(starts, starts + widths)
    values = jax.jit(jax.vmap(jax.vmap(function)))(np.linspace(starts, starts + widths, 200))
    slack = 1e-12 * (1 + np.abs(values))
    assert np.all((values >= low - slack) & (values <= high + slack))
    assert np.median((high - low) / widths) < 20


def test_what_it_cannot_bound_it_does_not():
    assert bounds(lambda t: 1 + jnp.arange(3.0)[t.astype(int)], 0.0, 2.0) is None
