import io
import json
import os
import subprocess
import sys
import zipfile
from contextlib import suppress
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import avsga_jax as av
from avsga_jax._files import archive
from tests import reference, walls
from tests.cases import case
from tests.files.results import RESULTS, SETTINGS, solution

FORMAT_1 = Path(__file__).parent / "format1"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.npz"


def again(result, path):
    av.save(path, result)
    return av.load(path)


def assert_same(loaded, result, rtol=0.0):
    assert type(loaded) is type(result)
    assert jax.tree.structure(loaded) == jax.tree.structure(result)
    for got, wanted in zip(jax.tree.leaves(loaded), jax.tree.leaves(result), strict=True):
        assert_allclose(got, wanted, rtol=rtol, strict=True)


def rewrite(path, header=lambda header: None, **arrays):
    with np.load(path) as file:
        contents = dict(file)
    parsed = json.loads(str(contents["header"]))
    header(parsed)
    contents |= {"header": json.dumps(parsed), **arrays}
    np.savez(path, **{name: array for name, array in contents.items() if array is not None})


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_loads_to_the_same_numbers_and_class(name, path):
    assert_same(again(RESULTS[name](), path), RESULTS[name]())


@pytest.mark.parametrize("name", RESULTS)
def test_files_of_format_1_still_load(name):
    assert_same(av.load(FORMAT_1 / f"{name}.npz"), RESULTS[name](), rtol=1e-15)


def test_a_loaded_result_works():
    sweep, x = av.load(FORMAT_1 / "sweep.npz"), np.array([1.0, 0.5])
    assert (sweep.ok.tolist(), sweep._settings) == ([True, False], SETTINGS)
    assert_allclose(sweep[0][1].current(x), solution()[1].current(x))


def test_numpy_alone_reads_the_file(path):
    av.save(path, solution())
    with np.load(path, allow_pickle=False) as file:
        header = json.loads(str(file["header"]))
        assert_array_equal(file["mean"], solution().mean)
        assert file[header["model"]["params"]["k"]["array"]] == 1 / 3
    assert header["model"]["drift"]["y"] == "-y + c + d*e"
    assert header["settings"] == dict(SETTINGS) and header["avsga_format"] == archive.FORMAT


def test_a_failed_solve_keeps_its_nans(path):
    gaussians = jax.tree.map(lambda part: part.at[-1].set(np.nan), solution()._gaussians)
    failed = solution()._replace(_gaussians=gaussians, _ok=jnp.asarray(False))
    assert_same(again(failed, path), failed)


def test_python_functions_are_named_and_their_parameters_kept(path):
    def pull(t, x, p):
        return p["net"](x) * p["table"]["a/b"][1]

    net = eqx.nn.Linear(2, 2, key=jax.random.key(0))
    params = {"net": net, "table": {"a/b": np.array([1.0, -2.0]), "order": (1, "two")}}
    result = solution(av.SDE(pull, 1.0, params=params))
    loaded = again(again(result, path), path)
    assert_array_equal(loaded.pdf([0.1, 0.2]), result.pdf([0.1, 0.2]))
    assert_array_equal(loaded._model.params["net"][".weight"], net.weight)
    assert_equal(loaded._model.params["table"], params["table"])
    with pytest.raises(ValueError, match="cannot hold the code of its Python function 'pull'"):
        loaded[0].current([0.1, 0.2])


def test_a_function_as_input_can_be_given_again(path):
    model = av.SDE({"x": "I - x", "y": "-y"}, 1.0, inputs={"I": lambda t: 2 * t})
    loaded = again(solution(model), path)._model
    with pytest.raises(ValueError, match=r"with_inputs\(I=...\)"):
        loaded.drift(1.0, [0.0, 0.0])
    assert_allclose(loaded.with_inputs(I=lambda t: 2 * t).drift(1.0, [0.0, 0.0]), [2, 0])


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_an_interrupted_save_leaves_the_earlier_file_whole(fault, path, monkeypatch):
    av.save(path, solution())

    def half(file, **arrays):
        file.write(b"PK half of a file")
        raise fault

    monkeypatch.setattr(np, "savez", half)
    with pytest.raises(type(fault)):
        av.save(path, av.point(1.0))
    assert_same(av.load(path), solution())
    assert os.listdir(path.parent) == [path.name]


def test_the_name_the_mode_and_a_link_are_kept(tmp_path):
    target, link = tmp_path / "run.1", tmp_path / "latest"
    target.touch(0o600)
    link.symlink_to(target)
    av.save(link, av.point(1.0))
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert av.load(target).mean == 1


def test_mistakes_in_saving(path):
    with pytest.raises(TypeError, match="path comes first"):
        av.save(av.point(1.0), path)
    with pytest.raises(TypeError, match="can be saved, not dict"):
        av.save(path, {})
    with pytest.raises(TypeError, match="outside jit"):
        jax.make_jaxpr(lambda x: av.save(path, av.point(x)))(1.0)
    with pytest.raises(ValueError, match="is a folder"):
        av.save(path.parent, av.point(1.0))
    with pytest.raises(FileNotFoundError, match=r"nowhere.a\.npz"):
        av.save(path.parent / "nowhere" / "a.npz", av.point(1.0))
    with pytest.raises(ValueError, match="would not load"):
        av.save(path, av.Point(np.zeros((0, 1))))
    assert not os.listdir(path.parent)


def test_float64_is_never_rounded_in_silence():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        av.load(FORMAT_1 / "solution.npz")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"header": lambda h: h.update(avsga_format=4)}, "format 4.*upgrade"),
        ({"header": lambda h: h.pop("avsga_format")}, "not a result that av.save wrote"),
        ({"header": lambda h: h.update({"class": "Popen"})}, "unknown class"),
        ({"header": lambda h: h.update(names=["x"])}, "1 names for 2 variables"),
        ({"header": lambda h: h["model"]["drift"].update(y="open('f')")}, "drift of y"),
        ({"header": lambda h: h["model"]["inputs"]["a"].update(signal="eval")}, "unknown kind"),
        ({"header": lambda h: h["model"]["inputs"]["d"]["keywords"].update(horizon=1e12)}, "limit"),
        ({"means": None}, "'means' is missing"),
        ({"means": np.zeros((4, 2, 2))}, "'means' has shape"),
        ({"means": np.array([print], object)}, "not plain numbers"),
        ({"log_weights": np.zeros((3, 2))}, "do not sum to 1"),
        ({"factors": np.ones((3, 2, 2, 2))}, "not Cholesky factors"),
        ({"ok": np.array("False")}, "wrong type"),
    ],
)
def test_a_changed_file_is_refused_with_the_cause(change, message, path):
    path.write_bytes((FORMAT_1 / "solution.npz").read_bytes())
    rewrite(path, **change)
    with pytest.raises(ValueError, match=message):
        av.load(path)


def test_other_files_are_told_from_damaged_ones(path):
    np.savez(path, a=1)
    for content in (path.read_bytes(), b"t,x\n0,1\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a result that av"):
            av.load(path)
    for size in (0, 1, 500, -1):
        path.write_bytes((FORMAT_1 / "solution.npz").read_bytes()[:size])
        with pytest.raises(ValueError, match="is damaged"):
            av.load(path)


def test_declared_sizes_are_not_believed(path, monkeypatch):
    huge = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        huge, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    )
    av.save(path, av.point(1.0))
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as members:
        members.writestr("more.npy", huge.getvalue() + bytes(2**21))
    with pytest.raises(ValueError, match="the size that it declares"):
        av.load(path)
    monkeypatch.setattr(archive, "_ALWAYS_ALLOWED", 2**20)
    with pytest.raises(ValueError, match="claim to unpack"):
        av.load(path)


def test_a_flipped_bit_never_changes_a_number(path):
    result, random = solution()[1].marginal("y"), np.random.default_rng(0)
    av.save(path, result)
    whole, refused = path.read_bytes(), 0
    for position in random.choice(len(whole), 400):
        content = bytearray(whole)
        content[position] ^= 1 << random.integers(8)
        path.write_bytes(content)
        try:
            loaded = av.load(path)
        except ValueError as error:
            refused += path.name in str(error)
        else:
            assert_same(loaded, result)
    assert refused > 200


def test_any_wrong_entry_in_the_header_is_a_value_error(path):
    def places(tree):
        for key in tree if isinstance(tree, dict) else range(len(tree)):
            yield tree, key
            yield from places(tree[key]) if isinstance(tree[key], dict | list) else ()

    stored, random = archive.read(FORMAT_1 / "solution.npz"), np.random.default_rng(0)
    wrong = [None, True, -1, 1e400, "x", [], [[]], {}, {"array": "means"}, {"tuple": 1}]
    refused = 0
    for parent, key in list(places(stored.header)):
        right, parent[key] = parent[key], wrong[random.integers(len(wrong))]
        archive.write(path, stored)
        parent[key], refused = right, refused + 1
        with suppress(ValueError):
            av.load(path)
            refused -= 1
    assert refused > 50


def test_a_file_of_format_2_still_loads():
    """It is `sediment` at t = 1, as `av.save` first wrote it. Never write it again."""
    loaded = av.load(FORMAT_1.with_name("format2") / "solution.npz")
    assert loaded.ok and loaded.method == "frozen" and loaded.components == (62,)
    assert reference.l1(loaded[0], case("sediment").truth, 1) < 1e-3 and loaded[0].pdf(0.0) > 1


def test_passages_walls_and_angles_of_format_2_still_load_and_save(path):
    """As `av.save` first wrote them. Never write them again."""
    names = "passage", "survivors", "phase", "absorbed"
    results = [av.load(FORMAT_1.with_name("format2") / f"{name}.npz") for name in names]
    for result in results:
        assert_same(again(result, path), result)
        assert archive.read(path).header["avsga_format"] == 3
    passage, survivors, phase, absorbed = results
    figures = walls.wiener_formulas(1, 1, 0.2)
    assert_allclose([passage.probability("high"), passage.mean()], figures, rtol=1e-4)
    assert_allclose(survivors.survival, [0.732840, 0.121989], atol=1e-4)
    assert survivors[1].pdf(0.35) > 0 == survivors[1].pdf(0.37)  # the wall has come to 0.359
    assert_allclose(phase.current([1.0, 4.0]), phase.current(0.1)[0], rtol=1e-3)
    assert absorbed.ends == passage.ends and abs(absorbed.passage_times.mean() - figures[1]) < 0.1


def test_counts_jumps_and_killing_of_format_3_still_load_and_save(path):
    """As `av.save` of version 0.3 wrote them. Never write them again."""
    names = "counts", "total", "bond", "passage", "smoothed", "fit"
    results = [av.load(FORMAT_1.with_name("format3") / f"{name}.npz") for name in names]
    for result in results:
        assert_same(again(result, path), result)
    counts, total, bond, passage, smoothed, fit = results
    assert_allclose([counts.mean[0], counts.cov[0, 0], *counts.pdf([0])], [8, 40, 0.04], rtol=1e-3)
    assert_allclose(
        total.mean[0], np.array([20, 10]) / 3 + np.array([10, -10]) / 3 / np.e**1.5, 1e-3
    )
    assert_allclose(bond.survival, [0.969166, 0.842346], atol=1e-4)
    assert_allclose(passage.probability("kill"), 1 - 1 / np.cosh(1), atol=1e-4)
    assert_allclose([smoothed.loglik, smoothed.mean[2, 0]], [-22.939092, -0.19555], atol=1e-3)
    assert fit.ok and fit.components == (48,) and fit.model.params["sigma"] == fit.params["sigma"]


def test_an_end_that_is_a_function_is_named_and_its_place_kept(path):
    stored = av.load(FORMAT_1.with_name("format2") / "survivors.npz")

    def wall(t, p):
        return 0.8 * jnp.exp(-0.8 * t)

    model = av.SDE({"x": "-x"}, 1, domain={"x": (-1, wall)}, absorb=walls.BOTH)
    loaded = again(stored._replace(_model=model), path)
    assert_array_equal(loaded.pdf(0.3), stored.pdf(0.3))
    with pytest.raises(ValueError, match="cannot hold the code of its Python function 'wall'"):
        loaded[0].current(0.1)


def test_a_draft_whose_writer_was_killed_is_removed_by_the_next_save(tmp_path):
    code = "import os, sys\nfrom avsga_jax._files.archive import replacing\n"
    code += "with replacing(sys.argv[1]): os._exit(1)"
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.npz"], check=False)
    assert len(list(tmp_path.iterdir())) == 1
    with archive.replacing(tmp_path / "b.npz"):  # a draft that is still being written stays
        av.save(tmp_path / "c.npz", av.point(1.0))
    assert sorted(each.name for each in tmp_path.iterdir()) == ["b.npz", "c.npz"]
