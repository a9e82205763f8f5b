import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from avsga_jax._ground.dense import LU, solve_positive

RANDOM = np.random.default_rng(0)
ROOTS, B = RANDOM.normal(size=(3, 2, 5, 5)), RANDOM.normal(size=5)
PAIRS = [
    (
        lambda a: solve_positive(a @ a.T + np.eye(5), jnp.asarray(B)),
        lambda a: jnp.linalg.solve(a @ a.T + np.eye(5), B),
    ),
    (lambda a: LU.of(a).solve(lambda x: a @ x, jnp.asarray(B)), lambda a: jnp.linalg.solve(a, B)),
]


@pytest.mark.parametrize("transform", [lambda f: f, jax.jacfwd, jax.jacrev, jax.hessian])
@pytest.mark.parametrize("ours, plain", PAIRS, ids=["positive", "lu"])
def test_batches_and_derivatives_are_right_and_give_lapack_one_matrix(ours, plain, transform):
    ours, plain = (jax.jit(jax.vmap(jax.vmap(transform(f)))) for f in (ours, plain))
    assert_allclose(ours(ROOTS), plain(ROOTS), rtol=1e-8, atol=1e-10)
    shapes = re.findall(r"@lapack_.* : \(tensor<(\w+)xf64>", ours.lower(ROOTS).as_text())
    assert set(shapes) == {"5x5"}
