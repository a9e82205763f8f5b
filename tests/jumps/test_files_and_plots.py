"""Jumps and counts in saved results, model files and pictures."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import avsga_jax as av
from avsga_jax._command import main as command
from tests.jumping import TELEGRAPH

DIMERS = av.reactions({"2 P -> D": "k*P*(P - 1)", "D -> 2 P": "0.1*D"}, params={"k": 0.01})


def main(arguments):
    return command.run(command.parser().parse_args(arguments))


def test_counts_with_a_conserved_total_come_back_whole(tmp_path):
    saved = av.solve(DIMERS, av.point([20, 0]), [0, 5])
    av.save(tmp_path / "a.npz", saved)
    loaded = av.load(tmp_path / "a.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(saved)
    assert_array_equal(loaded.pdf([[10, 5], [11, 5]]), saved.pdf([[10, 5], [11, 5]]))
    later = av.solve(loaded._model, loaded[-1], [9]).mean
    assert_allclose(later, av.solve(DIMERS, av.point([20, 0]), [9]).mean, rtol=1e-5)


def test_a_model_of_functions_keeps_their_names(tmp_path):
    def hazard(t, x, p):
        return 0.1

    jump = av.Jump(hazard, lambda t, x, p: jnp.ones(1))
    saved = av.solve(
        av.SDE({"n": 0}, 0, jumps=[jump], integers=["n"], kill=hazard), av.point(0), [1]
    )
    av.save(tmp_path / "a.npz", saved)
    loaded = av.load(tmp_path / "a.npz")
    assert loaded.survival == saved.survival and repr(loaded._model).count("hazard, not saved") == 2


@pytest.mark.parametrize(
    "model, mean, survival",
    [
        ('[reactions]\n"-> n" = "k"\n"n ->" = "n"\n[params]\nk = 3', 3 - 3 / np.e, 1),
        (
            '[drift]\nn = 0\n[[jumps]]\nrate = 2\nsize = { n = "geometric(1.5)" }\n'
            '[model]\nintegers = ["n"]\nkill = 1',
            3,
            1 / np.e,
        ),
    ],
)
def test_model_files(tmp_path, capsys, model, mean, survival):
    (path := tmp_path / "m.toml").write_text(f"{model}\n[start]\npoint = [0]\n[solve]\nt1 = 1")
    assert main(["solve", str(path), "--json", "--check", "--out", str(tmp_path / "out")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert_allclose([found["mean"][-1][0], found["survival"][-1]], [mean, survival], rtol=1e-4)


def test_a_model_file_names_an_sbml_file(tmp_path, capsys):
    pytest.importorskip("libsbml")
    from tests.files.test_sbml import written

    written(tmp_path)
    (path := tmp_path / "m.toml").write_text('sbml = "model.xml"\n[params]\nk = 2\n[solve]\nt1 = 1')
    assert main(["solve", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["mean"][-1][0] == pytest.approx(20 / np.e, rel=1e-4)


def test_a_model_file_gives_its_model_in_one_way(tmp_path, capsys):
    (path := tmp_path / "m.toml").write_text('[reactions]\n"-> n" = 1\n[drift]\nn = 0')
    assert main(["solve", str(path)]) == 2
    assert "[drift] has no meaning beside [reactions]" in capsys.readouterr().err


def test_counts_are_drawn_as_bars():
    found = av.solve(av.reactions(TELEGRAPH), av.point([0, 0]), [0, 1, 2])
    bars = av.plot.density(found, "m", ax=Figure().subplots()).patches
    ks = [bar.get_center()[0] for bar in bars]
    assert_allclose(ks, np.arange(len(ks)), atol=1e-12)
    assert_allclose([bar.get_height() for bar in bars], found[-1].marginal("m").pdf(ks), atol=1e-12)
    (mesh,) = av.plot.contours(found, ax=Figure().subplots()).collections
    assert mesh.get_array().sum() == pytest.approx(1, abs=2e-3)
