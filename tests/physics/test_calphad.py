"""Definitions from CALPHAD databases. The parameters of Al-Zn are an Mey's; all others are made up."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pycalphad
import pytest
from physics.support import distance, simulate, slow

import heqcore as heq
from heqcore.runfiles import read_document, resolve
from heqcore.sweeps import input_files

EXAMPLE = Path(__file__).parents[2] / "config" / "examples" / "alzn.yaml"
ALZN = EXAMPLE.with_suffix(".tdb")
MADE_UP = """
ELEMENT VA VACUUM 0 0 0 !
ELEMENT A BCC 1 0 0 !
ELEMENT B BCC 1 0 0 !
ELEMENT C BCC 1 0 0 !
FUNCTION GA 298.15 -7000+130*T-24*T*LN(T)-2E-3*T**2; 700 Y -9000+150*T-26*T*LN(T)+1E25*T**(-9); 900 Y
   -9500+160*T-27*T*LN(T); 3000 N !
TYPE_DEFINITION % SEQ * !
TYPE_DEFINITION & GES A_P_D BCC MAGNETIC -1.0 0.4 !
PHASE BCC %& 2 1 3 !
CONSTITUENT BCC : A,B : C,VA : !
PARAMETER G(BCC,A:VA;0) 298.15 GA#; 3000 N !
PARAMETER G(BCC,B:VA;0) 298.15 GA#+2000-T*EXP(-300/T); 3000 N !
PARAMETER G(BCC,A:C;0) 298.15 GA#+90000; 3000 N !
PARAMETER G(BCC,A,B:VA;0) 298.15 20000-9*T; 3000 N !
PARAMETER G(BCC,A:C,VA;1) 298.15 -190*T; 3000 N !
PARAMETER TC(BCC,A:VA;0) 298.15 1000; 3000 N !
PARAMETER TC(BCC,B:VA;0) 298.15 -800; 3000 N !
PARAMETER TC(BCC,A,B:VA;1) 298.15 500; 3000 N !
PARAMETER BMAGN(BCC,A:VA;0) 298.15 2.2; 3000 N !
PARAMETER BMAGN(BCC,B:VA;0) 298.15 -0.9; 3000 N !
PHASE LIQUID % 1 1 !
CONSTITUENT LIQUID : A,B,C : !
PARAMETER G(LIQUID,A,B;2) 298.15 3000; 3000 N !
PARAMETER G(LIQUID,A,B,C;0) 298.15 -7000; 3000 N !
PHASE SALT % 2 2 1 !
CONSTITUENT SALT : A,B : C : !
PARAMETER G(SALT,A:C;0) 298.15 -30000; 3000 N !
PARAMETER G(SALT,A,B:C;0) 298.15 5000; 3000 N !
PHASE BROKEN % 1 1 !
CONSTITUENT BROKEN : A,B : !
PARAMETER G(BROKEN,A;0) 298.15 GMISSING#; 3000 N !
"""
RUN = """\
model:
  free_energy: G + 20*grad2(c)
  fields: {c: {conserved: true, mobility: 1e-3}}
  parameters: {T: 550}
  definitions:
    G:
      tdb: alzn.tdb
      phase: FCC_A1
      fractions: {ZN: c, AL: 1 - c}
      temperature: T
grid: {shape: [16], length: 1}
initial: 0.35 + 0.01*cos(2*pi*x)
time: {t_end: 1e-3, dt: 1e-3}
"""


def written(text=RUN, folder="."):
    Path(folder).mkdir(exist_ok=True)
    shutil.copy(ALZN, folder)
    Path(folder, "made.tdb").write_text(MADE_UP)
    Path(folder, "run.yaml").write_text(text)
    return Path(folder, "run.yaml")


def example(**changes):
    return read_document(EXAMPLE).override({"model.definitions.G.tdb": str(ALZN), **changes}).data


def test_the_example_reaches_the_binodal_of_aluminium_and_zinc():
    grid = {"shape": [192], "length": 6e-8, "boundary": "no_flux"}
    start = "0.365 + 0.2*tanh((x - 3e-8)/3e-9)"
    result = heq.run(example(grid=grid, initial=start, time={"t_end": 1e4}, output={}))
    assert distance(result.c[-1, [0, -1]], [0.140756, 0.591065]) < 2e-6


def test_a_wave_in_the_example_grows_at_cahns_rate():
    c, T, k = 0.35, 550, 2 * np.pi / 1e-8
    al_less_zn = np.polynomial.Polynomial([1, -2])
    terms = 7297.5 + 0.47512 * T, 6612.9 - 4.5911 * T, -3097.2 + 3.30635 * T
    excess = np.polynomial.Polynomial([0, 1, -1]) * np.polynomial.Polynomial(terms)(al_less_zn)
    curvature = (excess.deriv(2)(c) + 8.3145 * T / (c * (1 - c))) / 1e-5
    rate = -1e-16 * c * (1 - c) * 1e-5 / (8.3145 * T) * k**2 * (curvature + 2e-10 * k**2)
    grid, start = {"shape": [16], "length": 1e-8}, "0.35 + 1e-6*cos(2*pi*x/1e-8)"
    result = heq.run(example(grid=grid, initial=start, time={"t_end": 1, "tolerance": 1e-7}, output={}))
    assert rate > 0.5
    assert np.log(result.c[-1].std() / result.c[0].std()) == pytest.approx(rate, rel=1e-4)


@pytest.mark.parametrize(
    ("phase", "fractions", "sites"),
    [
        ("BCC", {"a": "1 - c", "b": "c"}, lambda c: [1 - c, c, 1]),
        ("BCC", {"C": "c/2", "A": "1 - c/2"}, lambda c: [1, c / (6 - 3 * c), 1 - c / (6 - 3 * c)]),
        ("liquid", {"A": "c/2", "B": "1 - c", "C": "c/2"}, lambda c: [c / 2, 1 - c, c / 2]),
        ("LIQUID", {"A": "c", "B": "1 - c", "C": "none"}, lambda c: [c, 1 - c, 0]),
        ("SALT", {"A": "2*c/3", "B": "2*(1 - c)/3", "C": "1/3"}, lambda c: [c, 1 - c, 1]),
        ("SALT", {"A": "c", "B": "1 - c"}, lambda c: [c, 1 - c, 1]),
    ],
    ids=["magnetic", "interstitial", "ternary", "absent", "mole_fractions", "site_fractions"],
)
def test_the_energy_is_pycalphads_at_every_composition_and_temperature(phase, fractions, sites):
    written()
    block = {"tdb": "made.tdb", "phase": phase, "fractions": fractions, "temperature": "200 + 1000*y"}
    model = heq.GradientFlow("c^2", {"c": {}}, {"none": 0}, definitions={"G": block})
    grid = heq.Grid((12, 6), 1, boundary="no_flux")
    found = simulate(model, grid, "x", t_end=0, derived={"gibbs": "G"}).gibbs[0]
    elements = {*map(str.upper, fractions), "C" if phase == "SALT" else "VA"}
    c, y = grid.coordinates().values()
    points = np.array([sites(each) for each in c], float)
    expected = pycalphad.calculate(
        pycalphad.Database("made.tdb"),
        sorted(elements),
        phase.upper(),
        T=200 + 1000 * y,
        P=101325,
        N=1,
        points=points,
    )
    assert distance(found, expected.GM.squeeze().T) < 1e-7


def test_a_run_is_named_by_what_the_file_says_and_outlives_it():
    def key(path):
        return resolve(read_document(path)).key

    first, second = written(folder="one"), written(folder="two")
    saved = Path("two/alzn.tdb")
    saved.write_bytes(("$ réévalué\n" + ALZN.read_text().lower()).replace("\n", "\r\n").encode("cp1252"))
    assert key(first) == key(second)
    saved.write_text(ALZN.read_text().replace("7297.5", "7297.6"))
    assert key(first) != key(second)
    assert input_files(first) == [first.parent.absolute() / "alzn.tdb"]

    result = heq.run(first, "out.zarr").load()
    shutil.rmtree("one")
    assert heq.run(heq.run_file(heq.open_result("out.zarr"))).c.equals(result.c)


@slow
def test_a_sweep_takes_the_keys_of_a_definition():
    path = written(RUN + "sweep: {model.definitions.G.temperature: [500, 600]}\n")
    swept = heq.sweep(path, output="sweep.zarr", workers=1)
    alone = heq.run(written(RUN.replace("550", "600")))
    assert swept.energy.sel(temperature=600)[-1] == alone.energy[-1] != swept.energy.sel(temperature=500)[-1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("alzn.tdb", "lost.tdb", r"line 7.*G.tdb.*lost.tdb: cannot read it"),
        ("alzn.tdb", "run.yaml", "line 7.*cannot read it as a TDB file; see line 1"),
        ("FCC_A1", "FCC", "line 8.*no phase FCC; did you mean 'FCC_A1'"),
        ("ZN: c", "ZR: c", "line 9.*no constituent ZR"),
        ("ZN: c", "ZN: cc", "line 9.*fractions.ZN.*unknown name 'cc'"),
        ("1 - c", "c", "line 9.*add up to 1"),
        ("temperature: T", "temprature: T", "line 10.*did you mean 'temperature'"),
        ("temperature: T", "temperature: T +", "line 10.*ends too soon"),
        ("temperature: T", "temperature: -20", "line 10.*in kelvin"),
        ("      temperature: T\n", "", "line 6.*has no temperature"),
    ],
)
def test_a_fault_is_located(old, new, message):
    with pytest.raises(heq.InputError, match=message):
        heq.run(written(RUN.replace(old, new)))


@pytest.mark.parametrize(
    ("phase", "fractions", "message"),
    [
        ("BCC", {"A": "c/2", "B": "c/2", "C": "1 - c"}, "mixes on 2 sublattices"),
        ("SALT", {"A": "c", "C": "1 - c"}, "nothing that mixes"),
        ("SALT", {"C": 1}, "also needs one of A, B"),
        ("BROKEN", {"A": "c", "B": "1 - c"}, "GMISSING, which no FUNCTION defines"),
    ],
)
def test_a_phase_that_cannot_serve_is_refused(phase, fractions, message):
    written()
    block = {"tdb": "made.tdb", "phase": phase, "fractions": fractions, "temperature": 500}
    with pytest.raises(heq.InputError, match=message):
        heq.GradientFlow("G", {"c": {}}, definitions={"G": block})


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pycalphad", None)
    with pytest.raises(heq.InputError, match=r"heqcore\[calphad\]"):
        heq.run(written())
