"""A plain call tabulates a rational model, so that one program serves all of its degrees."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from avsga_jax._control.stops import stops_of
from avsga_jax._density.gaussians import Gaussians
from avsga_jax._model.operator import Operator
from avsga_jax._moving.moments import Moments
from avsga_jax._moving.polynomials import Table, panels

MODELS = {
    "a pulse and a kink": av.SDE({"x": "x - x^3 + 9*sech((t - 3.3)/0.01) + abs(sin(t))"}, 0.5),
    "a moving denominator": av.SDE({"x": "-x + 2/(1 + (x - sin(3*t))^2)"}, "1 + sqrt(t)"),
    "two variables": av.SDE(
        {"u": "3/(1 + v^2) - u + I", "v": "u - u^2*v"},
        {"u": [0.5, "0.3*v"], "v": ["1/(1 + u^2)", "cos(t)"]},
        inputs={"I": av.signals.steps([1.0, 2.5], [2.0, -1.0])},
        calculus="ito",
    ),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_table_gives_the_models_own_coefficients(model):
    rng, size, t0, t1 = np.random.default_rng(0), len(model.names), np.zeros(()), np.array(5.0)
    operator = jax.device_get(Operator.of(model, size))
    mixture = Gaussians(np.zeros(1), rng.normal(size=(1, size)), np.tri(size)[None] / 2)
    formulas = Moments.of(operator).polynomials
    edges = panels(formulas, mixture, stops_of(operator, mixture, t0, t1), t0, t1)
    table, points = Table.of(formulas, edges, mixture), rng.normal(size=(size, 7))
    assert table.end == t1 and not table.is_far_from(mixture)
    assert table.is_far_from(mixture._replace(means=mixture.means + 100))
    for t in np.append(rng.uniform(0, 5, 50), [1.0, 2.5, 3.3, 3.307, np.pi]):
        for found, true in zip(
            *(x.coefficients(t, points) for x in (table, operator)), strict=True
        ):
            assert_allclose(found, np.broadcast_to(true, found.shape), rtol=1e-6, atol=1e-6)


def solved(drift, start, ts, noise=1.0, **more):
    model = av.SDE({"x": drift}, noise, **more)
    solution = av.solve(model, start, ts, components=16, method="moments")
    return solution, av.solve(model, start, ts, tol=1e-4)


def assert_near(solution, truth):
    assert solution.ok and truth.ok
    gaps = np.subtract(solution.mean, truth.mean)
    assert_allclose(gaps / np.sqrt(truth.cov)[:, 0], 0, atol=1e-3)
    assert_allclose(solution.cov, truth.cov, rtol=2e-3)


def test_another_model_of_the_same_degrees_compiles_nothing(compilations):
    solved("6*x^2/(x^2 + 10) - x", av.gaussian(2.0, 1.0), [1.0])
    compilations.clear()
    drift = "a/(4 + (x - 1)^2) - 2*x + sin(3*t)"
    assert_near(*solved(drift, av.point(0.5), [0.5, 3.0], "1 + t/9", params={"a": 5.0}))
    assert compilations == []


def test_the_table_follows_a_density_that_comes_from_afar():
    assert_near(*solved("6*x^2/(x^2 + 10) - x", av.gaussian(100.0, 1.0), [2.0, 6.0]))


def test_the_table_is_renewed_when_its_panels_are_used_up():
    drive = av.signals.sampled(np.linspace(0, 3, 301), np.random.default_rng(0).normal(size=301))
    start, ts = av.gaussian(2.0, 1.0), [1.0, 3.0]
    assert_near(*solved("6*x^2/(x^2 + 10) - x + 3*I", start, ts, inputs={"I": drive}))


def test_a_plain_call_leaves_the_papers_weight_where_it_would_drown_out_a_well():
    model, start = av.SDE({"x": "3*x^2/(x^2 + 0.1) - x - 0.5"}, "sqrt(0.6)"), av.gaussian(0.5, 0.25)
    assert_near(*(av.solve(model, start, [2.0, 10.0], components=size) for size in (16, None)))
