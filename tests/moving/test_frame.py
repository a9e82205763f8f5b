"""A moving frame changes what is left to solve for, and not the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from avsga_jax._density.gaussians import Gaussians
from avsga_jax._model.operator import Operator
from avsga_jax._moving.collocation import Collocation
from avsga_jax._moving.cubature import Cubature
from avsga_jax._moving.frame import Frame
from avsga_jax._moving.moments import Moments


@pytest.mark.parametrize("size, kind", [(2, "moments"), (2, "collocation"), (5, "collocation")])
def test_in_any_frame_a_linear_model_moves_its_components_exactly(size, kind):
    rng = np.random.default_rng(size)
    a, g = rng.normal(size=(2, size, size))
    model = av.SDE(lambda t, x, p: p["a"] @ x, lambda t, x, p: p["g"], params={"a": a, "g": g})
    operator, cubature = Operator.of(model, size), Cubature.of(jnp.eye(size), jnp.asarray(1))
    assemble = Moments.of(operator) if kind == "moments" else Collocation(operator, cubature)
    factors = np.tril(rng.normal(size=(2, size, size))) / 5 + np.eye(size)
    mixture = Gaussians(np.log([0.3, 0.7]), rng.normal(size=(2, size)), factors)
    frame = Frame(*rng.normal(size=(2, size)), rng.normal(size=(size, size)))

    @jax.jit
    def velocity(mixture, frame):
        system = assemble(jnp.zeros(()), mixture, frame, full=False).conserving(mixture)
        return system.solve(mixture, jnp.asarray(1e-12)) + frame.carry(mixture)

    i, j = np.tril_indices(size)
    blocks = velocity(mixture, frame).reshape(2, -1)
    for found, mean, factor in zip(blocks, mixture.means, factors, strict=True):
        cov, inverse = factor @ factor.T, np.linalg.inv(factor)
        growth = inverse @ (a @ cov + cov @ a.T + g @ g.T) @ inverse.T
        wanted = np.r_[inverse @ a @ mean, growth[i, j] / np.where(i == j, np.sqrt(2), 1)]
        assert_allclose(found[1:], wanted, atol=1e-6)
