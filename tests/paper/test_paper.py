import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from avsga_jax._command import main, paper
from avsga_jax._paper import cases
from avsga_jax._paper.cases import Case

# The mean and the variance at the end, by quadrature or by another spectral solver.
KNOWN = {
    Case("gene", 1.0, 3, level=0.1): (3.4768340, 4.1730801),
    Case("gene", 0.5, 3, omega=0.5): (3.1287655, 3.1005380),
    Case("gene", 0.1, None, omega=0.5): (3.9486473, 0.5943762),
    Case("soft", 0.1, 5, level=0.1): (2.0579127, 0.5810658),
    Case("soft", 0.2, 4, omega=0.25): (0.2824001, 3.7851878),
}


@pytest.mark.parametrize("case", KNOWN, ids=lambda case: f"{case.system}, {case.title}")
def test_the_true_densities(case):
    assert case in cases.CASES + cases.BEYOND
    x, pdf = cases.grid(case), cases.driven(case)[-1] if case.driven else cases.stationary(case)
    mean = np.trapezoid(x * pdf, x)
    assert_allclose([mean, np.trapezoid((x - mean) ** 2 * pdf, x)], KNOWN[case], atol=2e-6)


def test_the_solver_and_the_truth_have_one_equation():
    x = np.linspace(-6, 6, 7)
    for case in (cases.CASES[0], cases.CASES[6]):
        assert_allclose(case.model.drift(3.0, x[:, None])[:, 0], cases._DRIFTS[case.system](x))


@pytest.mark.slow
def test_the_command_on_three_cases(tmp_path, monkeypatch, capsys):
    chosen = list(KNOWN)[:3]
    monkeypatch.setattr(cases, "CASES", tuple(chosen[:2]))
    monkeypatch.setattr(cases, "BEYOND", tuple(chosen[2:]))
    monkeypatch.setattr(paper, "_QUICK", (1000, 0.05))
    report = paper.run(main.parser().parse_args(["paper", "--out", str(tmp_path)]))
    figures = json.loads(report.json())
    assert figures["ok"] and capsys.readouterr().out == ""
    for case, record in zip(chosen, figures["cases"] + figures["beyond"], strict=True):
        *few, many = record["runs"]
        assert_allclose([many["mean"], many["variance"]], KNOWN[case], atol=3e-3)
        assert all(many["error"] < 1e-3 < run["error"] < 0.1 for run in few)
        assert f"{many['error']:.1e}" in report.text
    assert len(figures["files"]) == 7
    for name in figures["files"]:
        with Image.open(name) as picture:
            assert np.std(picture) > 10
