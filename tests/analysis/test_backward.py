"""Every start at once, against formulas and against the forward equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import lognorm, norm, poisson

import avsga_jax as av
from avsga_jax._math.quadrature import integer_panels
from tests import walls
from tests.options import SPOTS, STOCK, black_scholes, call

XS = np.linspace(0.01, 3, 30)
ITO = {"calculus": "ito"}


def walled(drift, noise, low, high, absorb="both", **options):
    ends = {"domain": {"x": (low, high)}, "absorb": {"x": absorb}}
    return av.SDE({"x": drift}, {"x": noise}, **ends, **ITO, **options)


def births(rate, death="n", most=None, absorb="low"):
    jumps = [av.Jump(rate, {"n": 1}), av.Jump(death, {"n": -1})]
    ends = {"domain": {"n": (0, most)}, "absorb": {"n": absorb}}
    return av.SDE({"n": 0}, 0, integers=["n"], jumps=jumps, **ends)


def assert_near(found, exact, tol=1e-3):
    """Within `tol` of the largest value in each row."""
    largest = np.abs(exact).max(axis=-1, keepdims=True)
    assert_allclose(found / largest, exact / largest, atol=tol)


def test_a_hill():
    hill = walled("x - x^3", "sqrt(0.4)", -1, 1)
    assert_near(
        av.exit_probability(hill, [-1, -0.5, 0.2, 1], "high"), [0, 0.1582282, 0.6583244, 1], 1e-6
    )
    assert_near(av.exit_time(hill, [-1, -0.5, 0.2]), [0, 1.0896542, 1.5161229], 1e-6)


def test_maier_and_steins_model():
    model, starts = walls.maier(), [(0.1, 0.3), (-0.4, 0), (0.75, 0.6)]
    assert_near(av.exit_probability(model, starts, "high"), [0.63927, 0.06621, 0.97098], 2e-4)
    assert_near(av.exit_time(model, starts), [2.5793, 1.4066, 0.7226], 2e-4)


def test_a_call_under_sabr():
    ends = {"domain": {"F": (0, None), "a": (0, None)}, "absorb": {"F": "low"}}
    model = av.SDE({"F": 0, "a": 0}, {"F": "a*sqrt(F)", "a": "0.4*a"}, **ends, **ITO)
    assert_near(
        av.expected(model, lambda x: jnp.maximum(x[0] - 0.5, 0), [(0.5, 0.5)], [2]), [[0.1938367]]
    )


def test_a_kink_and_a_step_at_all_times():
    ts = np.array([0.05, 0.5, 5])
    _, calls, digitals = black_scholes(SPOTS, ts[:, None])
    assert_near(av.expected(STOCK, call, SPOTS, ts), calls)
    assert_near(av.expected(STOCK, lambda x: x[0] > 100, SPOTS, ts), digitals)
    assert_near(av.expected(STOCK, call, SPOTS, [0, 0.5])[0], np.maximum(SPOTS - 100, 0), 1e-15)


def test_a_payoff_that_is_rarely_reached_keeps_its_relative_accuracy():
    assert_near(av.expected(STOCK, call, [50], [1]), [[black_scholes(50, 1)[1]]])


def butterfly(x):
    return sum(w * jnp.maximum(x[0] - k, 0) for w, k in [(1, 99.99), (-2, 100), (1, 100.01)])


@pytest.mark.parametrize(
    ("fn", "area"),
    [
        (lambda x: (x[0] > 100) & (x[0] < 100.0001), 1e-4),
        (lambda x: abs(x[0] - 100) < 1e-3, 2e-3),
        (lambda x: jnp.exp(-(((x[0] - 100) / 1e-3) ** 2)), 1e-3 * np.pi**0.5),
        (butterfly, 1e-4),
    ],
)
def test_a_payoff_in_a_narrow_window(fn, area):
    density = np.exp(-0.05) * lognorm(0.2, scale=SPOTS * np.exp(0.03)).pdf(100)
    assert_near(av.expected(STOCK, fn, SPOTS, [1]), [area * density])


def test_a_narrow_window_in_two_variables():
    def window(x):
        return (abs(x - np.array([0.3, -0.5])) < 1e-4).all()

    found = av.expected(av.SDE({"x": 0, "y": 0}, 1), window, [(0, 0), (1, 0)], [1])
    assert_near(found, [4e-8 * norm.pdf([0.3, -0.7]) * norm.pdf(0.5)])


@pytest.mark.slow
def test_a_narrow_window_under_jit():
    def price(strike):
        return av.expected(STOCK, lambda x: abs(x[0] - strike) < 1e-3, [100], [1], components=60)

    exact = 2e-3 * np.exp(-0.05) * lognorm(0.2, scale=100 * np.exp(0.03)).pdf(105)
    assert_near(jax.jit(price)(105.0), [[exact]])


@pytest.mark.parametrize("mean", [1e4, 1e6])
def test_a_payoff_of_large_counts_is_read_at_whole_numbers(mean):
    model, law = av.reactions({"-> n": mean, "n ->": "n"}), poisson(mean)
    for fn, exact in [
        (lambda n: n[0] == mean, law.pmf(mean)),
        (lambda n: (n[0] >= mean) & (n[0] < mean + 3), law.pmf(mean + np.arange(3)).sum()),
        (lambda n: (n[0] - mean) ** 2, mean),
    ]:
        assert_near(av.expected(model, fn, [mean], [20]), [[exact]])


@pytest.mark.parametrize("order", [3, 5, 6])
def test_panels_of_whole_numbers_sum_polynomials_exactly(order):
    edges = np.cumsum(np.random.default_rng(order).permutation([*range(10), 50, 1000])) - 300.0
    nodes, weights = integer_panels(edges, order)
    assert (nodes == nodes.round()).all()
    for power in range(order):
        exact = (np.arange(edges[0], edges[-1]) ** power).sum()
        assert_allclose(weights @ nodes**power, exact, rtol=1e-9)


def test_the_delta_of_a_call():
    delta = jax.grad(lambda spots: av.expected(STOCK, call, spots, [1]).sum())(SPOTS)
    assert_allclose(delta, norm.cdf(black_scholes(SPOTS, 1)[0]), atol=1e-4)


@pytest.mark.slow
def test_the_vega_of_a_call():
    vega = jax.jacfwd(lambda v: av.expected(STOCK.with_params(v=v), call, SPOTS, [1])[0])(0.2)
    assert_near(vega, SPOTS * norm.pdf(black_scholes(SPOTS, 1)[0]), 1e-4)


@pytest.mark.slow
def test_the_derivatives_of_a_step_in_its_place_and_its_time():
    def price(v):
        return av.expected(STOCK, lambda x: x[0] > v[0], [100], v[1:])[0, 0]

    v = np.array([100.0, 1.0])
    sides = [[black_scholes(100, t, k)[2] for k, t in (v + h, v - h)] for h in 1e-4 * np.eye(2)]
    assert_allclose(jax.grad(price)(v), np.subtract(*np.transpose(sides)) / 2e-4, rtol=1e-3)


@pytest.mark.slow
def test_a_fixed_size_under_jit_with_a_wall_that_is_a_parameter():
    model = walled(0, 1, -1, "b", params={"b": 1.0})

    def time(b, x):
        return av.exit_time(model.with_params(b=b), x[None], components=30)[0]

    value, slopes = jax.jit(jax.value_and_grad(time, (0, 1)))(1.0, np.float64(0.2))
    assert_allclose([value, *slopes], [0.96, 1.2, -0.4], rtol=1e-5)
    with pytest.raises(ValueError, match="components"):
        jax.jit(lambda x: av.exit_time(model, x))(np.zeros(1))


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in (4, 5))]
)
def test_expected_is_a_solve_followed_by_expect(seed):
    rng, size = np.random.default_rng(seed), 1 + (seed > 3)
    a, b, c, noise = rng.uniform(0.4, 1.2, 4)
    drift = {"x": f"{a}*x - {b}*x^3 + {c}*{'sin(3*t)' if seed % 2 else 'cos(x)'}"}
    drift |= {"y": "x - y"} if size == 2 else {}
    options = [
        {},
        {"domain": {"x": (-1.5, 1.2)}, "absorb": {"x": "high"}},
        {"jumps": [av.Jump("1 + tanh(x)", {"x": "normal(0, 0.5)"})]},
        {"kill": "x^2"},
    ][seed % 4]
    model, starts = av.SDE(drift, noise, **options), rng.uniform(-1, 1, (2, size))

    def fn(x):
        return 1 + jnp.abs(x[-1] - 0.3) + jnp.sin(x[0])

    solutions = [av.solve(model, av.point(start), [0.7, 1.5], t0=0.2) for start in starts]
    forward = np.transpose([each.survival * each.expect(fn) for each in solutions])
    assert_near(av.expected(model, fn, starts, [0.7, 1.5], t0=0.2), forward, 2e-3)


@pytest.mark.parametrize(
    "model, starts, end, exact",
    [
        (walled(1, 1, 0, None, "low"), XS, None, np.exp(-2 * XS)),
        (walled(0, 1, 0, None, "low"), XS, "low", 1 + 0 * XS),
        (walled("0.05*x", "0.4*x", 0, 4, "high"), XS, None, (XS / 4) ** 0.375),
        (walled(0, 1, -3, 3, kill=0.5), XS, "kill", 1 - np.cosh(XS) / np.cosh(3)),
        (
            walled("5*x*(1 - x)", "sqrt(x*(1 - x))", 0, 1),
            XS / 3,
            "high",
            np.expm1(-XS / 0.3) / np.expm1(-10),
        ),
        (
            walled(1.5, 0, 0, None, "low", jumps=[av.Jump(1, {"x": "-exponential(1)"})]),
            XS,
            None,
            np.exp(-XS / 3) / 1.5,
        ),
        (births("1.5*n"), range(10), None, 1.5 ** -np.arange(10.0)),
        (
            births("1.1*n*(50 - n)", "n*(50 - n)", 50, "both"),
            range(51),
            "high",
            (1 - 1.1 ** -np.arange(51.0)) / (1 - 1.1**-50),
        ),
    ],
    ids=["receding", "wandering", "geometric", "killed", "fixation", "ruin", "branching", "moran"],
)
def test_chances_of_leaving(model, starts, end, exact):
    assert_allclose(av.exit_probability(model, starts, end), exact, atol=1e-3)


@pytest.mark.parametrize(
    "model, starts, exact",
    [
        (walled(-0.01, 1, 0, None, "low"), XS, 100 * XS),
        (walled(-1, 0.1, 0, None, "low"), XS, XS),
        (walled(0, 1, 0, 1, "high"), [0, 0.5], [1, 0.75]),
        (walled("-sign(x)", 1, -1, 1), [0], [np.expm1(2) / 2 - 1]),
        (walled(0, "sqrt(x*(1 - x))", 0, 1), [0.5], [2 * np.log(2)]),
        (births("0.5*n"), [1], [2 * np.log(2)]),
    ],
    ids=["weak drift", "strong drift", "reflected", "discontinuous", "neutral", "dying out"],
)
def test_mean_times(model, starts, exact):
    assert_near(av.exit_time(model, starts), exact)


def test_the_time_over_a_high_barrier_is_that_of_the_forward_passage():
    model = walled("x - x^3", 0.2, None, 1, "high")
    assert_near(av.exit_time(model, [-1]), [av.first_passage(model, av.point(-1)).mean()])


@pytest.mark.parametrize(
    "model",
    [
        walled(0, 1, 0, None, "low"),
        walled(1, 1, 0, None, "low"),
        births("1.5*n"),
        births("n*(5 - n)", "n*(5 - n)", 5),
    ],
    ids=["wandering", "receding", "growing", "trapped"],
)
def test_a_mean_time_that_does_not_exist_is_infinite(model):
    assert av.exit_time(model, [0, 1, 2]).tolist() == [0, np.inf, np.inf]


def test_a_variable_with_no_noise():
    model, starts = av.SDE({"x": "v", "v": "-x - v"}, {"v": 1}), np.array([(1, 0), (-1, 2)])
    exact = starts @ expm(2 * np.array([[0, 1], [-1, -1]]))[0]
    assert_near(av.expected(model, lambda x: x[0], starts, [2]), [exact])


def test_counts_with_different_totals_and_large_counts():
    pair, decay = av.reactions({"a -> b": "a", "b -> a": "2*b"}), np.exp(-1.5)
    exact = [20 / 3 + 10 / 3 * decay, 14 / 3 - 5 / 3 * decay]
    assert_near(av.expected(pair, lambda x: x[0], [(10, 0), (3, 4)], [0.5]), [exact])
    crowd = av.reactions({"-> n": 1e6, "n ->": "n"})
    found = av.expected(crowd, lambda x: x[0] - 1e6, [999_000, 1_002_000], [1])
    assert_near(found, [[-1000 / np.e, 2000 / np.e]])


def test_a_brief_pulse_an_angle_and_a_very_long_time():
    pulsed, area = av.SDE({"x": "100*exp(-(t - 0.5)^2/1e-6)"}, 1), 0.1 * np.pi**0.5
    assert_near(av.expected(pulsed, lambda x: x[0], XS, [0.4, 1]), [XS, XS + area])
    angle = av.SDE({"x": 1}, 1, domain={"x": (0, 2 * np.pi)}, periodic=["x"])
    assert_near(av.expected(angle, lambda x: jnp.cos(x[0]), XS, [1]), [np.cos(XS + 1) / np.e**0.5])
    assert_near(av.expected(av.SDE({"x": "-x"}, 1), lambda x: x[0] ** 2, XS, [1e6]), [0.5 + 0 * XS])


@pytest.mark.parametrize(
    "model, starts, end, message",
    [
        (walled(0, 1, -1, 1), [0, 1.5], None, "row 1 of starts has x = 1.5, which is outside"),
        (walled(0, 1, -1, 1), [np.nan], None, "row 0 of starts"),
        (walled(0, 1, -1, 1), [0], "top", "x.low.*x.high"),
        (walled(0, 1, -1, 1), [[0, 0]], None, r"must be \(P, 1\)"),
        (walled("t", 1, -1, 1), [0], None, "depends on time"),
        (walled(0, "x", 0, 2, "high"), [1, 0], None, "row 1 .* cannot start from"),
        (births("n"), [1, 2.5], None, "row 1 .* an integer"),
        (av.SDE({"x": 0}, 1), [0], None, "no absorbing end"),
    ],
)
def test_bad_input_is_named(model, starts, end, message):
    with pytest.raises(ValueError, match=message):
        av.exit_probability(model, starts, end)


@pytest.mark.parametrize(
    "use",
    [
        lambda: av.expected(STOCK, lambda x: x[1], SPOTS, [1]),
        lambda: av.solve(STOCK, av.point(100), [1]).expect(lambda x: x[-2]),
        lambda: av.solve(av.SDE(lambda t, x, p: -x * x[1], 1), av.point(1), [1]),
    ],
)
def test_an_index_past_the_state_is_refused(use):
    with pytest.raises(IndexError, match=r"The state has shape \(1,\)"):
        use()
    assert not jax.config.values["jax_check_static_indices"]


def test_an_infinite_time_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match="exit_probability"):
        av.expected(STOCK, call, SPOTS, [1, np.inf])


def test_a_payoff_must_be_one_number():
    with pytest.raises(ValueError, match=r"one number, not shape \(2,\)"):
        av.expected(walls.maier(), lambda x: x, [(0, 0)], [1])


@pytest.mark.parametrize("rate", [3, -6])
def test_a_payoff_that_grows_exponentially(rate):
    starts = np.array([-1.0, 0, 1])
    found = av.expected(av.SDE({"x": 0}, 1), lambda x: 1 + jnp.exp(rate * x[0]), starts, [0.2, 1])
    assert_near(found, 1 + np.exp(rate * starts + rate**2 * np.array([[0.2], [1]]) / 2))


def test_a_call_on_a_very_volatile_stock():
    stock, spots = av.SDE({"s": 0}, {"s": "s"}, domain={"s": (0, None)}, **ITO), SPOTS[::10]
    d = (np.log(spots / 100) + 5) / 10**0.5
    exact = spots * norm.cdf(d) - 100 * norm.cdf(d - 10**0.5)
    assert_near(av.expected(stock, call, spots, [10]), [exact])


def test_a_growing_payoff_under_correlated_noise():
    model = av.SDE({"x": 0.1, "y": "-y"}, {"x": [1, 0], "y": [0.6, 0.8]})
    found = av.expected(model, lambda x: jnp.exp(3 * x[0]) * x[1], [(0, 0.5)], [1])
    assert_near(found, [[np.exp(4.8) * (0.5 / np.e + 1.8 * (1 - 1 / np.e))]])


@pytest.mark.parametrize("size", [200, 1000])
def test_an_extinction_far_too_rare_for_ordinary_elimination(size):
    counts, waits = np.arange(1, size + 1), [0.0]
    for n in counts[::-1]:  # the mean time from n down to n − 1
        waits.append((1 + 2 * n * (size - n) / size * waits[-1]) / n)
    model = births(f"2*n*({size} - n)/{size}", most=size)
    assert_allclose(av.exit_time(model, counts), np.cumsum(waits[:0:-1]), rtol=1e-9)
    assert_allclose(av.exit_probability(model, counts), 1)


@pytest.mark.slow
def test_a_start_on_a_wall_has_the_slope_from_inside():
    slopes = jax.grad(lambda x: av.exit_time(walled(0, 1, -1, 1), x).sum())(np.array([-1, 0.5, 1]))
    assert_allclose(slopes, [2, -1, -2], atol=1e-5)


@pytest.mark.parametrize(
    "fn, error, message",
    [
        (lambda x: jnp.log(x[0]), ValueError, "fn is not finite"),
        (lambda x: max(x[0], 0), TypeError, "jnp.maximum"),
    ],
)
def test_a_payoff_that_cannot_be_used_is_named(fn, error, message):
    with pytest.raises(error, match=message):
        av.expected(av.SDE({"x": 0}, 1), fn, [1], [1])
