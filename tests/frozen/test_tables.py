"""One axis against formulas. The tables are made on the host, so these compile nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from avsga_jax._frozen.tables import Ends, table

X = (np.arange(2000) + 0.5) / 2000


def test_between_two_walls_the_rates_are_those_of_cosines_and_the_mass_is_kept():
    walled = table(32, (True, True))
    rates = np.sort(-np.linalg.eigvals(walled.laplacian).real)
    assert_allclose(rates[:8], (np.pi * np.arange(8)) ** 2, rtol=1e-7, atol=1e-8)
    assert np.abs(walled.masses @ walled.divergence).max() < 1e-12


@pytest.mark.parametrize("seed", range(6))
def test_any_smooth_density_is_interpolated_and_a_coarse_lattice_says_so(seed):
    rng = np.random.default_rng(seed)
    law = stats.norm(rng.uniform(0.4, 0.6), rng.uniform(0.04, 0.06))
    cuts = bool(seed % 2), seed % 3 == 0
    for count, least, most in (24, 1e-6, 0.3), (72, 0, 1e-6):
        own = table(count, cuts)
        c = own.from_values @ law.pdf(own.nodes)
        error = np.abs(own.values(X, 1 - X) @ c - law.pdf(X)).mean()
        assert (
            least < error < most and error < 3 * np.abs(own.masses * (own.rough @ c)).sum() + 2e-7
        )


@pytest.mark.parametrize("a, b", [(0.3, 0.6), (1.0, 1.7), (0.05, 1.0)])
def test_noise_that_vanishes_at_both_ends_leaves_a_beta_density(a, b):
    own = table(32, (True, True), Ends((a - 1, b - 1), (False, False)))
    x = own.nodes
    matrix = own.divergence * (a - (a + b) * x) + own.laplacian * (x * (1 - x))
    c = linalg.svd(matrix)[2][-1]
    assert_allclose(own.values(X, 1 - X) @ c / (own.masses @ c), stats.beta(a, b).pdf(X), rtol=1e-5)
