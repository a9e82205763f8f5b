"""Integer variables, against formulas and the master equation on a wide box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import avsga_jax as av
from tests import jumping
from tests.jumping import COUNTS, SCHLOGL, TELEGRAPH, crowd

EXCHANGE = {"A -> B": "0.1*A", "B -> A": "0.1*B"}
DIMERS = {"2 P -> D": "0.001*P*(P - 1)/2", "D -> 2 P": "0.01*D"}


def test_a_few_molecules_are_poissons():
    found = av.solve(av.reactions({"-> X": "1", "X ->": "0.1*X"}), av.point(0), [0, 1])
    assert_allclose([found.mean[1, 0], found.cov[1, 0, 0] ** 0.5], [0.951626, 0.975513], rtol=1e-5)
    ks, law = np.arange(-2, 12), stats.poisson(0.951626)
    for offset in -0.49, 0, 0.49:
        assert_allclose(found[1].pdf(ks + offset), law.pmf(ks), atol=1e-6)
    assert_allclose(found[1].cdf(ks + 0.7), law.cdf(ks), atol=1e-6)
    assert_allclose(found[1].quantile([0.1, 0.5, 0.99]), law.ppf([0.1, 0.5, 0.99]))
    assert_allclose(found[1].expect(lambda x: jnp.log(1 + x[0])), law.expect(np.log1p), rtol=1e-5)
    assert found.ok and found[0].pdf(0) == pytest.approx(1) and found[1].logpdf(-1) == -np.inf


def test_the_telegraph_gene():
    found = av.stationary(av.reactions(TELEGRAPH))
    assert_allclose([found.mean[1], found.cov[1, 1]], [11.53846, 104.1549], rtol=1e-5)
    assert_allclose(found.marginal("m").pdf([0, 10, 30]), [0.1412253, 0.0271338, 0.0116971], 1e-5)
    assert found.ok and found.components[0] == 2


@pytest.mark.parametrize("size", [4, 60])
def test_bursts_give_the_negative_binomial_law(size):
    found = av.stationary(av.reactions({f"-> geometric({size}) p": 2, "p ->": "p"}))
    ks = np.arange(40 * size)
    assert abs(found.pdf(ks) - stats.nbinom.pmf(ks, 2, 1 / (1 + size))).sum() < 1e-4


def test_schlogls_two_states():
    model = av.reactions(SCHLOGL)
    early, late = av.solve(model, av.point(250), [4, 1e6])
    assert_allclose([early.mean[0], early.cdf(249)], [309.8847, 0.5137444], rtol=1e-5)
    assert_allclose([late.mean[0], av.stationary(model).mean[0]], 454.8613, rtol=1e-5)
    assert_allclose(av.rates(model, 1), 2.549666e-5, rtol=1e-4)


def test_wells_that_never_exchange_have_their_true_weights():
    made, ks = "3000*(0.4 + 6*x^2/(x^2 + 9e7))", np.arange(30000.0)
    logs = np.cumsum(np.log(3000 * (0.4 + 6 * ks**2 / (ks**2 + 9e7)) / (ks + 1)))
    found = av.stationary(av.reactions({"-> x": made, "x ->": "x"}))
    assert_allclose(found.mean, np.average(ks + 1, weights=np.exp(logs - logs.max())), rtol=1e-5)


def test_the_exact_toggle_switch():
    found = av.stationary(model := av.reactions(COUNTS))
    assert_allclose(found.mean, 39.10549, rtol=1e-5)
    assert_allclose(found.cov[0], [481.8897, -446.0208], rtol=1e-5)
    assert_allclose(av.rates(model), [0.0277383, 0.177115, 0.338024], rtol=1e-4)


@pytest.mark.parametrize("size", [1e4, 1e8])
def test_a_crowd_is_poissons_on_a_small_lattice(size):
    found = av.solve(crowd(size), av.point(0), [1e-3, 1])
    assert found.ok and found.components[0] < 1000
    for density, mean in zip(found, -size * np.expm1(-found.ts), strict=True):
        ks = np.arange(int(max(mean - 7 * mean**0.5, 0)), mean + 7 * mean**0.5 + 9)
        assert abs(density.pdf(ks) - stats.poisson.pmf(ks, mean)).sum() < 1e-4


def test_a_wide_integer_reads_as_whole_numbers():
    found, law = av.stationary(crowd(1e6)), stats.poisson(1e6)
    assert_allclose(found.cdf([1e6 - 700.5, 1e6]), law.cdf([1e6 - 701, 1e6]), atol=1e-5)
    assert_allclose(found.quantile([0.1, 0.9]), law.ppf([0.1, 0.9]), atol=0.01)
    draws = found.sample(jax.random.key(0), 4000)
    assert not (draws % 1).any() and abs(draws.std() / 1e3 - 1) < 0.05
    assert_allclose(av.rates(crowd(1e6)), [1, 2, 3], rtol=1e-3)


def test_a_conserved_total_needs_one_site():
    found = av.solve(av.reactions(EXCHANGE), av.point([100, 100]), [1, 10])
    spread = -50 * np.expm1(-0.4 * found.ts)
    assert_allclose(found.cov, np.multiply.outer(spread, [[1, -1], [-1, 1]]), rtol=1e-5)
    assert found.components[1] == 1 and not found.pdf([100, 101]).any()
    assert_allclose(found.marginal("B").pdf(93), found.pdf([107, 93]))
    assert_allclose(found.marginal("B", "A").pdf([93, 107]), found.pdf([107, 93]))
    assert (found[-1].sample(jax.random.key(0), 50).sum(axis=1) == 200).all()


def test_steps_of_two_skip_the_values_between():
    found = av.stationary(av.reactions(DIMERS), av.point([101, 0])).marginal("P")
    ks = np.arange(102)
    pdf = np.asarray(found.pdf(ks))
    assert not pdf[::2].any() and pdf.sum() == pytest.approx(1)
    assert_allclose(found.cdf(ks), pdf.cumsum(), atol=1e-12)
    assert found.quantile(0.5) == ks[pdf.cumsum() > 0.5][0]


def test_a_sum_of_two_wide_integers_has_its_marginal():
    model = av.reactions({"A -> B": "A", "B -> C": "B", "C -> A": "C"})
    found, ks = av.stationary(model, av.point([30000, 0, 0])), np.arange(9000, 11000)
    assert found.ok and max(found.components) < 200
    assert abs(found.marginal("C").pdf(ks) - stats.binom.pmf(ks, 30000, 1 / 3)).sum() < 1e-3


def test_six_variables_are_no_limit():
    ring = {f"g{k} -> g{(k + 1) % 5}": f"g{k}" for k in range(5)}
    found = av.stationary(
        av.reactions(ring | {"-> m": "20*g0", "m ->": "m"}), av.point([1] + [0] * 5)
    )
    assert_allclose(found.mean, [0.2] * 5 + [4], rtol=1e-5)


def test_a_gaussian_start_is_rounded_and_a_result_goes_on():
    model = av.reactions({"-> n": 5, "n ->": "n"})
    first, ks = av.solve(model, av.gaussian(20.3, 0.3), [0, 1]), np.arange(15, 26)
    assert_allclose(
        first[0].pdf(ks), np.diff(stats.norm.cdf(np.arange(14.5, 26), 20.3, 0.3**0.5)), atol=1e-9
    )
    assert_allclose(
        av.solve(model, first[1], [2]).mean, 5 + (first.mean[:1] - 5) / np.e**2, rtol=1e-5
    )


def test_a_result_with_a_conserved_total_starts_another_model():
    first = av.solve(av.reactions(EXCHANGE), av.point([10, 0]), [5])[0]
    found = av.solve(av.reactions({"A -> B": "A", "B ->": 0}), first, [6])
    assert_allclose(found.mean[0, 0], first.mean[0] / np.e, rtol=1e-4)


def test_a_pulse_in_a_rate_is_not_stepped_over():
    model = av.reactions({"-> m": "100*exp(-((t - 3)/0.01)^2)", "m ->": "0.1*m", "-> p": "m"})
    assert_allclose(av.solve(model, av.point([0, 0]), [5]).mean[0, 0], np.pi**0.5 / np.e**0.2, 1e-4)


def test_a_reaction_that_lacks_its_reactants_does_not_fire():
    queue = av.stationary(av.reactions({"-> q": 0.9, "q ->": 1}))
    assert_allclose(queue.pdf(np.arange(50)), 0.1 * 0.9 ** np.arange(50), rtol=1e-5)
    pairs = av.solve(av.reactions({"2 n ->": 1}), av.point(5), [100])
    assert pairs.pdf(1)[0] == pytest.approx(1)


def test_passages_of_counts():
    dying = av.first_passage(av.reactions({"n ->": "n"}, absorb={"n": "low"}), av.point(3))
    assert_allclose(dying.cdf([0.5, 2.0]), (1 - np.exp([-0.5, -2])) ** 3, atol=1e-5)
    options = {"params": {"top": 10}, "domain": {"n": (0, "top")}, "absorb": {"n": "high"}}
    filling = av.first_passage(av.reactions({"-> 3 n": 2}, **options), av.point(0))
    assert_allclose([filling.mean(), filling.std()], [2, 1], rtol=1e-4)


def test_an_epidemic_ends_by_the_species_that_a_total_would_remove():
    model = av.reactions({"S + I -> 2 I": "0.015*S*I", "I -> S": "I"}, absorb={"I": "low"})
    master = jumping.Master((101,), [(lambda n: 0.015 * n * (100 - n), [1]), (lambda n: n, [-1])])
    start = av.point([90, 10])
    assert_allclose(
        av.first_passage(model, start).mean(), master.mean_time([10], np.arange(101) > 0), 1e-4
    )
    slowest = np.sort(-np.linalg.eigvals(master.matrix.toarray()).real)[1:3]
    assert_allclose(av.rates(model, 2, start=start), slowest, rtol=1e-4)


def test_a_switchs_correlation_and_spectrum():
    model, start = av.reactions({"off -> on": "0.5*off", "on -> off": "0.8*on"}), av.point([1, 0])
    variance, points = 0.4 / 1.3**2, np.array([0, 1.0, 3])
    assert_allclose(
        av.correlation(model, points, start=start)[:, 0, 1], -variance * np.exp(-1.3 * points)
    )
    assert_allclose(
        av.spectrum(model, points, start=start)[:, 1], 2.6 * variance / (1.69 + points**2)
    )
    with pytest.raises(ValueError, match="only 1 rate"):
        av.rates(model, start=start)


def test_sweeps_hold_narrow_and_wide_members_together():
    model, ks = av.reactions({"-> n": "k", "n ->": "n"}, params={"k": 1}), np.array([1, 30, 1e4])
    found = av.sweep_stationary(model, params={"k": ks})
    assert_allclose(found.cov.ravel(), ks, rtol=1e-4)
    assert_allclose(np.diag(found.pdf(ks)), stats.poisson.pmf(ks, ks), rtol=1e-4)
    dying = av.reactions({"n ->": "k*n"}, params={"k": 1}, absorb={"n": "low"})
    assert_allclose(
        av.sweep_passages(dying, av.point(3), params={"k": [1, 2]}).mean(), [11 / 6, 11 / 12], 1e-4
    )


@pytest.mark.parametrize("kind", jumping.KINDS)
@pytest.mark.parametrize("seed", [1000, 1001])
@pytest.mark.slow
def test_random_models_are_right(kind, seed):
    ok, error = jumping.tried(kind, seed)
    assert ok and error < 1e-3


def walk(**options):
    return av.SDE({"n": 0}, 0, integers=["n"], **options)


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda: av.solve(av.reactions({"-> n": "5 - n/1.3"}), av.point(0), [5]),
            "negative near n = 7",
        ),
        (
            lambda: av.stationary(av.reactions({"-> n": "5 - n/1.3", "n ->": "n"})),
            "negative near n = 7",
        ),
        (lambda: av.reactions({"-> n": -1}), "jump 0 is negative"),
        (lambda: av.solve(crowd(1), av.point(0.5), [1]), "cannot start at 0.5"),
        (lambda: av.solve(crowd(1), av.point(-1), [1]), "outside the values from 0 to inf"),
        (lambda: av.solve(crowd(1), av.gaussian(1, 4), [1]), "of the start has n outside"),
        (
            lambda: av.solve(
                walk(jumps=[av.Jump(1, {"n": -1})], domain={"n": (0, 9)}), av.point(2), [2]
            ),
            "near n = 0 a jump leaves the domain",
        ),
        (
            lambda: av.solve(walk(jumps=[av.Jump(1, {"n": "-n/2"})]), av.point(6), [2]),
            "near n = 3 .* off the whole",
        ),
        (lambda: walk(jumps=[av.Jump(1, {"n": "normal(0, 1)"})]), "off the whole numbers"),
        (lambda: av.SDE({"n": "-n"}, 0, integers=["n"]), "changes only by jumps"),
        (lambda: walk(domain={"n": (0, "1 + t")}), "depends on t"),
        (lambda: av.stationary(av.reactions(EXCHANGE)), "pass start="),
        (lambda: av.stationary(av.reactions({"-> n": 2, "n ->": 1})), "no stationary density"),
        (
            lambda: av.solve(crowd(1), av.point(0), [1], method="moments"),
            "integer variables needs frozen",
        ),
        (lambda: av.loglik(crowd(1), [0, 1], [0, 1]), "cannot follow integer"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("start", [1, 100_000])
def test_a_network_that_explodes_is_refused(start):
    with pytest.raises(av.SolveError, match="explodes"):
        av.solve(av.reactions({"n -> 2 n": "n^2"}), av.point(start), [2])


def test_such_a_network_is_followed_until_shortly_before():
    found = av.solve(av.reactions({"n -> 2 n": "n^2"}), av.point(100_000), [2e-6])
    assert found.ok and found.mean[0, 0] == pytest.approx(125_000, rel=1e-4)


def test_a_langevin_tally_does_not_push_on_the_other_species():
    model = av.reactions({"X -> 2 X": "0.1*X", "X -> S": "0.11*X"}, langevin=True)
    found = av.solve(model, av.point([100, 0]), [1])
    assert found.ok and found.mean[0, 0] == pytest.approx(100 * np.exp(-0.01), rel=1e-5)


def test_a_langevin_equation_with_few_molecules_is_not_ok():
    model = av.reactions({"-> X": "1", "X ->": "0.1*X"}, langevin=True)
    with pytest.warns(av.AccuracyWarning, match="near zero"):
        assert not av.solve(model, av.point(0), [1]).ok
    assert av.stationary(model).ok


def test_a_langevin_equation_with_a_conserved_total_is_refused():
    with pytest.raises(ValueError, match="conserve a total"):
        av.solve(av.reactions(EXCHANGE, langevin=True), av.point([100, 100]), [1])


def test_an_integer_that_never_changes_is_a_label():
    model = av.SDE({"x": "-g*x", "g": 0}, 1, integers=["g"])
    assert_allclose(av.solve(model, av.point([0, 2]), [9]).cov[0, 0, 0], 0.25, rtol=1e-3)
    assert_allclose(av.stationary(model, av.point([0, 2])).cov[0, 0], 0.25, rtol=1e-3)


def test_a_langevin_burst_has_the_true_mean_and_variance():
    found = av.stationary(av.reactions({"-> geometric(4) p": 50, "p ->": "p"}, langevin=True))
    assert_allclose([found.mean[0], found.cov[0, 0]], [200, 1000], rtol=1e-3)
