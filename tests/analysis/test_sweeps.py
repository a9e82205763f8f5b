"""Sweeps that hold each member to `tol`, of solves, stationary densities and passages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from avsga_jax._analysis import sweep

WELLS = av.SDE({"x": "a*x - x^3"}, "sqrt(0.2)", params={"a": 1.0})
DECISION = av.SDE({"x": "v"}, 1, params={"v": 1.0}, domain={"x": (-1, 1)}, absorb={"x": "both"})
X = np.linspace(-3, 3, 3001)


def boltzmann(a):
    pdf = np.exp((np.multiply.outer(a, X**2) / 2 - X**4 / 4) / 0.1)
    return pdf / np.trapezoid(pdf, X)[..., None]


def test_slow_hopping_is_right_in_the_member_that_has_it():
    swept = av.sweep(WELLS, av.gaussian(-1, 0.05), [10, 1e5], params={"a": [1.0, 2.0]})
    assert swept.ok.all() and np.max(swept.error) < 1e-3
    assert_allclose(1 - np.asarray(swept.cdf(0.0))[:, -1], [0.5, 0.490], atol=1e-3)


@pytest.mark.slow
def test_each_member_is_what_a_solve_of_it_gives_whatever_its_size():
    options = {"params": {"s": 1.0}, "calculus": "ito", "domain": {"x": (0, None)}}
    model = av.SDE(
        {"x": "4*x^2/(1 + x^2) + 0.1 - x", "y": "x - y"}, {"x": "s*x^0.5", "y": 1}, **options
    )
    start, noises, points = av.point([2, 2]), [0.1, 0.4], [[3.5, 2.5], [2, 3]]
    swept = av.sweep(model, start, [0, 1], params={"s": noises})
    alone = [av.solve(model.with_params(s=s), start, [0, 1]) for s in noises]
    assert alone[0].components != alone[1].components
    for member, own in zip(swept, alone, strict=True):
        assert_allclose(member.cov, own.cov, rtol=1e-9, atol=1e-15)
        assert_allclose(member[1].pdf(points), own[1].pdf(points), rtol=1e-9)
        assert_allclose(
            member[1].expect(lambda x: x[0] ** 2), own[1].expect(lambda x: x[0] ** 2), 1e-6
        )


def test_a_member_that_fails_is_flagged_with_its_reason_and_the_others_are_kept(tmp_path):
    model = av.SDE({"x": "-k*x"}, 1, params={"k": 1.0})
    with pytest.warns(av.AccuracyWarning, match=r"(?s)2 of 4 .* 0 \(k = -1\).* no stationary.* 3 "):
        swept = av.sweep_stationary(model, params={"k": [-1, 1, 2, np.nan]})
    assert swept.ok.tolist() == [False, True, True, False]
    assert_allclose(swept.cov[:, 0, 0], [np.nan, 0.5, 0.25, np.nan])
    av.save(tmp_path / "kept.npz", swept)
    assert_allclose(av.load(tmp_path / "kept.npz").to_pandas()["k"], [-1, 1, 2, np.nan])
    with pytest.raises(av.SolveError, match=r"no member .* no stationary density"):
        av.sweep_stationary(model, params={"k": [-1, -2]})


@pytest.mark.parametrize("components", [None, pytest.param((70,), marks=pytest.mark.slow)])
def test_a_bifurcation_diagram_is_boltzmanns(components):
    a = np.linspace(-1, 1.5, 6)
    swept = av.sweep_stationary(WELLS, params={"a": a}, components=components)
    assert swept.ok.all() and len(swept) == 6 and "6 of 6" in repr(swept)
    assert np.trapezoid(abs(swept.pdf(X) - boltzmann(a)), X).max() < 1e-3
    frame = swept.to_pandas()
    assert list(frame) == ["member", "a", "mean x", "sd x", "error", "ok"]
    assert_allclose(frame["sd x"], np.trapezoid(X**2 * boltzmann(a), X) ** 0.5, rtol=1e-3)
    assert_allclose(swept[-1].pdf(1.0), swept.pdf(1.0)[-1])


@pytest.mark.parametrize("components", [None, pytest.param(40, marks=pytest.mark.slow)])
def test_curves_of_accuracy_and_mean_time_are_walds(components, tmp_path):
    v = np.array([0.2, 1, 3])
    swept = av.sweep_passages(DECISION, av.point(0), params={"v": v}, components=components)
    assert swept.ok.all()
    assert_allclose(swept.probability("high"), 1 / (1 + np.exp(-2 * v)), atol=1e-4)
    av.save(tmp_path / "curves.npz", swept)
    frame = av.load(tmp_path / "curves.npz").to_pandas()
    assert_allclose(frame["mean"], np.tanh(frame["v"]) / frame["v"], rtol=1e-3)
    assert_allclose(swept[1].cdf(0.7, "low"), swept.cdf(0.7, "low")[1])


def test_an_angle_keeps_its_density_beside_a_larger_member():
    options = {"params": {"s": 1.0}, "domain": {"p": (0, "2*pi")}, "periodic": ["p"]}
    model, noises = av.SDE({"p": "-sin(p)"}, "s", **options), np.array([0.15, 1.0])
    swept, p = av.sweep_stationary(model, params={"s": noises}), np.linspace(0, 2 * np.pi, 2001)
    pdf = np.exp(2 * np.outer(noises**-2, np.cos(p) - 1))
    pdf /= np.trapezoid(pdf, p)[:, None]
    assert np.trapezoid(abs(swept.pdf(p) - pdf), p).max() < 1e-3
    assert_allclose(swept.expect(lambda x: x[0] ** 2), np.trapezoid(p**2 * pdf, p), rtol=3e-3)


def test_one_result_has_no_members():
    density = av.stationary(WELLS)
    assert density and len(density.to_pandas()) == 1
    with pytest.raises(TypeError, match="not a sweep's"):
        density[0]


@pytest.mark.slow
def test_a_large_sweep_solves_again_only_the_members_that_its_shared_lattices_miss(monkeypatch):
    a, again = np.append(np.linspace(0, 1, 199), 4), []
    monkeypatch.setattr(sweep, "solve", lambda model, **k: again.append(1) or av.solve(model, **k))
    swept = av.sweep(WELLS, av.gaussian(0, 0.3), [0, 60], params={"a": a})
    assert swept.ok.all() and 3 < len(again) < 50
    errors = np.trapezoid(abs(swept.pdf(X)[:, 1] - boltzmann(a)), X)
    assert errors.max() < 1e-3 and np.all(errors < 2 * swept.error[:, 1])


@pytest.mark.slow
def test_a_long_diagram_is_boltzmanns_and_keeps_a_member_that_has_no_density_apart():
    model = av.SDE({"x": "a*x + 0.05 - b*x^3"}, 0.3, params={"a": 0.0, "b": 1.0})
    tilts, x = np.linspace(-2, 2, 41), np.linspace(-3, 3, 6001)
    swept = av.sweep_stationary(model, params={"a": tilts})
    exact = np.exp((tilts[:, None] * x**2 / 2 + 0.05 * x - x**4 / 4) / 0.045)
    exact /= exact.sum(axis=1, keepdims=True)
    assert swept.ok.all() and abs(1e-3 * np.asarray(swept.pdf(x)) - exact).sum(axis=1).max() < 1e-3
    with pytest.warns(av.AccuracyWarning, match="1 of 41 members"):
        swept = av.sweep_stationary(model, params={"b": np.append(np.linspace(1, 2, 40), -1)})
    assert swept.ok[:-1].all() and np.isnan(swept.mean[-1]).all()
