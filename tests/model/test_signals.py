import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import avsga_jax as av
from avsga_jax._model.signals import recipe


def test_rossler_meets_the_reference_values():
    signal = av.signals.rossler(alpha=0.02, omega=0.5)
    expected = 0.02 * np.array([1, -0.2950048, -1.4145925, -7.061532])
    np.testing.assert_allclose(signal([0, 20, 50, 100]), expected, rtol=1e-7)


def test_rossler_and_its_slope_are_right_between_the_nodes():
    def field(t, s):
        return [-s[1] - s[2], s[0] + 0.2 * s[1], 0.2 + s[2] * (s[0] - 5.7)]

    ts, start = np.linspace(0, 60, 1999), (2, -3, 0.5)
    s = solve_ivp(field, (0, 60), start, "DOP853", ts, rtol=1e-13, atol=1e-13).y
    signal = av.signals.rossler(1, 1, start, horizon=60)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(signal)))(ts)
    np.testing.assert_allclose(value, s[0], rtol=0, atol=1e-8)
    np.testing.assert_allclose(slope, -s[1] - s[2], rtol=0, atol=1e-6)


def test_rossler_may_be_built_under_jit_from_traced_numbers():
    def value(alpha, omega):
        return av.signals.rossler(alpha, omega, horizon=11)(20.0)

    assert jax.jit(jax.grad(value))(3.0, 0.5) == pytest.approx(-0.2950048, abs=1e-7)
    assert len(jax.tree.leaves(av.signals.rossler(1, 1))) == 2


def test_sine():
    t = np.linspace(0, 3, 4)
    np.testing.assert_allclose(av.signals.sine(2, 3, 0.5)(t), 2 * np.sin(3 * t + 0.5))


def test_steps_take_the_new_value_at_the_jump():
    signal = av.signals.steps([1, 2], [5, -1])
    np.testing.assert_array_equal(
        signal([0, np.nextafter(1, 0), 1, 1.5, 2, 9]), [0, 0, 5, 5, -1, -1]
    )


@pytest.mark.parametrize("size", [2, 200])
def test_sampled_is_linear_between_samples(size):
    rng = np.random.default_rng(size)
    times, values = np.sort(rng.uniform(size=size)), rng.normal(size=size)
    t = np.linspace(times[0], times[-1], 50)
    got = jax.jit(lambda signal: signal(t))(av.signals.sampled(times, values))
    np.testing.assert_allclose(got, np.interp(t, times, values), atol=1e-12)


@pytest.mark.parametrize("t", [-0.1, 11.1])
def test_times_outside_a_table_are_an_error_or_nan(t):
    for signal in (av.signals.sampled([0, 11], [1, 2]), av.signals.rossler(1, 1, horizon=11)):
        with pytest.raises(ValueError, match=r"outside|horizon"):
            signal(t)
        assert jnp.isnan(jax.jit(lambda signal, t: signal(t))(signal, t))


def test_traced_times_out_of_order_give_nan():
    value = jax.jit(lambda times: av.signals.steps(times, [1, 2])(3.0))
    assert value(jnp.array([1.0, 2.0])) == 2
    assert jnp.isnan(value(jnp.array([2.0, 1.0])))


def test_a_recipe_builds_the_signal_again():
    signals = av.signals
    for signal in (signals.sine(1, 2), signals.steps([0], [3]), signals.rossler(1, 2, horizon=11)):
        name, keywords = recipe(signal)
        assert getattr(signals, name)(**keywords)(0.5) == signal(0.5)
    assert repr(signals.sine(1, 2)) == "sine(amplitude=1.0, omega=2.0, phase=0.0)"


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("steps", ([2, 1], [0, 0]), "increasing"),
        ("steps", ([1, 2], [0]), "shape"),
        ("sampled", ([1, 2], [0, np.nan]), "finite"),
        ("sampled", ([1], [0]), "two samples"),
        ("sine", ([1, 2], 1), "one number"),
        ("rossler", (1, 1, (1, 1)), "three numbers"),
        ("rossler", (1, 1, (1, 1, 1), 1e9), "limit"),
        ("rossler", (1, 1, (100, 100, -100)), "runs away"),
    ],
)
def test_bad_input(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(av.signals, name)(*arguments)
