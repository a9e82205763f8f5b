"""Gradients, fixed sizes and likelihoods of models with jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import avsga_jax as av
from tests.jumping import TELEGRAPH, Master

POISSON = av.reactions({"-> n": "k", "n ->": "n"}, params={"k": 10.0})
TS = np.array([1.0, 2.0])
SAMPLES = [np.random.default_rng(0).poisson(-10 * np.expm1(-t), 200) for t in TS]


def difference(function, at):
    return (function(1.0001 * at) - function(0.9999 * at)) / (0.0002 * at)


def poisson_loglik(k):
    return sum(
        stats.poisson.logpmf(x, -k * np.expm1(-t)).sum() for x, t in zip(SAMPLES, TS, strict=True)
    )


@pytest.mark.slow
def test_the_gradient_in_a_rate():
    model = av.reactions(TELEGRAPH | {"-> g": "a*(1 - g)"}, params={"a": 0.5})

    def exact(a):
        gene = [(lambda g, m: a * (1 - g), [1, 0]), (lambda g, m: 0.8 * g, [-1, 0])]
        master = Master((2, 90), [*gene, (lambda g, m: 30 * g, [0, 1]), (lambda g, m: m, [0, -1])])
        return master.stationary([0, 0]).reshape(2, 90)[:, 3].sum()

    found = jax.grad(lambda a: av.stationary(model.with_params(a=a)).marginal("m").pdf(3))(0.5)
    assert_allclose(found, difference(exact, 0.5), rtol=1e-3)


@pytest.mark.slow
def test_the_gradient_in_a_bursts_size_and_a_killing_rate():
    jumps = [av.Jump(2, {"n": "geometric(b)"}), av.Jump("n", {"n": -1})]
    model = av.SDE(
        {"n": 0}, 0, jumps=jumps, integers=["n"], kill="k*n", params={"b": 2.0, "k": 0.1}
    )

    def exact(b, k):
        bursts = [(lambda n, m=m: 2 * b**m / (1 + b) ** (m + 1), [m]) for m in range(1, 80)]
        return Master((120,), [*bursts, (lambda n: n, [-1])]).at([0], 1, k * np.arange(120)).sum()

    found = jax.grad(
        lambda p: av.solve(model.with_params(b=p[0], k=p[1]), av.point(0), [1]).survival[0]
    )
    slopes = difference(lambda b: exact(b, 0.1), 2), difference(lambda k: exact(2, k), 0.1)
    assert_allclose(found(jnp.array([2, 0.1])), slopes, rtol=1e-3)


@pytest.mark.slow
def test_the_gradient_in_a_jumps_size():
    model = av.SDE({"x": 0}, 0.5, jumps=[av.Jump(1, {"x": "normal(h, 0.5)"})], params={"h": 0.3})

    def exact(h, ks=np.arange(30)):  # noqa: B008
        return stats.poisson.pmf(ks, 1) @ stats.norm.cdf(0.2, ks * h, 0.5 * np.sqrt(1 + ks))

    found = jax.grad(lambda h: av.solve(model.with_params(h=h), av.point(0), [1]).cdf(0.2)[0])(0.3)
    assert_allclose(found, difference(exact, 0.3), rtol=1e-3)


@pytest.mark.slow
def test_the_gradient_of_a_passage_of_counts():
    model = av.reactions({"n ->": "k*n"}, params={"k": 1.0}, absorb={"n": "low"})
    found = jax.grad(lambda k: av.first_passage(model.with_params(k=k), av.point(3)).mean())(1.0)
    assert_allclose(found, -11 / 6, rtol=1e-3)


@pytest.mark.slow
def test_a_fixed_size_switches_to_gaussians_alike_on_both_libraries():
    def moments(k):
        found = av.solve(POISSON.with_params(k=k), av.point(0), TS, components=(60,))
        return found.mean[:, 0], found.cov[:, 0, 0], found.pdf(6), found.ok

    compiled = jax.jit(moments)
    for k in 10.0, 1e4:
        (mean, variance, *_, ok), traced = moments(k), compiled(k)
        assert ok and traced[3]
        assert_allclose([mean, variance], [-k * np.expm1(-TS)] * 2, rtol=1e-3)
        assert_allclose(traced[:2], [mean, variance], rtol=1e-6)
    assert not compiled(-1.0)[3]


def test_too_small_a_window_is_flagged():
    with pytest.warns(av.AccuracyWarning, match="too coarse"):
        assert not av.solve(POISSON, av.point(0), TS, components=(8,)).ok


def test_snapshots_of_counts():
    found = av.loglik_snapshots(POISSON, av.point(0), TS, SAMPLES)
    assert_allclose(found, poisson_loglik(10), atol=1e-2)
    with pytest.raises(ValueError, match=r"row 1 of samples\[0\] has n = 2.5"):
        av.loglik_snapshots(POISSON, av.point(0), [1], [[1, 2.5]])
    with pytest.warns(av.AccuracyWarning, match="too far out"):
        av.loglik_snapshots(POISSON, av.point(0), [1], [[6, 500]])


def test_snapshots_of_species_with_a_conserved_total():
    given = av.reactions({"A -> B": "A", "B -> A": "B"}), av.point([5, 0]), [20]
    both = av.loglik_snapshots(*given, [[[2, 3], [4, 1]]])
    one = av.loglik_snapshots(*given, [[3, 1]], observe={"B": 0})
    assert_allclose([both, one], stats.binom.logpmf([2, 4], 5, 0.5).sum(), atol=1e-4)


def test_snapshots_with_an_error_and_a_hidden_gene():
    model, ys = av.reactions(TELEGRAPH), np.array([-0.7, 3.2, 18.0])
    gene = [(lambda g, m: 0.5 * (1 - g), [1, 0]), (lambda g, m: 0.8 * g, [-1, 0])]
    master = Master((2, 90), [*gene, (lambda g, m: 30 * g, [0, 1]), (lambda g, m: m, [0, -1])])
    exact = np.log(stats.norm.pdf(ys[:, None], master.states[1], 2) @ master.at([0, 0], 3)).sum()
    found = av.loglik_snapshots(model, av.point([0, 0]), [3], [ys], observe={"m": 2})
    assert_allclose(found, exact, atol=1e-3)


@pytest.mark.slow
def test_snapshots_have_a_gradient_and_can_be_fitted():
    found = jax.grad(
        lambda k: av.loglik_snapshots(POISSON.with_params(k=k), av.point(0), TS, SAMPLES)
    )
    assert_allclose(found(9.0), difference(poisson_loglik, 9), rtol=1e-3)
    fit = av.fit_snapshots(
        POISSON.with_params(k=4), av.point(0), TS, SAMPLES, free=["k"], positive=["k"]
    )
    assert fit.ok and fit.params["k"] == pytest.approx(
        np.sum(SAMPLES) / (-200 * np.expm1(-TS).sum()), 1e-3
    )
