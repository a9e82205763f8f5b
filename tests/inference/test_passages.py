"""The likelihood of passage times, against Wiener's formula and published estimates."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from tests import series, walls

KNOWN, WALLS = {"k": 1.0, "coh": 1.0, "b": 1.0, "d": 0.2}, {"x": ("-b", "b")}
MODEL = av.SDE({"x": "k*coh"}, 1, params=KNOWN, domain=WALLS, absorb=walls.BOTH)
TIMES = np.array([0.1, 0.26, 0.4, 0.9, 2.5, 9, 0.7, 1.5])
ENDS = ["low", "high", "x.low", "high", "low", "high", "none", "none"]
COH = np.array([1, 1, 1, 1, 0.5, 0.5, 1, -2])


def exact(k, d, share):
    """With outliers up to a time of 2."""
    total = 0.0
    for t, end, coh in zip(TIMES, ENDS, COH, strict=True):
        if end == "none":
            later = np.linspace(t - d, 30, 20_001)
            own = np.trapezoid(walls.wiener_pdf(later, k * coh).sum(axis=1), later)
            stray = 1 - t / 2
        else:
            own = walls.wiener_pdf(t - d, k * coh)[int(end == "high")] if t > d else 0
            stray = (t < 2) / 4
        total += np.log((1 - share) * own + share * stray)
    return total


@pytest.mark.slow
def test_the_value_and_the_gradient_with_every_kind_of_trial():
    def loglik(v):
        model = MODEL.with_params(k=v[0], d=v[1])
        options = {"conditions": {"coh": COH}, "delay": "d", "outliers": (v[2], 2)}
        return av.loglik_passages(model, av.point(0.2), TIMES, ENDS, **options)

    v = np.array([1.0, 0.2, 0.05])
    value, gradient = jax.jit(jax.value_and_grad(loglik))(v)
    slopes = [(exact(*v + step) - exact(*v - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert_allclose(value, exact(*v), atol=2e-3)
    assert_allclose(gradient, slopes, rtol=3e-3)


@pytest.mark.slow
def test_a_trial_far_too_early_for_the_lattice_and_one_within_the_delay():
    times = np.array([0.008, 1.0])
    found = av.loglik_passages(walls.wiener(), av.point(0.2), times, components=60)
    assert_allclose(found, np.log(walls.wiener_pdf(times).sum(axis=1)).sum(), rtol=0.01)
    assert av.loglik_passages(walls.wiener(), av.point(0.2), times, delay=0.01) == -np.inf


@pytest.mark.slow
@pytest.mark.skipif(not series.DATA.exists(), reason="needs the data folder")
def test_the_monkeys_reaction_times():
    """Roitman and Shadlen's, against the fit by the exact series."""
    table = pd.read_csv(series.DATA / "roitman_rts.csv").query("monkey == 1 and 0.1 < rt < 1.65")
    data = av.point(0), table.rt, np.where(table.correct == 1, "high", "low")
    options = {"conditions": {"coh": table.coh}, "delay": "d", "outliers": (0.02, 2.0)}
    fit = av.fit_passages(MODEL.with_params(k=5.0, d=0.1), *data, free=list("kbd"), **options)
    found, errors = fit.to_pandas(), np.array([0.2198, 0.00905, 0.00195])
    assert fit.ok and fit.observations == 2611 and abs(fit.loglik + 205.4866) < 0.05
    assert_allclose((found.estimate - [10.30788, 0.746021, 0.307901]) / errors, 0, atol=0.05)
    assert_allclose(found.stderr[["k", "b", "d"]], errors, rtol=0.05)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"times": [1, -0.5]}, "row 1 of times is -0.5"),
        ({"times": [np.nan, 1]}, "row 0 of times"),
        ({"ends": ["low", "hihg"]}, "row 1 of ends.*did you mean 'high'"),
        ({"ends": ["low"]}, "times has 2"),
        ({"conditions": {"coh": [1, 2, 3]}}, "must have 2 numbers"),
        ({"conditions": {"cho": [1, 2]}}, "did you mean 'coh'"),
        ({"conditions": {"k": [1, 2]}}, "cannot be free too"),
        ({"delay": 1.5}, "row 0 ends at 1, within the delay"),
        ({"outliers": (2, 0.02)}, "share in"),
    ],
)
def test_bad_rows_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        av.fit_passages(MODEL, av.point(0), **{"times": [1, 2], "free": ["k"]} | changes)
