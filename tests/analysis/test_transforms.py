"""`solve` under jit, vmap and grad, and sweeps."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from avsga_jax._analysis import sweep_driver
from tests import reference

OU = av.SDE({"x": "-k*x"}, {"x": "s"}, params={"k": 1.0, "s": 1.0})
TS = np.array([0.5, 1.0])


def second_moment(v, adjoint=None):
    model, start = OU.with_params(k=v[0], s=v[1]), av.gaussian(v[2], 0.1)
    solution = av.solve(model, start, TS, components=1, tol=1e-6, adjoint=adjoint)
    return solution.cov[-1, 0, 0] + solution.mean[-1, 0] ** 2


def formula(v):
    decay = jnp.exp(-2 * v[0])
    return (0.1 + v[2] ** 2) * decay + v[1] ** 2 * (1 - decay) / (2 * v[0])


V = jnp.array([1.3, 0.8, 0.6])


@pytest.mark.slow
def test_gradients_match_the_formula_and_a_failure_spoils_them():
    slope = jax.jit(jax.grad(second_moment))
    assert_allclose(slope(V), jax.grad(formula)(V), rtol=1e-5)
    assert np.isnan(slope(V.at[1].set(np.nan))).all()


@pytest.mark.slow
def test_a_gradient_in_many_numbers_is_taken_in_reverse():
    def spread(rates):
        model = av.SDE(lambda t, x, p: -p["k"].sum() * x, "0.8", params={"k": rates})
        return av.solve(model, av.gaussian(0.0, 0.1), TS, components=1, tol=1e-6).cov[-1, 0, 0]

    slopes = jax.jit(jax.vmap(jax.grad(spread)))(jnp.full((2, 13), 0.1).at[1, 0].set(jnp.nan))
    assert_allclose(slopes[0], jax.grad(formula)(jnp.array([1.3, 0.8, 0]))[0], rtol=1e-5)
    assert np.isnan(slopes[1]).all()


@pytest.mark.slow
def test_a_model_may_close_over_what_is_differentiated():
    def moment(v):
        inputs = {"s": lambda t: v[1]}
        model = av.SDE(lambda t, x, p: -v[0] * x, "s", inputs=inputs)
        solution = av.solve(model, av.gaussian(v[2], 0.1), TS, components=1, tol=1e-6)
        return solution.cov[-1, 0, 0] + solution.mean[-1, 0] ** 2

    assert_allclose(jax.grad(moment)(V), jax.grad(formula)(V), rtol=1e-5)


@pytest.mark.slow
def test_a_failure_under_a_derivative_without_jit_raises_nothing():
    def mean(k):
        own, start = OU.with_params(k=k), av.gaussian(1.0, 0.1)
        solution = av.solve(own, start, TS, components=1, adjoint=diffrax.ForwardMode())
        return solution.mean[-1, 0], solution.ok

    value, _, ok = jax.jvp(mean, (np.nan,), (1.0,), has_aux=True)
    assert np.isnan(value) and not ok


@pytest.mark.slow
def test_second_derivatives_in_forward_mode():
    def along(f):
        return lambda v: jax.jvp(f, (v,), (jnp.ones(3),))[1]

    found = jax.jit(along(along(lambda v: second_moment(v, diffrax.ForwardMode()))))(V)
    assert_allclose(found, along(along(formula))(V), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tol, adjoint, within",
    [(1e-5, None, 3.8e-5), (1e-4, diffrax.RecursiveCheckpointAdjoint(64), 1e-4)],
)
def test_the_gradient_on_gene_matches_differences_of_the_reference_solver(tol, adjoint, within):
    """At the `tol` that the docs advise for each mode. The derivative is only 0.0039."""

    def true_mean(D):
        def drift(t, x):
            return 6 * x**2 / (x**2 + 10) - x + 0.4

        start, box = reference.normal(2.0, 1.0), (-9, 15, 135)
        return reference.solve_1d(drift, D, start, [10.0], box, driven=False)[0].expect(lambda x: x)

    def mean(D):
        settings = {"components": 16, "tol": tol, "adjoint": adjoint}
        return av.solve(av.models.gene(D=D), av.gaussian(2.0, 1.0), [10.0], **settings).mean[0, 0]

    wanted = (true_mean(0.501) - true_mean(0.499)) / 0.002
    assert abs(jax.jit(jax.grad(mean))(0.5) - wanted) < within


@pytest.mark.slow
def test_the_direct_adjoint_serves_reverse_mode_too():
    slope = jax.jit(jax.grad(lambda v: second_moment(v, diffrax.DirectAdjoint())))
    assert_allclose(slope(V), jax.grad(formula)(V), rtol=1e-5)


@pytest.mark.slow
def test_a_trace_runs_what_a_plain_call_runs_whatever_the_poles():
    model = av.SDE({"x": "-x/(1 + a*x^2)"}, {"x": 1}, params={"a": 1.0})

    def solve(a, tol):
        return av.solve(model.with_params(a=a), av.gaussian(0.0, 1.0), [1.0], components=4, tol=tol)

    traced = jax.jit(solve, static_argnums=1)
    plain, far = solve(-1e-3, 0.1), traced(-1e-3, 0.1)  # the pole is at 32
    assert plain.method == far.method == "moments" and plain.ok and far.ok
    assert_allclose(far.cov, plain.cov, rtol=1e-9)
    assert_allclose(solve(-1e-3, 1e-3).cov[0, 0, 0], 0.567, atol=1e-3)
    assert not traced(-0.5, 0.1).ok  # and here at 1.4


def test_under_vmap_a_bad_member_gives_nan_and_spoils_no_other():
    def one(k):
        solution = av.solve(OU.with_params(k=k), av.gaussian(1.0, 0.1), TS, components=1)
        return solution.mean[:, 0], solution.ok

    means, ok = jax.jit(jax.vmap(one))(jnp.array([1.0, jnp.nan, 2.0]))
    assert ok.tolist() == [True, False, True] and np.isnan(means[1]).all()
    assert_allclose(means[::2], np.exp(-np.outer([1, 2], TS)), atol=1e-4)


def test_a_sweep_has_a_verdict_for_each_member():
    model = av.SDE({"x": "-k*x + b*x^3"}, {"x": 1}, params={"k": 1.0, "b": 0.0})
    table = {"k": np.linspace(1, 2, 40), "b": 9.0 * (np.arange(40) == 35)}
    with pytest.warns(av.AccuracyWarning, match="1 of 40 members .* number 35"):
        result = av.sweep(model, av.gaussian(1.0, 0.1), TS, params=table, components=1)
    good = np.arange(40) != 35
    assert result.ok.tolist() == good.tolist() and np.isnan(result.mean[35]).all()
    assert_allclose(result.mean[good, :, 0], np.exp(-np.outer(table["k"], TS))[good], atol=1e-4)
    assert_allclose(result[3][-1].mean, result.mean[3, -1])


@pytest.mark.slow
def test_an_accelerator_takes_even_rounds_in_lockstep(monkeypatch, capfd):
    """From 128 members two batched factorisations once waited for each other for ever."""
    monkeypatch.setattr(sweep_driver, "is_accelerated", lambda: True)
    monkeypatch.setattr(sweep_driver, "capacity", lambda: 4 * 4723e6)
    assert sweep_driver._rounds(10_000, 1e6) == (3334, 3334)
    model, start, noises = av.models.gene(0.5), av.gaussian(2.0, 1.0), np.linspace(0.4, 0.5, 130)
    swept = av.sweep(model, start, [2.0], params={"D": noises}, components=8)
    x = np.linspace(-4, 10, 400)
    gap = swept[-1][0].pdf(x) - av.solve(model, start, [2.0], method="frozen")[0].pdf(x)
    assert swept.ok.all() and np.trapezoid(abs(gap), x) < 1e-3 and capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "params, message",
    [({"kk": [1.0]}, "did you mean 'k'"), ({"k": [1.0], "s": [1.0, 2.0]}, "one length")],
)
def test_a_sweep_refuses_a_bad_table(params, message):
    with pytest.raises(ValueError, match=message):
        av.sweep(OU, av.gaussian(1.0, 0.1), TS, params=params, components=1)


def test_the_solver_and_its_gradient_lower_for_cuda_without_the_host():
    def mean(D):
        return av.solve(av.models.gene(D=D), av.gaussian(2.0, 1.0), TS, components=4).mean[-1, 0]

    exported = jax.export.export(jax.jit(jax.value_and_grad(mean)), platforms=["cuda"])
    assert "callback" not in exported(jnp.asarray(0.5)).mlir_module()
