import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import avsga_jax as av
from avsga_jax._montecarlo import simulate as engine

KEY = jax.random.key(0)
PATHS = 20_000
TS = np.array([0.1, 1.0])
OU = av.SDE({"x": "-k*x + sin(2*t)"}, {"x": "s"}, params={"k": 1, "s": 1})
CUBIC = av.SDE({"x": "a*x^3"}, 1, params={"a": 1})
PULSE = av.SDE({"x": "I"}, {}, inputs={"I": av.signals.steps([0.3, 0.3004], [2500, 0])})


def run(model, start, ts=TS, **keywords):
    return av.simulate(model, start, ts, **{"key": KEY, "paths": PATHS, **keywords})


def follows(samples, distribution):
    return stats.kstest(np.ravel(samples), distribution.cdf).pvalue > 1e-3


def ou(t):
    mean = 1.4 * np.exp(-t) + (np.sin(2 * t) - 2 * np.cos(2 * t)) / 5
    return stats.norm(mean, np.sqrt(0.5 - 0.4 * np.exp(-2 * t)))


def test_a_driven_linear_model_and_its_statistics():
    result = run(OU, av.gaussian(1, 0.1))
    assert result.ok
    assert result.samples.shape == (2, PATHS, 1)
    assert all(follows(x, ou(t)) for t, x in zip(TS, result.samples, strict=True))
    samples = np.asarray(result.samples)
    np.testing.assert_allclose(result.mean, samples.mean(axis=1))
    np.testing.assert_allclose(result.cov[:, 0], samples.var(axis=1, ddof=1))
    np.testing.assert_allclose(result.mean_stderr, stats.sem(samples, axis=1))


@pytest.mark.parametrize(("calculus", "rate"), [("ito", -0.025), ("stratonovich", 0.1)])
def test_geometric_brownian_motion(calculus, rate):
    model = av.SDE({"x": "0.1*x"}, {"x": "0.5*x"}, calculus=calculus, domain={"x": (0, None)})
    assert follows(np.log(run(model, av.point(1)).samples[-1]), stats.norm(rate, 0.5))


def test_shared_noise():
    model = av.SDE(
        {"x": "-x", "y": "1 - y - x^2"}, {"x": [1, 0], "y": ["2*x", 0.5]}, calculus="ito"
    )
    x, y = run(model, av.point([1, 1])).samples[-1].T
    variance = (1 - np.exp(-2)) / 2
    assert follows(x, stats.norm(np.exp(-1), variance**0.5))
    assert follows(y - x**2, stats.norm(0, variance**0.5 / 2))


def test_paths_reflect_at_every_kind_of_end():
    domain = {"x": (1, None), "y": (None, -1), "z": (0, 0.5)}
    model = av.SDE(dict.fromkeys(domain, 0), 1, domain=domain)
    x, y, z = run(model, av.point([1.2, -1.2, 0.1]), dt=0.01).samples[-1].T
    assert follows(x, stats.foldnorm(0.2, loc=1))
    assert follows(-y, stats.foldnorm(0.2, loc=1))
    assert follows(z, stats.uniform(0, 0.5))
    assert abs(np.corrcoef(x, y)[0, 1]) < 4 / PATHS**0.5


def test_correlated_noise_reflects_without_a_flow_along_the_wall():
    """With f = −Dx/κ the stationary density is N(0, κI), cut off at the wall."""
    drift = {"x": "-4*(x + 0.6*y)", "y": "-4*(0.6*x + y)"}
    model = av.SDE(drift, {"x": [2, 0], "y": [1.2, 1.6]}, domain={"x": (0, None)})
    x, y = run(model, av.point([0.5, 0]), [0.1, 3], dt=2e-3).samples[-1].T
    assert follows(x, stats.halfnorm(scale=0.5**0.5))
    assert follows(y, stats.norm(scale=0.5**0.5))


def test_a_root_at_a_reachable_end_gives_no_nan():
    model = av.SDE({"x": "0.3 - x"}, {"x": "sqrt(x)"}, calculus="ito", domain={"x": (0, None)})
    result = run(model, av.point(0.3), dtype="float32")
    assert result.ok
    assert result.samples.min() > 0
    assert abs(result.mean[-1] - 0.3) < 4 * result.mean_stderr[-1]


@pytest.mark.parametrize("dt", [0.07, 0.1, 5.0])
def test_steps_land_on_the_asked_times_and_on_jumps(dt):
    result = run(PULSE, av.point(0), [0, 0.3, 0.3001, 1], paths=2, dt=dt)
    np.testing.assert_allclose(result.mean[:, 0], [0, 0, 0.25, 1], atol=1e-11)


def test_no_step_is_longer_than_dt_or_needlessly_short():
    model = av.SDE({"x": "-x"}, {})
    result = run(model, av.point(1), [1.3, 1.55], t0=1, dt=0.1, paths=2)
    np.testing.assert_allclose(result.mean[:, 0], [0.9**3, 0.9**3 * (1 - 0.25 / 3) ** 3])


def test_float32_keeps_time_and_small_moves():
    model = av.SDE({"x": "0.01", "y": "cos(t)"}, {})
    result = run(model, av.point([3000, 0]), [1e6 + 10], t0=1e6, paths=2, dtype=jnp.float32)
    assert result.samples.dtype == np.float32
    np.testing.assert_allclose(result.mean[0], [3000.1, np.sin(1e6 + 10) - np.sin(1e6)], atol=1e-3)


def test_float64_may_be_off():
    with jax.enable_x64(False):
        result = run(OU, av.gaussian(1, 0.1))
        assert result.samples.dtype == np.float32
        assert follows(result.samples[-1], ou(1.0))
        with pytest.raises(ValueError, match="jax_enable_x64"):
            run(OU, av.point(1), dtype="float64")
        with pytest.raises(ValueError, match="too coarse"):
            run(OU, av.point(1), [1e7 + 1], t0=1e7)


def test_paths_that_blow_up_are_reported_and_not_averaged():
    with pytest.warns(av.AccuracyWarning, match=r"of 20,000 paths blew up.*t = 1"):
        result = run(CUBIC, av.point(0))
    assert not result.ok
    assert result.lost[0] == 0 < result.lost[1] == np.isnan(result.samples[1]).sum() < PATHS
    assert np.isfinite(result.mean[0]) and np.isnan(result.mean[1])


def test_an_unstable_step_is_reported_before_it_overflows():
    with pytest.warns(av.AccuracyWarning, match="too long"):
        result = run(OU.with_params(k=2100), av.gaussian(1, 0.1))
    assert np.isfinite(result.samples).all()
    assert not result.ok


def test_the_key_decides_the_paths_however_the_work_is_cut(monkeypatch, capsys):
    whole = run(OU, av.gaussian(1, 0.1))
    assert not np.allclose(run(OU, av.gaussian(1, 0.1), key=jax.random.PRNGKey(1)).mean, whole.mean)
    monkeypatch.setattr(engine, "_WORK_PER_CALL", (7 * PATHS, 7 * PATHS))
    np.testing.assert_array_equal(
        run(OU, av.gaussian(1, 0.1), progress=True).samples, whole.samples
    )
    assert "simulate" in capsys.readouterr().err


def test_new_values_compile_nothing():
    run(OU, av.gaussian(1, 0.1))
    with jax.no_tracing():
        assert run(OU.with_params(k=2), av.gaussian(0, 0.3), 2 * TS, dt=0.01).ok


def test_traced_calls_give_the_same_paths_or_flag_bad_values():
    traced = jax.jit(lambda s, ts, dt: run(OU.with_params(s=s), av.gaussian(1, 0.1), ts, dt=dt))
    plain = run(OU, av.gaussian(1, 0.1))
    np.testing.assert_allclose(traced(1.0, TS, 1e-3).samples, plain.samples, atol=1e-12)
    for arguments in [
        (np.nan, TS, 0.1),
        (1.0, TS[::-1], 0.1),
        (1.0, TS, 0.0),
        (1.0, TS * np.inf, 0.1),
    ]:
        result = traced(*arguments)
        assert not result.ok
        assert np.isnan(result.mean).all()


def test_vmap_and_forward_derivatives():
    def mean(k):
        return run(OU.with_params(k=k, s=0), av.point(1), [0.1], dt=0.1, paths=2).mean[0, 0]

    value, slope = jax.jit(jax.vmap(lambda k: jax.jvp(mean, (k,), (1.0,))))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose([value, slope], [[0.9, 0.8], [-0.1, -0.1]])


def test_a_drifts_products_keep_all_of_float32():
    model = av.SDE(lambda t, x, p: -jnp.ones((2, 2), x.dtype) @ x, lambda t, x, p: 1.0)
    function = jax.jit(lambda key: run(model, av.point([0, 0]), key=key, dtype="float32").samples)
    products = re.findall(r".*dot_general.*xf32>.*", function.lower(KEY).as_text())
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"key": 0}, "jax.random.key"),
        ({"paths": 0}, "at least 1"),
        ({"paths": 10**13}, "GiB"),
        ({"dt": 0}, "positive"),
        ({"dt": 1e-15}, "limit"),
        ({"dtype": "int32"}, "float32 or float64"),
        ({"t0": 0.5}, "before"),
        ({"ts": [1, 0.5]}, "increasing"),
        ({"model": "x"}, "SDE"),
        ({"model": av.models.gene(1, av.signals.sampled([0, 0.5], [0, 1]))}, "outside"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**{"model": OU, "start": av.point(1), **keywords})
