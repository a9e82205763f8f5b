"""`read_sbml`, on the Discrete Stochastic Model Test Suite and on files made here."""

import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from tests.series import DATA

libsbml = pytest.importorskip("libsbml")

SUITE = sorted((DATA / "dsmts").glob("*.xml"))
WITH_EVENTS = [path for path in SUITE if int(path.name[:5]) in (28, 29, 32, 33)]
PLAIN = [path for path in SUITE if path not in WITH_EVENTS]


def table_of(path, names):
    table = pd.read_csv(path.with_name(f"{path.name[:5]}-results.csv"))[1:]
    return table.time.to_numpy(), *(
        table[[f"{x}-{k}" for x in names]].to_numpy() for k in ("mean", "sd")
    )


@pytest.mark.parametrize("path", PLAIN, ids=lambda path: path.stem)
def test_the_suites_means_and_spreads(path):
    model, start = av.read_sbml(path)
    ts, means, sds = table_of(path, model.names)
    found = av.solve(model, start, ts)
    assert found.ok
    assert_allclose([found.mean, np.diagonal(found.cov, 0, 1, 2) ** 0.5], [means, sds], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("path", [p for p in PLAIN if "l3" in p.name], ids=lambda path: path.stem)
def test_the_suites_means_by_paths(path):
    model, start = av.read_sbml(path)
    ts, means, sds = (each[9::10] for each in table_of(path, model.names))
    found = av.simulate(model, start, ts, key=jax.random.key(0), paths=1000)
    assert (abs(found.mean - means) < 4.5 * sds / 1000**0.5).all()
    assert_allclose(np.diag(found.cov[0]) ** 0.5, sds[0], rtol=0.2)


@pytest.mark.parametrize("path", WITH_EVENTS, ids=lambda path: path.stem)
def test_the_suites_events_are_refused(path):
    with pytest.raises(ValueError, match="it uses events"):
        av.read_sbml(path)


def written(tmp_path, law="k*A", change=lambda model: None, reversible=False):
    """Return the file of A → B in a cell of size 2, from 20 molecules of A."""
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    cell, k, reaction = model.createCompartment(), model.createParameter(), model.createReaction()
    cell.setId("cell"), cell.setSize(2), cell.setConstant(True)
    k.setId("k"), k.setValue(0.5), k.setConstant(False)
    reaction.setId("r"), reaction.setReversible(reversible)
    for name, amount, side in (
        ("A", 10, reaction.createReactant()),
        ("B", 0, reaction.createProduct()),
    ):
        species = model.createSpecies()
        species.setId(name), species.setCompartment("cell"), species.setInitialConcentration(amount)
        species.setHasOnlySubstanceUnits(False), species.setBoundaryCondition(False)
        species.setConstant(False)
        side.setSpecies(name), side.setStoichiometry(1), side.setConstant(True)
    reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    change(model)
    (path := tmp_path / "model.xml").write_text(libsbml.writeSBMLToString(document), "utf-8")
    return path


def adding(kind, formula, **settings):
    def change(model):
        part = getattr(model, f"create{kind}")()
        part.setMath(libsbml.parseL3Formula(formula))
        for name, value in settings.items():
            getattr(part, f"set{name}")(value)

    return change


@pytest.mark.parametrize(
    "law, change, mean",
    [
        ("cell*k*A", lambda model: None, 20 * np.exp(-0.5)),
        ("twice(A)", adding("FunctionDefinition", "lambda(x, 2*x)", Id="twice"), 20 / np.e),
        ("k*A", adding("AssignmentRule", "4*time", Variable="k"), 20 / np.e),
        ("k*A", adding("InitialAssignment", "2*cell", Symbol="k"), 20 / np.e**2),
        ("k*A", adding("InitialAssignment", "k*8", Symbol="A"), 8 * np.exp(-0.25)),
        ("piecewise(4*A, time < 0.5, 0)", lambda model: None, 20 / np.e),
        ("log10(100)*sqrt(4)*exponentiale^0*A/2", lambda model: None, 20 / np.e),
    ],
)
def test_formulas_mean_what_sbml_says(tmp_path, law, change, mean):
    assert_allclose(
        av.solve(*av.read_sbml(written(tmp_path, law, change)), [1]).mean[0, 0], mean, 1e-4
    )


def test_a_reversible_reaction_is_split_into_its_directions(tmp_path):
    found = av.stationary(*av.read_sbml(written(tmp_path, "cell*(k*A - 1.5*B)", reversible=True)))
    assert_allclose([found.mean[0], found.cov[0, 0]], [15, 20 * 0.75 * 0.25], rtol=1e-5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_usual_encoding_gives_the_same_model(tmp_path, encoding):
    path = written(tmp_path, change=lambda model: model.setName("Hélène's µ-model"))
    clean = repr(av.read_sbml(path))
    path.write_text("\n" + path.read_text("utf-8"), encoding, newline="\r\n")
    assert repr(av.read_sbml(path)) == clean


@pytest.mark.parametrize(
    "law, change, message",
    [
        ("k*A", adding("RateRule", "1", Variable="k"), "rate rules"),
        ("k*A", adding("AlgebraicRule", "k - 1"), "algebraic rules"),
        ("k*delay(A, 1)", lambda model: None, "delays"),
        ("q*A", lambda model: None, "unknown symbol 'q'"),
        ("k*A", adding("AssignmentRule", "k + k", Variable="k"), "refer to themselves"),
        ("k*A", adding("InitialAssignment", "k + 1", Symbol="k"), "depends on itself"),
        ("k*A", lambda model: model.getSpecies("A").setInitialAmount(0.5), "no whole number"),
        ("k*A", lambda model: model.getParameter("k").unsetValue(), "k has no value"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, law, change, message):
    with pytest.raises(ValueError, match=message):
        av.read_sbml(written(tmp_path, law, change))


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "<html><body/></html>", "SBML"),
        (lambda text: text + " " * 2**23, "past the limit"),
        (lambda text: "<a>" * 50_000 + "</a>" * 50_000, "nested deeper"),
        (
            lambda text: text.replace(
                "<sbml", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "other.txt">]><sbml'
            ),
            "DOCTYPE",
        ),
    ],
)
def test_a_bad_file_is_refused(tmp_path, spoil, message):
    path = written(tmp_path)
    path.write_text(spoil(path.read_text("utf-8")), "utf-8")
    with pytest.raises(ValueError, match=message):
        av.read_sbml(path)


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"pip install .*\[sbml\]"):
        av.read_sbml("model.xml")
