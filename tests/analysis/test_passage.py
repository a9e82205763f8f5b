"""First passage, against formulas, quadrature and Monte Carlo."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

import avsga_jax as av
from tests import walls


@pytest.mark.parametrize("tol, x", [(1e-3, 0.2), (1e-6, 0.2), (1e-3, 0.99)])
def test_wiener_has_its_density_at_both_ends(tol, x):
    passage = av.first_passage(walls.wiener(), av.point(x), tol=tol)
    t = np.geomspace(1e-7, 30, 20_000)
    found = np.stack([passage.pdf(t, end) for end in passage.ends], axis=1)
    assert passage.ok and passage.ends == ("x.low", "x.high")
    assert (
        np.trapezoid(np.abs(found - walls.wiener_pdf(t, x=x)).sum(axis=1), t) < passage.error < tol
    )
    figures = passage.probability("high"), passage.mean()
    assert_allclose(figures, walls.wiener_formulas(1, 1, x), rtol=tol)


def test_its_parts_agree_and_count_on_the_models_clock():
    passage, t = av.first_passage(walls.wiener(), av.point(0.2), t0=5), np.linspace(5, 25, 40_001)
    low = np.asarray(passage.pdf(t, "x.low"))
    mean = np.trapezoid(t * low, t) / passage.probability("low")
    assert_allclose(passage.cdf(t[1000], "low"), np.trapezoid(low[:1001], t[:1001]), rtol=1e-5)
    assert_allclose(passage.cdf(t) + passage.survival(t), 1, atol=1e-9)
    assert_allclose([passage.mean("low"), passage.mean()], [mean, 5.6524937], rtol=1e-5)
    variance = np.trapezoid((t - mean) ** 2 * low, t) / passage.probability("low")
    assert_allclose(passage.std("low") ** 2, variance, rtol=1e-4)
    assert_allclose(passage.survival([-np.inf, 4, np.inf]), [1, 1, 0], atol=1e-12)
    assert passage.pdf([4, 5, np.inf]).tolist() == [0, 0, 0] and np.isnan(passage.pdf(np.nan))
    assert "x.high" in repr(passage) and "any" in passage._repr_html_()
    with pytest.raises(ValueError, match="no absorbing end 'hihg'; did you mean 'high'"):
        passage.mean("hihg")


@pytest.mark.slow
def test_derivatives_in_the_drift_a_wall_and_the_start():
    size = av.first_passage(walls.wiener(), av.point(0.2)).components

    def figures(v):
        passage = av.first_passage(walls.wiener(v[0], v[1]), av.point(v[2]), components=size)
        return jnp.array([passage.probability("high"), passage.mean()]), passage.ok

    v, slopes = jnp.array([1.0, 1.0, 0.2]), jax.jit(jax.jacrev(figures, has_aux=True))
    found, ok = slopes(v)
    assert ok and not slopes(v.at[1].set(-2.0))[1]
    assert_allclose(found, jax.jacrev(lambda v: walls.wiener_formulas(*v, jnp))(v), rtol=1e-4)


@pytest.mark.slow
def test_a_derivative_in_reverse_mode():
    size = av.first_passage(walls.wiener(), av.point(0.2)).components

    def mean(mu):
        settings = {"components": size, "adjoint": diffrax.RecursiveCheckpointAdjoint(64)}
        return av.first_passage(walls.wiener(mu), av.point(0.2), **settings).mean()

    true = jax.grad(lambda mu: walls.wiener_formulas(mu, 1.0, 0.2, jnp)[1])(1.0)
    assert_allclose(jax.grad(mean)(1.0), true, rtol=1e-4)


def test_a_histogram_allows_for_trials_that_were_censored():
    passage, rng = av.first_passage(walls.wiener(), av.point(0.2)), np.random.default_rng(0)
    ts = np.linspace(0, 10, 2001)
    times = np.interp(rng.random(50_000), passage.cdf(ts), ts)
    stops = rng.uniform(0, 2, len(times))
    ends = np.where(times < stops, "high", "none")
    ax = av.plot.passage(passage, np.minimum(times, stops), ends, ax=Figure().add_subplot())
    heights, bins, _ = ax.patches[1].get_data()
    assert_allclose(np.cumsum(heights * np.diff(bins))[:60], passage.cdf(bins[1:61]), atol=0.01)


def test_walls_that_collapse():
    passage = av.first_passage(walls.collapse(), av.point(0), until=4)
    found = passage.probability("high"), passage.mean(), *passage.survival([0.5, 1])
    assert passage.ok
    assert_allclose(found, [0.832319, 0.679704, 0.732840, 0.121989], atol=5e-5)
    early = av.first_passage(walls.collapse(), av.point(0), until=0.5)
    assert_allclose([early.probability(), early.survival(0.5)], [0.267160, 0.732840], atol=5e-5)
    assert early.mean() < 0.5
    with pytest.warns(av.AccuracyWarning, match="no passage after until = 0.5"):
        assert early.pdf(0.6) == 0 and early.survival(9) == pytest.approx(0.732840, abs=5e-5)


def test_a_driven_neuron():
    drift, domain = {"x": "0.8 - x + 0.2*sin(2*t)"}, {"x": (None, 1)}
    model = av.SDE(drift, 0.3, domain=domain, absorb=walls.HIGH)
    survival = av.first_passage(model, av.point(0), until=10).survival([2, 5, 10])
    assert_allclose(survival, [0.654356, 0.173214, 0.024799], atol=1e-4)


@pytest.mark.parametrize(
    "D, tol, mean", [(0.05, 1e-3, 729.6707), (0.02, 1e-3, 1.232135e6), (0.01, 1e-2, 3.249575e11)]
)
def test_a_barrier_of_any_height(D, tol, mean):
    passage = av.first_passage(walls.threshold(0, 1, -1, D), av.point(-1), tol=tol)
    assert passage.ok and len(passage._hazards.edges) < 200
    assert_allclose(passage.mean(), mean, rtol=tol)
    assert_allclose(passage.survival(2 * mean), np.exp(-2), rtol=0.02)


def test_where_rounding_wins_it_is_flagged():
    with pytest.warns(av.AccuracyWarning, match="rounding decides it"):
        assert not av.first_passage(walls.threshold(0, 1, -1, 0.006), av.point(-1)).ok


@pytest.mark.parametrize("seed", range(12))
def test_random_wells_have_their_mean_times(seed):
    rng = np.random.default_rng(seed)
    x, *params = rng.uniform([-1.5, -0.3, -1, -1.5, 0.06], [0.9, 0.6, 1.2, -0.3, 0.5])
    passage = av.first_passage(walls.threshold(*params), av.point(x))
    assert passage.ok
    assert_allclose(passage.mean(), walls.threshold_mean(x, *params), rtol=1e-3)


@pytest.mark.parametrize(
    "mu, sigma, peak", [(8, 4, -30), (8, 4, -20), (8, 4, 20), (0, 3, 0), (20, 1, -20)]
)
def test_a_drift_that_runs_away_to_the_wall(mu, sigma, peak):
    passage = av.first_passage(walls.spiking(mu, sigma, peak), av.point(-65))
    assert passage.ok
    assert_allclose(passage.mean(), walls.spiking_mean(mu, sigma, peak), rtol=1e-3)


def test_a_few_paths_in_a_deep_well_decide_the_mean():
    """One in ten thousand falls back over the barrier."""
    passage = av.first_passage(walls.threshold(0, 1, -1, 0.02), av.point(0.6))
    assert_allclose(passage.mean(), walls.threshold_mean(0.6, 0, 1, -1, 0.02), rtol=1e-3)
    assert passage.mean() > 100 and passage.survival(30) < 1e-3


def test_a_passage_that_is_not_certain():
    away = av.first_passage(walls.threshold(a=-1), av.point(0))
    assert_allclose([away.probability(), away.mean(), away.std()], [np.exp(-2), 1, 1], rtol=1e-3)
    unstable = av.first_passage(walls.threshold(b=1), av.point(0))
    assert_allclose(unstable.probability(), 1 / (1 + special.erf(1)), rtol=1e-3)
    dying = av.first_passage(walls.extinction(), av.point(10))
    assert_allclose([dying.probability(), dying.survival(5)], [np.exp(-4 / 1.8), 0.9702672], 1e-3)
    never = av.first_passage(walls.threshold(a=-30), av.point(0))
    with pytest.warns(av.AccuracyWarning, match="too rare"):
        assert never.probability() < 1e-9 and np.isnan(never.mean())


def test_an_infinite_mean():
    passage, t = av.first_passage(walls.threshold(), av.point(0)), np.array([0.2, 1e2, 1e6])
    assert_allclose(passage.survival(t), special.erf((2 * t) ** -0.5), rtol=1e-3)
    with pytest.warns(av.AccuracyWarning, match="mean of this time is infinite"):
        assert passage.ok and passage.mean() == np.inf


def test_from_a_wall_that_reflects_in_any_units():
    model = av.SDE({"x": 0}, "sqrt(2e-12)", domain={"x": (0, 1e-9)}, absorb=walls.HIGH)
    assert_allclose(av.first_passage(model, av.point(0), until=1e-4).mean(), 5e-7, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model, until", [(walls.race, 3.0), (walls.coloured, 6.0)])
def test_two_variables_agree_with_paths(model, until):
    start, ts = av.point([0, 0]), np.linspace(0, until, 7)[1:]
    passage = av.first_passage(model(), start, until=until)
    paths = av.simulate(model(), start, ts, key=jax.random.key(0), paths=100_000, dt=4e-3)
    assert passage.ok and paths.ok and paths.ends == passage.ends
    assert_allclose(paths.survival, passage.survival(ts), atol=6e-3)
    assert_allclose(np.mean(paths.passage_ends == 0), passage.probability(passage.ends[0]), 0.01)


def test_the_picture_has_each_end_over_its_share_of_the_data():
    passage = av.first_passage(walls.wiener(), av.point(0.2))
    ax = av.plot.passage(
        passage, [0.3, 0.5, 0.6, 9], ["high", "x.high", "low", "none"], ax=Figure().subplots()
    )
    assert [line.get_label() for line in ax.lines] == list(passage.ends)
    stairs = [patch.get_data() for patch in ax.patches]
    assert_allclose([each.values @ np.diff(each.edges) for each in stairs], [0.25, 0.5])


def walled(size=1, noise=1, **options):
    return av.SDE(lambda t, x, p: -x, noise, names=[f"x{i}" for i in range(size)], **options)


ONE = {"domain": {"x0": (None, 1)}, "absorb": {"x0": "high"}}


@pytest.mark.parametrize(
    "model, start, options, message",
    [
        (walls.wiener(b=0.5), [0.7], {}, r"x = 0.7 is not inside the domain \(-1, 0.5\)"),
        (walls.wiener(), [1.0], {}, "not inside the domain"),
        (walls.wiener(b=-2), [0.0], {}, "walls of x have met or crossed"),
        (walls.collapse(), [0.0], {}, "depends on time, so give `until`"),
        (walls.wiener(), [0.0], {"until": -1}, "must come after the start"),
        (walled(), [0.0], {}, "no absorbing end"),
        (walled(5, **ONE), [0.0] * 5, {}, "up to 4 variables.*use av.simulate"),
        (walled(2, {"x1": 1}, **ONE), [0.0] * 2, {}, "no noise of its own.*use av.simulate"),
    ],
)
def test_bad_input_is_named(model, start, options, message):
    with pytest.raises(ValueError, match=message):
        av.first_passage(model, av.point(start), **options)
