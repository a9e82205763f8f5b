import io

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from PIL import Image
from scipy import stats

import avsga_jax as av
from tests.plot.exact import TS, benes, gbm, whirl


@pytest.fixture
def ax():
    return Figure().add_subplot()


def labels(ax):
    return ax.get_xlabel(), ax.get_ylabel()


def test_a_density_and_its_components(ax):
    assert av.plot.density(benes(), ax=ax, color="red") is ax
    whole, right, left = ax.lines
    x = whole.get_xdata()
    assert_allclose(right.get_ydata(), stats.norm(3, 3**0.5).pdf(x) / 2)
    assert_allclose(left.get_ydata(), stats.norm(-3, 3**0.5).pdf(x) / 2)
    assert np.trapezoid(whole.get_ydata(), x) == pytest.approx(1, abs=1e-3)
    assert (labels(ax), whole.get_color()) == (("x", "P(x)"), "red")


def test_a_bounded_variable_with_a_heavy_tail(ax):
    av.plot.density(gbm(), ax=ax)
    x, law = ax.lines[0].get_xdata(), stats.lognorm(0.75**0.5, scale=np.exp(-0.075))
    assert_allclose(ax.lines[0].get_ydata(), law.pdf(x))
    assert_allclose(ax.lines[1].get_ydata(), law.pdf(x) / 2)
    assert x[0] == 0 and law.ppf(0.98) < x[-1] < law.ppf(0.999)


def test_a_narrow_peak_and_a_light_far_one_are_both_seen(ax):
    av.plot.density(av.Mixture([0.98, 0.02], [0.0, 100.0], [1e-4, 1e-4]), ax=ax)
    x, y = ax.lines[0].get_data()
    assert y.max() == pytest.approx(0.98 * stats.norm(0, 0.01).pdf(0), rel=1e-3)
    assert y[x > 50].max() == pytest.approx(0.02 * stats.norm(0, 0.01).pdf(0), rel=0.05)


def test_a_name_is_never_read_as_mathematics(ax):
    name = r"$\nonsense{$"
    av.plot.density(benes(name), ax=ax)
    av.plot.surface(benes(name), ax=ax.figure.add_subplot())
    av.plot.surface(benes(name), ax=ax.figure.add_subplot(projection="3d"))
    ax.figure.savefig(io.BytesIO())
    assert ax.get_xlabel() == name


def test_the_surface_from_above(ax):
    assert labels(av.plot.surface(benes(), ax=ax)) == ("t", "x")
    (image,) = ax.collections
    edges = image.get_coordinates()[:, 0, 1]
    x = np.asarray(edges[1:] + edges[:-1])[:, None] / 2
    exact = (stats.norm(TS, TS**0.5).pdf(x) + stats.norm(-TS, TS**0.5).pdf(x)) / 2
    assert_allclose(image.get_array(), exact, atol=1e-3)


def test_without_axes_there_is_a_new_figure():
    pyplot.switch_backend("agg")
    ax = av.plot.surface(benes())
    assert (ax.name, ax.get_zlabel(), pyplot.gcf()) == ("3d", "P(x, t)", ax.figure)
    pyplot.close(ax.figure)


def test_contours_enclose_the_stated_probabilities(ax):
    assert labels(av.plot.contours(whirl(), "v", "u", ax=ax)) == ("v", "u")
    for path, mass in zip(ax.collections[1].get_paths(), [0.99, 0.9, 0.5], strict=True):
        radii = np.hypot(*(path.vertices / [100, 1]).T)
        assert_allclose(stats.rayleigh.cdf(radii), mass, atol=0.005)


def test_marginals_fill_the_axes(ax):
    assert av.plot.marginals(whirl(), ax=ax) is ax
    u, pair, v = ax.child_axes
    assert (u.get_xlabel(), labels(pair), v.get_xlabel()) == ("u", ("u", "v"), "v")
    assert_allclose(v.lines[0].get_ydata(), stats.norm(0, 100).pdf(v.lines[0].get_xdata()))


def test_the_current_in_one_variable(ax):
    x, flow = av.plot.current(benes(), ax=ax).lines[-1].get_data()
    # J = −∂ₜ of the distribution function
    cdf = [sum(stats.norm(s * t, t**0.5).cdf(x) for s in (1, -1)) / 2 for t in (2.999, 3.001)]
    assert_allclose(flow, (cdf[0] - cdf[1]) / 0.002, atol=1e-7)


def test_the_current_in_two_variables(ax):
    arrows = av.plot.current(whirl(), ax=ax).collections[-1]
    pdf = stats.norm.pdf(arrows.X) * stats.norm(0, 100).pdf(arrows.Y)
    assert_allclose([arrows.U, arrows.V], [-arrows.Y / 100 * pdf, 100 * arrows.X * pdf], atol=1e-12)


def test_against_monte_carlo_at_the_same_time(ax):
    model = av.SDE({"x": "tanh(x)"}, {"x": 1})
    paths = av.simulate(model, av.point(0), TS[:3], key=jax.random.key(0), paths=4000, dt=0.01)
    av.plot.compare(benes()[2], paths, ax=ax)
    x, heights = ax.containers[0].lines[0].get_data()
    exact = (stats.norm(1).pdf(x.astype(float)) + stats.norm(-1).pdf(x.astype(float))) / 2
    assert_allclose(heights.astype(float), exact, atol=0.045)
    assert ax.get_title() == "t = 1"
    with pytest.raises(ValueError, match="nearest time of the simulation is 1"):
        av.plot.compare(benes(), paths, ax=ax)


@pytest.mark.parametrize("solution", [benes, whirl])
def test_an_animation_has_a_frame_for_each_time(solution, tmp_path):
    ax = Figure(figsize=(2, 2), dpi=50).add_subplot()
    av.plot.animation(solution(), ax=ax).save(tmp_path / "film.gif", writer="pillow")
    with Image.open(tmp_path / "film.gif") as film:
        assert (film.n_frames, ax.get_title()) == (len(TS), "t = 3")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: av.plot.density(whirl()), "name them, as in 'u'"),
        (lambda: av.plot.density(whirl(), "U"), "did you mean 'u'"),
        (lambda: av.plot.contours(benes()), "use plot.density"),
        (lambda: av.plot.density(av.point(0)), "a point has no density"),
        (lambda: av.plot.surface(benes()[-1]), "draws a solution, not Density"),
        (lambda: av.plot.surface(benes()[:1]), "2 or more times"),
        (lambda: av.plot.density(benes(), ax=Figure()), "one matplotlib Axes"),
        (lambda: av.plot.density(jax.tree.map(lambda a: a[None], benes())), "one of its members"),
        (lambda: av.plot.density(jax.tree.map(lambda a: a * np.nan, benes()[0])), "solve failed"),
    ],
)
def test_a_mistake_is_named_and_opens_no_figure(draw, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draw()
    assert not pyplot.get_fignums()


def test_a_point_start_is_printed_and_drawn_as_a_point(tmp_path):
    solution = av.solve(av.SDE({"x": "-x"}, {"x": 1}), av.point(2.0), [0.0, 1.0])
    assert "point=[2]" in repr(solution[0]) and "sd=" in repr(solution[1])
    av.save(tmp_path / "start.npz", solution[0])
    assert "point=[2]" in repr(av.load(tmp_path / "start.npz"))
    ax = av.plot.density(solution[0], ax=Figure().add_subplot())
    assert_allclose(ax.lines[0].get_xdata(), 2)
    assert np.ptp(ax.get_xlim()) > 0.1
    figure = Figure(layout="constrained")
    far = av.solve(av.SDE({"x": "-x"}, {"x": 1}), av.point(250.0), [0.0, 1.0])
    av.plot.surface(far, ax=figure.add_subplot(projection="3d"))
    figure.savefig(tmp_path / "surface.png")  # which warns if the marker upsets the layout


def test_a_point_start_at_zero_is_there_exactly_and_in_the_middle_of_its_picture():
    model = av.SDE({"x": "1"}, {"x": 1}, domain={"x": (-1, 1)}, absorb={"x": "both"})
    start = av.solve(model, av.point(0.0), [0.0, 1.0], components=32)[0]
    assert "point=[0]" in repr(start)
    low, high = av.plot.density(start, ax=Figure().add_subplot()).get_xlim()
    assert low == -high < -0.01
