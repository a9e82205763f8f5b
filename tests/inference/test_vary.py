"""Trials whose parameters vary, or whose conditions are continuous."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from tests import decisions, walls

MODEL = decisions.model(sv=0.8, z0=0.0, sz=0.2)
TIMES = [0.45, 0.8, 2.0]
DENSITIES = {"high": [0.6808503, 0.8016578, 0.0831418], "low": [0.1246027, 0.1772697, 0.0317263]}


@pytest.mark.slow
def test_a_passage_with_a_varying_drift():
    passage = av.first_passage(MODEL, av.point(0), vary={"v": "normal(1, 1)"})
    assert passage.ok
    assert_allclose([passage.probability("high"), passage.mean()], [0.7752, 0.724778], rtol=1e-4)


def test_a_passage_from_a_varying_start():
    passage = av.first_passage(MODEL, decisions.start, vary={"z": "uniform(-0.2, 0.6)"})
    mean_square = (0.6**3 + 0.2**3) / (3 * 0.8)
    assert_allclose(
        [passage.probability("high"), passage.mean()], [0.6, 1 - mean_square], rtol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("components", [None, (40,)])
def test_a_varying_passage_has_a_gradient(components):
    def chance(centre):
        model, law = MODEL.with_params(z0=centre), {"z": decisions.VARY["z"]}
        return av.first_passage(
            model, decisions.start, vary=law, components=components
        ).probability("high")

    assert_allclose(jax.grad(chance)(0.1), 0.5, rtol=1e-2)


@pytest.mark.parametrize("end, components", [("high", None), ("low", None), ("high", 34)])
def test_the_drift_the_start_and_the_delay_vary_together(end, components):
    options = {"vary": decisions.VARY, "delay": "d", "components": components}
    found = av.loglik_passages(MODEL, decisions.start, TIMES, [end] * 3, **options)
    assert_allclose(found, np.log(DENSITIES[end]).sum(), atol=1e-4)


@pytest.mark.slow
def test_the_full_model_recovers_its_seven_parameters():
    options = {"vary": decisions.VARY, "delay": "d", "positive": ["sv", "b", "sz", "sd"]}
    truth, data = decisions.TRUTH, decisions.trials(1500)
    fit = av.fit_passages(decisions.model(), decisions.start, *data, free=truth, **options)
    assert all(abs(fit.params[name] - truth[name]) < 3 * fit.stderr[name] < 1 for name in truth)


@pytest.mark.parametrize("drift", ["v", pytest.param("abs(v)", marks=pytest.mark.slow)])
def test_a_condition_for_each_trial_even_if_the_model_is_not_smooth_in_it(drift):
    rng, count = np.random.default_rng(0), 300 if drift == "v" else 26
    drifts, times, ends = (
        rng.uniform(-3, 3, count),
        rng.uniform(0.1, 2, count),
        rng.integers(2, size=count),
    )
    model = av.SDE({"x": drift}, 1, params={"v": 0.0}, domain={"x": (-1, 1)}, absorb=walls.BOTH)
    rows = zip(times, drifts if drift == "v" else abs(drifts), ends, strict=True)
    exact = sum(np.log(walls.wiener_pdf(t, v)[end]) for t, v, end in rows)
    data = av.point(0.2), times, np.take(["low", "high"], ends)
    found = av.loglik_passages(model, *data, conditions={"v": drifts})
    assert_allclose(found, exact, atol=1e-3 * count)


def test_a_start_too_near_a_wall_for_one_lattice():
    times = np.array([1e-4, 1e-3, 0.3])
    found = av.loglik_passages(walls.wiener(), av.point(0.98), times, ["high"] * 3)
    assert_allclose(found, np.log(walls.wiener_pdf(times, x=0.98)[:, 1]).sum(), atol=3e-3)


def test_a_delay_for_each_trial():
    times, delays = np.array([0.5, 0.9, 1.4]), np.array([0.1, 0.5, 0.2])
    options = {"conditions": {"d": delays}, "delay": "d"}
    found = av.loglik_passages(MODEL.with_params(v=1.0), av.point(0.2), times, **options)
    assert_allclose(found, np.log(walls.wiener_pdf(times - delays).sum(axis=1)).sum(), atol=1e-4)


@pytest.mark.parametrize(
    "vary, free, message",
    [
        ({"drift": "normal(0, 1)"}, "b", "no parameter 'drift'; it has mu, sv, b,"),
        ({"v": "normal(m, 1)"}, "b", r"vary\['v'\].*unknown name 'm'"),
        (decisions.VARY | {"b": "uniform(1, 2)"}, "mu", "4 draws, past the limit of 3"),
        ({"v": "normal(mu, sv)"}, "v", "free the parameters of its law"),
    ],
)
def test_mistakes_in_vary_are_named(vary, free, message):
    with pytest.raises(ValueError, match=message):
        av.fit_passages(MODEL, av.point(0), TIMES, free=[free], vary=vary)
