import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from tests import cases


def test_four_reactions_are_the_toggle_switch_in_molecules():
    made = "2 + 80*900/(900 + {}^2)".format
    model = av.reactions(
        {"-> A": made("B"), "A ->": "A", "∅ → B": made("A"), "B -> 0": "B"}, langevin=True
    )
    written, x = cases.counts()[0], np.random.default_rng(0).uniform(0, 90, (5, 2))
    assert (model.names, model._domain) == (written.names, written._domain)
    assert_allclose(model.drift(0, x), written.drift(0, x))
    assert_allclose(model.diffusion(0, x), written.diffusion(0, x))


def test_a_reaction_shakes_all_that_it_changes_together():
    model = av.reactions(
        {"m -> m + p": "b*m", "2p -> d": "p^2", "m ->": 0.5}, params={"b": 3}, langevin=True
    )
    assert model.names == ("m", "p", "d")
    assert_allclose(model.drift(0, [1, 2, 9]), [-0.5, 3 - 8, 4])
    assert_allclose(2 * model.diffusion(0, [1, 2, 9]), [[0.5, 0, 0], [0, 19, -8], [0, -8, 4]])


@pytest.mark.parametrize(
    "reaction, rate, message",
    [
        ("a = b", "a", "'a = b' needs one arrow"),
        ("a <-> b", "a", "runs both ways"),
        ("a + -> b", "a", "has '' in place of a species"),
        ("0.5 a -> b", "a", "has '0.5 a'"),
        ("a -> a", "a", "changes nothing"),
        ("e + a -> e", "a", "no reaction changes 'e'"),
        ("a -> b", "a) + (b", "the rate of 'a -> b'"),
        ("a -> b", "__import__('os')", "the rate of 'a -> b'"),
    ],
)
def test_a_malformed_reaction_is_quoted(reaction, rate, message):
    with pytest.raises(ValueError, match=message):
        av.reactions({reaction: rate})


def test_a_population_that_dies_out_is_told_of_its_quasi_stationary_density():
    with pytest.raises(ValueError, match=r"name that end in `absorb`.*quasi-stationary"):
        av.stationary(av.reactions({"n -> 2 n": "2*n", "n ->": "n + n^2/100"}))
