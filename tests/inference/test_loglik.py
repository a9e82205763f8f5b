import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import avsga_jax as av
from avsga_jax._inference.chain import Chain
from avsga_jax._inference.data import Series
from avsga_jax._inference.likelihood import evaluate
from avsga_jax._model.operator import Operator
from tests import series

OU = av.SDE(
    {"x": "-k*x + I"},
    {"x": "s"},
    params={"k": 1.0, "s": 0.7},
    inputs={"I": av.signals.steps([5.5, 7.0], [2.0, 0.0])},
)


def ou_loglik(ts, xs, k=1.0, s=0.7):
    before, after = ts[:-1], ts[1:]
    on, off = (jnp.exp(-k * (after - np.clip(t, before, after))) for t in (5.5, 7.0))
    decay = jnp.exp(-k * (after - before))
    mean, sd = xs[:-1] * decay + 2 * (off - on) / k, s * jnp.sqrt((1 - decay**2) / (2 * k))
    return jnp.sum(jax.scipy.stats.norm.logpdf(xs[1:], mean, sd))


RNG = np.random.default_rng(0)
TS, XS = np.sort(np.append(RNG.uniform(3, 12, 19), 7.0)), RNG.normal(size=20)


def test_a_driven_linear_model_with_uneven_gaps_and_a_missing_row():
    holed, kept = np.insert(XS, 4, np.nan), np.insert(TS, 4, TS[3:5].mean())
    assert_allclose(av.loglik(OU, kept, holed), ou_loglik(TS, XS), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("forward", [6, 0])
def test_traced_it_has_the_formulas_gradient_and_fails_to_minus_infinity(forward, monkeypatch):
    monkeypatch.setattr("avsga_jax._control.adjoint._FEW_INPUTS", forward)
    both = jax.jit(jax.value_and_grad(lambda v: av.loglik(OU.with_params(k=v[0], s=v[1]), TS, XS)))
    v = jnp.array([1.5, 0.9])
    assert_allclose(both(v)[1], jax.grad(lambda v: ou_loglik(TS, XS, *v))(v), rtol=1e-5)
    value, slope = both(v.at[0].set(np.nan))
    assert value == -np.inf and slope.tolist() == [0, 0]


@pytest.mark.slow
def test_a_sparse_series_and_one_with_wild_jumps():
    ts = np.arange(201.0)
    xs = series.cir_series(ts)
    found = av.loglik(series.cir_model(), ts, xs, components=8)
    assert abs(found - series.cir_loglik(ts, xs)) < 1e-3 * 200
    ts, xs = ts / 100, series.cir_series(ts / 100)
    xs[100:] *= 1.8  # by 13 standard deviations
    found = av.loglik(series.cir_model(), ts, xs, components=8)
    assert abs(found - series.cir_loglik(ts, xs)) < 0.03


def test_several_series_whose_densities_split():
    ts, xs = series.benes_pairs(100, 2.0)
    # With the adjoint that `fit` takes, this runs the programs of test_fit.py.
    found = av.loglik(series.benes_model(), ts, xs, adjoint=diffrax.ForwardMode())
    assert abs(found - series.benes_loglik(ts, xs)) < 1e-3 * 100


def test_snapshots_of_one_reporter_with_a_start_from_the_model():
    model = av.SDE({"x": "-x", "y": "x - y"}, {"x": 1, "y": 1}, params={"m": 2.0, "e": 0.3})
    samples = [RNG.normal(size=30), RNG.normal(size=5)]

    def start(model):  # the stationary covariance, so that only the mean moves
        return av.gaussian(jnp.array([model.params["m"], 0.0]), [[0.5, 0.25], [0.25, 0.75]])

    found = av.loglik_snapshots(model, start, [0.0, 1.0], samples, observe={"y": "e"}, components=1)
    laws = [stats.norm(mean, np.sqrt(0.75 + 0.09)) for mean in (0, 2 / np.e)]
    assert_allclose(
        found, sum(law.logpdf(x).sum() for law, x in zip(laws, samples, strict=True)), rtol=1e-5
    )


@pytest.mark.parametrize(
    "ts, xs, settings, message",
    [
        ([0, 1, 2], [1.0, -0.5, 1.0], {}, r"row 1 has x = -0\.5, which is not inside the domain"),
        ([[0, 1], [0, 1]], [[1.0, 1.0], [1.0, 0.0]], {}, "row 1 of series 1"),
        ([0, 2, 1], [1.0, 1.0, 1.0], {}, r"ts\[2\] = 1 follows 2"),
        ([0, 1], [1.0, np.nan], {}, "too few points"),
        ([0, 1], [1.0, np.inf], {}, "row 1 of xs is infinite"),
        ([0, 1], [1.0, 1.0, 1.0], {}, "2 times but xs has 3 rows"),
        ([0, 1], np.ones((2, 2)), {}, "2 column"),
        ([0, 1], [1.0, 1.0], {"observe": {"x": 0.1}}, "give `start`"),
        ([0, 1], [1.0, 1.0], {"observe": {"y": 0.1}, "start": av.point(1.0)}, "no variable 'y'"),
        ([0, 1], [1.0, 1.0], {"observe": {"x": "sigm"}, "start": av.point(1.0)}, "mean 'sigma'"),
    ],
)
def test_bad_data_are_named(ts, xs, settings, message):
    with pytest.raises(ValueError, match=message):
        av.loglik(series.cir_model(), ts, xs, **settings)


@pytest.mark.slow
def test_a_stray_row_spoils_no_other_and_is_named():
    model, ts = av.models.soft_bistable(0.5), np.arange(300) / 2
    xs = np.sin(ts)
    rest = av.loglik(model, ts[1:], xs[1:], components=8)
    xs[0] = 1000
    with pytest.warns(av.AccuracyWarning, match="row 1 is too far out in the tails"):
        total = av.loglik(model, ts, xs)
    # So far out the drift is 1 − x/2, and the transition is a Gaussian.
    miss = 2 + 998 * np.exp(-0.25) - xs[1]
    assert_allclose(total - rest, -(miss**2) / (2 * -np.expm1(-0.5)), rtol=1e-3)
    chain = Chain.of(Operator.of(model, 1), Series.of(ts, xs))
    others = evaluate(chain, model, chain.resolutions(model, 1e-3, 8, None)[0]).logs[1:].sum()
    assert_allclose(others, rest, atol=1e-3)
