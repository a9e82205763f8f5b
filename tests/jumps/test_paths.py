"""`simulate` with jumps, counts and killing."""

import jax
import numpy as np
import pytest
from scipy import stats

import avsga_jax as av
from tests.jumping import crowd

PATHS = 20_000
RUN = {"key": jax.random.key(0), "paths": PATHS}


def test_counts_are_exact_whatever_the_step():
    model = av.reactions({"-> geometric(4) p": 2, "p ->": "p"})
    found, ks = av.simulate(model, av.point(0), [20], dt=5, **RUN), np.arange(200)
    histogram = found.marginal("p")
    gap = abs(histogram.pdf(ks)[0] - stats.nbinom.pmf(ks, 2, 0.2)).sum()
    assert found.ok and 0.5 < gap / histogram.error[0] < 1.5


def test_passage_times_of_counts_are_exact():
    found = av.simulate(av.reactions({"n ->": "n"}, absorb={"n": "low"}), av.point(3), [50], **RUN)
    assert stats.kstest(found.passage_times, lambda t: (1 - np.exp(-t)) ** 3).pvalue > 1e-3
    assert not found.samples.any()


@pytest.mark.slow
def test_jumps_over_walls_and_killing_agree_with_the_lattice():
    jumps = [
        av.Jump(2, {"x": "exponential(0.2)"}),
        av.Jump(1, {"x": "normal(-0.3, 0.1) + uniform(0, 0.2)"}),
    ]
    model = av.SDE(
        {"x": 0}, 0.3, jumps=jumps, kill="0.5*x^2", domain={"x": (-1, 1)}, absorb={"x": "both"}
    )
    found, exact = (
        av.simulate(model, av.point(0), [2], dt=0.01, **RUN),
        av.first_passage(model, av.point(0)),
    )
    for e, end in enumerate(found.ends):
        p = exact.cdf(2, end)
        assert abs(np.mean(found.passage_ends == e) - p) < 4 * np.sqrt(p * (1 - p) / PATHS)


@pytest.mark.parametrize(
    "model, message",
    [
        (av.reactions({"-> n": "5 - n/1.3"}), "rate is negative"),
        (av.reactions({"-> n": 5}, domain={"n": (0, 4)}), "leaves the domain"),
        (av.reactions({"n -> 2 n": "n^3"}), "explodes"),
    ],
)
def test_a_mistake_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        av.simulate(model, av.point(1), [5], key=jax.random.key(0), paths=50)


def test_a_derivative_that_would_miss_the_jumps_is_refused():
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda t: av.simulate(crowd(1), av.point(0), t[None], **RUN).mean[0, 0])(1.0)
