"""Known densities and results are made and read on NumPy, and agree with the traced forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import avsga_jax as av
from avsga_jax._density import moments, pointwise
from avsga_jax._density.gaussians import Gaussians
from avsga_jax._density.hazards import Hazards
from avsga_jax._density.lattice import Lattice, distances
from avsga_jax._density.placing import check_start
from avsga_jax._ground.backend import to_host
from avsga_jax._model.coordinates import Circles, Coordinates, Frame
from avsga_jax._model.operator import Operator

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LINE, HALF, UNIT = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)
TS = np.arange(1.0, 6.0)
X = np.array([-np.inf, -1e200, -0.5, 0.0, 0.3, 0.8, 1.0, 40.0, np.inf, np.nan])
SETTINGS = ("tol", 1e-3), ("components", (9, 8))


def gaussians():
    rng = np.random.default_rng(0)
    factors = np.tril(rng.uniform(0.2, 0.6, (5, 3, 2, 2)))
    return Gaussians(np.log(rng.dirichlet(np.ones(3), 5)), rng.normal(size=(5, 3, 2)), factors)


def lattice(circle=None):
    """Its box moves once."""
    table = np.random.default_rng(0).dirichlet(np.ones(13 * 11), 5).reshape(5, 13, 11)
    moved = 0.1 * (TS[:, None] > 2)
    centres = np.linspace(-1.8, 1.8, 13) + moved, np.linspace(-1, 1, 11) - moved
    widths = np.full((5, 13), 0.3), np.full((5, 11), 0.2)
    limits = np.broadcast_to([[-1e300, 1e300], [-1.5, 1.5]], (5, 2, 2))
    return Lattice(table, centres, widths, limits, (9, 8), Circles((circle, None)))


def solution(mixture, *bounds, frame=None):
    where = Coordinates(bounds), ("x", "y"), None
    more = {"frame": frame, "moment_error": np.zeros((5, 2, 2))}
    return av.Solution(TS, mixture, *where, "frozen", TS, 1e-4 * TS, True, SETTINGS, **more)


def failed(mixture):
    last = TS[-1] == TS
    return jax.tree.map(lambda leaf: np.where(last, np.nan, leaf.T).T, mixture)


KINDS = {
    "gaussians": lambda: solution(gaussians(), LINE, LINE),
    "bounded gaussians": lambda: solution(gaussians(), HALF, UNIT),
    "failed gaussians": lambda: solution(failed(gaussians()), UNIT, (-np.inf, 1.0)),
    "lattice": lambda: solution(lattice(), LINE, LINE),
    "bounded lattice": lambda: solution(lattice(), HALF, UNIT),
    "failed lattice": lambda: solution(failed(lattice()), HALF, UNIT),
    "periodic lattice": lambda: solution(lattice((-2.0, 2.0)), LINE, UNIT),
    "framed lattice": lambda: solution(
        lattice(),
        LINE,
        UNIT,
        frame=Frame(np.outer(TS // 4, [0, -0.2]), 1 + np.outer(TS // 4, [0, 1])),
    ),
}


def read(result):
    pairs = np.stack(np.meshgrid(X, X), axis=-1)
    found = [result.mean, result.cov, result.weights, result.pdf(pairs), result.logpdf([0.3, 0.4])]
    for one in result.marginal("x"), result.marginal("y"):
        found += [one.pdf(X), one.cdf(X), one.quantile([0, 1e-3, 0.5, 0.9, 1])]
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_reading_a_solution_compiles_nothing(kind, compilations, tmp_path):
    jax.clear_caches()
    whole = KINDS[kind]()
    av.save(tmp_path / "a.npz", whole)
    loaded = av.load(tmp_path / "a.npz")
    sweep = jax.tree.map(lambda leaf: jax.device_put(np.stack([leaf, leaf])), whole)
    results = whole, whole[0], whole[-1], whole[1:], loaded, sweep, sweep[1]
    found = [*map(read, results), whole.survival, whole[:0].pdf([0, 0]), whole.pdf(np.ones((0, 2)))]
    if kind in ("gaussians", "lattice"):
        found += [whole.means, whole.covs]
    for result in results:
        assert repr(result) in result._repr_html_().replace("&lt;", "<").replace("&gt;", ">")
    assert len(whole.to_pandas()) == 5 and len(sweep.to_pandas()) == 10
    assert compilations == []
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((results, found)))
    assert loaded._settings == SETTINGS
    assert loaded.components == whole.components == ((9, 8) if "lattice" in kind else 3)


@pytest.mark.parametrize("kind", KINDS)
def test_known_and_traced_readings_agree(kind):
    whole = KINDS[kind]()
    for known, traced in zip(read(whole), jax.jit(read)(whole), strict=True):
        assert_allclose(known, traced, rtol=1e-9, atol=1e-14)


def test_a_known_density_is_read_at_traced_points_and_inside_jit():
    for kind in "bounded gaussians", "framed lattice":
        one = KINDS[kind]()[1].marginal("y")
        assert_allclose(jax.grad(one.cdf)(0.4), one.pdf(0.4))
        assert_allclose(jax.jit(lambda a, one=one: a * one.mean)(2.0), 2 * one.mean)


@pytest.mark.parametrize("kind", ["bounded gaussians", "framed lattice", "periodic lattice"])
def test_expect_compiles_only_its_function_and_may_close_over_tracers(kind, compilations):
    whole = KINDS[kind]()
    one = whole.marginal("y")
    assert_allclose(one.expect(lambda x: {"x": x})["x"], one.mean, rtol=1e-3)
    assert_allclose(whole[3].expect(lambda x: x), whole[3].mean, rtol=2e-2, atol=2e-3)
    assert len(compilations) <= 12
    for each in one, one[3]:
        slope = jax.jacfwd(lambda a, each=each: each.expect(lambda x: a * x))(2.0)
        assert_allclose(slope, each.expect(lambda x: x), rtol=1e-9)


def test_many_points_are_read_in_pieces_and_very_many_by_one_program(compilations):
    density = av.Mixture([1, 3], [0.0, 2.0], [1.0, 4.0])
    for count, programs in (300_001, 0), (6_000_000, 1):
        x = np.linspace(-5, 5, count)
        exact = stats.norm.pdf(x[::997, None], [0, 2], [1, 2]) @ [0.25, 0.75]
        assert_allclose(np.asarray(density.pdf(x))[::997], exact)
        assert len(compilations) == programs


def test_making_and_checking_starts_compiles_nothing(compilations):
    operator = Operator.of(av.SDE({"x": "1 - x", "y": "-y"}, {"x": 1}, domain={"x": HALF}), 2)
    operator = to_host(operator)
    jax.clear_caches()
    compilations.clear()
    starts = (
        av.gaussian([5, 0], [[1, 0.5], [0.5, 1]]),
        av.Mixture([1, 2], [[5, 0], [6, 1]], [0.5, 1]),
        KINDS["bounded lattice"]()[1],
        solution(lattice(), HALF, LINE, frame=Frame(np.zeros((5, 2)), np.full((5, 2), 2.0)))[1],
    )
    for start in starts:
        checked = check_start(start, operator)
        assert all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(checked._gaussians))
        assert_allclose(checked.mean, start.mean)
    assert compilations == []


def test_a_passage_compiles_nothing_and_has_the_law_of_its_hazards(compilations, tmp_path):
    jax.clear_caches()
    hazards = Hazards(np.linspace(0, 16, 65), np.broadcast_to([0.5, 1.5], (64, 6, 2)))
    arrays = hazards, 1.0, 0.0, np.zeros(3), 1e-4, True
    av.save(tmp_path / "a.npz", av.Passage(*arrays, None, ("x.low", "x.high"), (45,), SETTINGS))
    one, t = av.load(tmp_path / "a.npz"), np.array([0.5, 1.5, 3.0])
    many = jax.tree.map(lambda leaf: jax.device_put(np.stack([leaf] * 3)), one)

    def figures(passage):
        curves = passage.pdf(t, "low"), passage.cdf(t), passage.survival(t)
        return *curves, passage.probability("high"), passage.mean(), passage.std("low")

    law = stats.expon(1, 0.5)
    exact = law.pdf(t) / 4, law.cdf(t), law.sf(t), 0.75, 1.5, 0.5
    found = [figures(one), figures(many)]
    assert "mean=1.5" in one._repr_html_() and "Passage" in repr(many) and one.components == (45,)
    assert compilations == []
    for each in *found, jax.jit(figures)(many):
        for value, wanted in zip(each, exact, strict=True):
            assert isinstance(value, jax.Array)
            assert_allclose(value, np.broadcast_to(wanted, value.shape), atol=1e-9)


@pytest.mark.parametrize("make", [gaussians, lattice])
def test_an_engine_gets_numpy_from_numpy_and_the_same_when_traced(make):
    coordinates, xs = Coordinates((HALF, UNIT)), [np.linspace(0, 1, 4), np.linspace(0, 1, 3)]

    def use(mixture):
        figures = moments.means_and_variances(mixture, coordinates)
        parts = mixture.rough().cov, mixture.select((1,)), mixture.shrunk(np.ones(2), 0.1)
        return *parts, figures, pointwise.pdf_on_grid(mixture, coordinates, xs)

    mixture = jax.tree.map(lambda leaf: leaf[0], make())
    known, traced = map(jax.tree.leaves, (use(mixture), jax.jit(use)(mixture)))
    for ours, theirs in zip(known, traced, strict=True):
        assert isinstance(ours, np.ndarray)
        assert_allclose(ours, theirs, rtol=1e-10)


def test_distances_between_two_shifted_gaussians():
    centres, shifts = np.linspace(-8, 8, 161), np.array([0.0, 0.5, 0.5, 1.0])
    table = np.tile(stats.norm.pdf(centres) / 10, (4, 1))
    axes = (np.tile(centres, (4, 1)),), (np.full((4, 161), 0.1),)
    ours = Lattice(table, *axes, np.zeros((4, 1, 2)))
    theirs = Gaussians(np.zeros((4, 1)), shifts[:, None, None], np.full((4, 1, 1, 1), 1.01**0.5))
    exact = 4 * stats.norm.cdf(shifts / 2 / 1.01**0.5) - 2
    assert_allclose(distances(ours, Lattice.of(theirs)), exact, rtol=1e-3, atol=1e-7)
