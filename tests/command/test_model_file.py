from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from avsga_jax._command.model_file import ModelFile

CIR = """\
# A café's rate
[drift]
x = "kappa*(mu - x)"
[noise]
x = "sigma*sqrt(x)"
[params]
kappa = 0.5
mu = 4.0
sigma = 0.4
[model]
calculus = "ito"
domain = { x = [0, inf] }
[start]
mean = [4.0]
cov = [0.1]
[solve]
t1 = 10.0
"""
DRIVEN = '[drift]\nx = "I"\n[noise]\nx = 1\n[inputs]\nI = {}\n'


def read(tmp_path, text, data=None):
    (tmp_path / "m.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return ModelFile(tmp_path / "m.toml", data)


def test_the_model_and_the_start(tmp_path):
    file = read(tmp_path, CIR)
    model, start = file.model(), file.start()
    assert_allclose([model.drift(0, 1.0)[0], model.diffusion(0, 2.0)[0, 0]], [1.5, 0.16])
    assert_allclose([start.mean[0], start.cov[0, 0]], [4, 0.1])
    assert model._domain == (("x", (0, np.inf)),)


@pytest.mark.parametrize(
    ("given", "size"), [("8", 8), ("[45, 38]", (45, 38)), ('"45,38"', (45, 38))]
)
def test_a_size_is_a_number_or_the_sites_of_a_lattice(tmp_path, given, size):
    assert read(tmp_path, f"{CIR}components = {given}").tables["solve"]["components"] == size


@pytest.mark.parametrize(
    ("given", "message"), [("45,38", "in brackets"), ("[]", "sites"), ("[45, 0]", "whole number")]
)
def test_a_bad_size(tmp_path, given, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, f"{CIR}components = {given}")


@pytest.mark.parametrize(
    "saved",
    [
        CIR.replace("\n", "\r\n").encode("utf-8-sig"),
        CIR.replace("\n", "\r\n").encode("utf-16"),
        CIR.replace("\n", "\r\n").encode("cp1252"),
        CIR.replace("\n", "\r").rstrip(),
        CIR.replace(" ", "\xa0"),
        CIR.replace("0.5", '"1/2"').replace("10.0", "10").replace("inf", '"inf"'),
    ],
    ids=["notepad", "powershell", "ansi", "old-mac", "web-page", "arithmetic"],
)
def test_however_it_was_saved(tmp_path, saved):
    assert read(tmp_path, saved).tables == read(tmp_path, CIR).tables


@pytest.mark.parametrize(
    ("given", "value"),
    [
        ("0.25", 0.25),
        ('{ signal = "sine", amplitude = 2, omega = "pi/30" }', 3**0.5),
        ('{ signal = "steps", times = [0, 5], values = [1, 7] }', 7),
        ('{ signal = "rossler", alpha = 1, omega = 1 }', -0.2950048),
        ('{ file = "in/drive.csv", time = "t", column = "dose" }', 2.0),
        ('{ file = "in/drive.csv", time = "t", column = "dose", shift = 5 }', 1.75),
        ('{ file = "in/drive.csv", time = "t", column = "dose", signal = "steps" }', 1.5),
    ],
)
def test_inputs(tmp_path, given, value):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "drive.csv").write_text("t;Dose\r\n0;1,5\r\n7;\r\n20;2,5\r\n", "utf-16")
    assert_allclose(read(tmp_path, DRIVEN.format(given)).model().drift(10, 0), value, rtol=1e-6)


def test_a_fit_keeps_its_inputs_on_the_clock_of_the_data(tmp_path):
    data, fit = tmp_path / "data.csv", '[fit]\ntime = "Date"\nunit = "day"\n'
    data.write_text("Date,x,rain\n2024-01-10,0,\n2024-01-11,0,4\n2024-01-13,0,8\n")
    (tmp_path / "rain.csv").write_text("Date,rain\n2024-01-01,0\n2024-01-21,20\n")
    own = '{ file = "rain.csv", time = "Date", unit = "day", column = "rain", shift = -9 }'

    def drift(given):
        return read(tmp_path, DRIVEN.format(given) + fit, data).model().drift(2, 0)

    assert (drift('{ column = "rain" }'), drift(own)) == (6, 11)
    with pytest.raises(ValueError, match="set `shift`"):
        drift(own.replace(", shift = -9", ""))
    with pytest.raises(ValueError, match="`unit` differs"):
        drift(own.replace("day", "hour"))


@pytest.mark.parametrize(
    ("start", "mean"),
    [("point = 2", 2), ("weights = [1, 3]\nmeans = [0, 4]\ncovs = 1", 3), ('file = "s.npz"', 5)],
)
def test_other_starts(tmp_path, start, mean):
    av.save(tmp_path / "s.npz", av.gaussian(5, 1))
    assert_allclose(
        read(tmp_path, CIR.replace("mean = [4.0]\ncov = [0.1]", start)).start().mean, mean
    )


def test_a_setting_among_the_parameters_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match=r"\[params\] tol is never used"):
        read(tmp_path, CIR.replace("[model]", "tol = 1e-6\n[model]")).model()


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("[params]", "[parms]", "no table [parms]; did you mean 'params'?"),
        ("calculus", "calculas", "[model] has an unknown key 'calculas'; did you mean 'calculus'?"),
        ("t1 = 10.0", "t1 = 10.0\n[fit]\npositve = []", "did you mean 'positive'?"),
        ("[solve]\n", "", "'t1' is no key of [start]; put it under [solve]"),
        ("[drift]", "tol = 1\n[drift]", "put it under [solve] or [fit]"),
        ('[noise]\nx = "sigma*sqrt(x)"', "", "the table [noise] is missing"),
        ("[start]", "[[start]]", "[start] must be a table"),
        ("kappa*", "kapa*", "did you mean 'kappa'?"),
        ("kappa*", "__import__('os').getpid()*", "in the drift of x"),
        ('calculus = "ito"', "", "calculus="),
        ("0.5", "true", "[params] kappa must be a number, not true"),
        ("0.5", "nan", "[params] kappa must be finite"),
        ("0.5", "9" * 400, "[params] kappa"),
        ("0.5", '"0,5"', "[params] kappa"),
        ("0.5", "0,5", "write decimals with a point\n    kappa = 0,5"),
        ("0.5", ".5", "a digit on each side"),
        ("0.5", "1/2", "formulas in quotes"),
        ('"ito"', "ito", "formulas in quotes"),
        ('"ito"', "“ito”", "use plain quotes"),
        ("mu = 4.0", "μ = 4.0", "not ASCII in quotes"),
        ("mu = 4.0", "kappa = 4.0", "only once"),
        ("mean = [4.0]", 'file = "C:\\Users\\a.npz"', "write a path with /"),
        ("[drift]", "```toml\n[drift]", "delete this line"),
        ("[0, inf]", "[0]", "[model] domain.x must be a pair"),
        ("[4.0]", "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("cov = [0.1]", "", "[start]: it has mean; give `mean` and `cov`"),
        ("[0.1]", "[-0.1]", "[start]: the covariance is not positive definite"),
        ("[4.0]", "[0.1]", "outside the domain"),
        ("t1 = 10.0", "", "[solve]: give the last time"),
        ("10.0", "-1", "must come after"),
        ("10.0", "1\nts = [1, 2]", "leave out `t1`"),
        ("10.0", "1\ntimes = 1e9", "from 2 to 100,000"),
        ("10.0", '1\nmethod = "moment"', "'moments'"),
        ("10.0", '1\n[inputs]\nI = { signal = "sin" }', "did you mean 'sine'?"),
        ("10.0", '1\n[inputs]\nI = { singal = "sine" }', "did you mean 'signal'?"),
        ("10.0", '1\n[inputs]\nI = { signal = "sine", omega = 1 }', "lacks the key 'amplitude'"),
        ("10.0", '1\n[inputs]\nI = { column = "a" }', "[inputs] I: say where the column is"),
    ],
    ids=lambda text: text[:16],
)
def test_a_mistake_is_named_with_its_remedy(avsga, right, wrong, message):
    assert right in CIR
    Path("m.toml").write_text(CIR.replace(right, wrong), "utf-8")
    status, out, err = avsga("solve m.toml")
    assert (status, out) == (2, "")
    assert "avsga: error: m.toml: " in err and message in err
