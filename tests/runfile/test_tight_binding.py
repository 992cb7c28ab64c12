"""Run files of tight-binding and Wannier models give what the Python API and closed forms give."""

import math
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import torchpt as tp
from tests.runfile import bands
from tests.runfile.bands import CHAIN, HALDANE
from tests.runfile.files import ONE, RING, assert_same, load, run, write
from tests.wannier import files as wannier_files
from torchpt.runfile import lint, wannier
from torchpt.runfile.reader import RunFile, Source
from torchpt.sweeps.api import check
from torchpt.sweeps.runner import Runner

EV, ANGSTROM, FS = 1 / 27.211386245988, 1 / 0.529177210903, 41.341373335
SHORT = "[time]\nstop = 4\nevery = 1\n[output]\ntensorboard = false\n"
KICKED = '[[terms]]\ntype = "kick"\nstrength = %s\n'
DRIVEN = """
[[terms]]
type = "relaxation"
t1 = 3
t2 = "T2"

[[terms]]
type = "field"
polarization = ["cos(angle)", "sin(angle)"]
gauge = "length"
pulse = { type = "continuous", amplitude = 0.3, omega = 1.5, phase = 1 }
"""
WANNIER = """
sweep.product.T2 = ["1 fs", "2 fs"]
system = { type = "wannier90", seed = 'model\\bn', kpoints = 3 }
terms = [{ type = "kick", strength = [0.01, 0, 0] }, { type = "relaxation", t2 = "T2" }]
state.electrons = 2
time = { stop = "0.1 fs", every = "0.025 fs" }
output.tensorboard = false
run.chunk = 1
"""
SSH = """
parameters = { a = "3 angstrom" }
state.electrons = 2
terms = [{ type = "kick", strength = "0.01 1/angstrom" }]
time = { stop = "0.2 fs", every = "0.05 fs" }
output.tensorboard = false

[system]
type = "tight_binding"
kpoints = 4
"""
LENGTHS = 'cell = "a"\ncentres = [0, "a/3"]\n'
BONDS = """bonds = [
  { orbitals = [1, 2], hopping = "-2 eV" },
  { orbitals = [2, 1], translation = 1, hopping = "-1 eV" },
]
"""
MATRICES = """translations = [-1, 0, 1]
hoppings = [[[0, "-1 eV"], [0, 0]], [[0, "-2 eV"], ["-2 eV", 0]], [[0, 0], ["-1 eV", 0]]]
"""
MIDPOINT = 'method = { type = "PTIM", step = 1 }\n'
SSH_HOPPINGS = -np.array([[[0, 1], [0, 0]], [[0, 2], [2, 0]], [[0, 0], [1, 0]]])


def slips(folder, text):
    return "\n".join(lint.slips(RunFile(Source.read(write(folder, text)))))


def test_a_swept_flux_and_polarization_with_relaxation_agree_with_python(tmp_path):
    sweep = (
        '[sweep.product]\nflux = ["-60 deg", "90 deg"]\n[sweep.zip]\nangle = [0, 1]\nT2 = [2, 5]'
    )
    names = ["current", "intraband_current", "vector_potential", "populations"]
    text = sweep + HALDANE + "beta = 2\n" + DRIVEN + SHORT + f"observables = {names}"
    data = run(tmp_path, text)
    for flux, member, angle, t2 in (-60, 0, 0, 2), (90, 1, 1, 5):
        model = bands.haldane(math.radians(flux))
        state = tp.thermal_state(model, 1, 2.0)  # in no field, though the pulse starts with one
        field = tp.Field(tp.pulses.Continuous(0.3, 1.5, 1), [math.cos(angle), math.sin(angle)])
        driven = model + field + tp.Relaxation(3, t2, state=state)
        expected = tp.propagate(driven, state, data.time.values, observables=names).observables
        for name in names:
            np.testing.assert_allclose(data[name].sel(flux=flux)[member], expected[name], atol=1e-5)
    assert data.populations.kx.dims == ("kpoint",)
    np.testing.assert_allclose(np.stack([data.kx, data.ky], 1), model.kpoints)
    np.testing.assert_allclose(data.cell_measure, 0.75**0.5)
    assert data.attrs["warnings"] == ""
    assert (data.kx.units, data.cell_measure.units) == ("1/bohr", "bohr^2")


@pytest.mark.parametrize(
    "model",
    [
        LENGTHS + BONDS,
        LENGTHS + MATRICES,
        'unit = "angstrom"\ncell = [[3]]\ncentres = [[0], [1]]\n' + BONDS,
        'unit = "angstrom"\ncell = 3\ncoordinates = "fractional"\ncentres = [0, "1/3"]\n' + BONDS,
        'cell = "a"\ntranslations = [-1, 0, 1]\nhoppings = { file = "h.npy", unit = "eV" }\n'
        'position = { file = "r.npy", unit = "angstrom" }',
        LENGTHS + 'spin = "polarized"\ntranslations = [-1, 0, 1]\n[system.hoppings]\n'
        'up = { file = "h.npy", unit = "eV" }\ndown = { file = "h.npy", unit = "eV" }',
    ],
)
def test_each_way_to_write_a_model_gives_the_same(model, tmp_path):
    np.save(tmp_path / "h.npy", SSH_HOPPINGS)
    np.save(tmp_path / "r.npy", np.multiply.outer([0, 1, 0], [np.diag([0.0, 1])]))
    data = run(tmp_path, SSH + model)
    chain = tp.Hamiltonian.from_tight_binding(
        3 * ANGSTROM, [-1, 0, 1], SSH_HOPPINGS * EV, kpoints=4, centres=[0, ANGSTROM]
    )
    start, kicked = tp.thermal_state(chain, 2, math.inf), chain + tp.Kick(0.01 / ANGSTROM)
    expected = tp.propagate(kicked, start, data.time.values, observables=["current"])
    np.testing.assert_allclose(data.current, expected.observables["current"], atol=1e-8)
    assert abs(data.current).max() > 1e-3
    assert data.attrs["warnings"] == ""


def test_a_member_with_no_hopping_has_the_mesh_of_the_others(tmp_path):
    text = "sweep.product.w = [0, 1]\nrun.chunk = 1" + CHAIN.replace("= 1\n", "= 1\nbeta = 3\n")
    data = run(tmp_path, text + KICKED % 0.1 + SHORT + 'observables = ["current", "populations"]')
    k = data.kx.values
    filling = 1 / (1 + np.exp(-6 * np.cos(2 * k)))
    np.testing.assert_allclose(data.populations[:, 0, :, 0], [0.5 + 0 * k, filling], atol=1e-9)
    current = 2 * np.mean(filling * 4 * np.sin(2 * (k + 0.1)))
    np.testing.assert_allclose(data.current[:, -1, 0], [0, current], atol=1e-9)


def test_a_swept_mesh_and_cell_have_their_own_k_points(tmp_path):
    text = CHAIN.replace("10", '"count"').replace("cell = 2", 'cell = "count"')
    text = "sweep.product.count = [2, 6]\nparameters.w = 1" + text + SHORT + 'states = "final"'
    data = run(tmp_path, text)
    assert "kx" not in data
    np.testing.assert_allclose(data.grid_kx[0], [0, -np.pi / 2, *[np.nan] * 4])
    np.testing.assert_allclose(data.grid_kx[1], 2 * np.pi * np.fft.fftfreq(6, 6))


def test_formulas_of_the_coordinates_are_taken_at_the_centres(tmp_path):
    text = SSH.replace('"kick", strength = "0.01 1/angstrom"', '"potential", v = "100*x"')
    text = text.replace("output.", 'output.operators.place = "x + 1"\noutput.')
    data = run(tmp_path, text.replace('"0.2 fs", every = "0.05 fs"', "0.01") + LENGTHS + BONDS)
    np.testing.assert_allclose(data.place, 2, atol=1e-4)  # both electrons are at x = 0


def test_wannier_files_are_read_once_and_travel_with_the_run(tmp_path, monkeypatch):
    shutil.copytree(wannier_files.SAMPLES, tmp_path / "model")
    reads, read = [], wannier.read_wannier90
    monkeypatch.setattr(wannier, "read_wannier90", lambda *x, **y: reads.append(x) or read(*x, **y))
    wannier._parsed.cache_clear()
    run(tmp_path, WANNIER)
    assert len(reads) == 1
    shutil.rmtree(tmp_path / "model")
    wannier._parsed.cache_clear()
    with pytest.warns(UserWarning, match="has changed"):
        tp.resume(tmp_path / "out", until="0.15 fs")
    data = load(tmp_path / "out")
    model = tp.Hamiltonian.from_wannier90(wannier_files.SAMPLES / "bn", kpoints=3)
    driven = model + tp.Kick([0.01, 0, 0]) + tp.Relaxation(t2=[FS, 2 * FS])
    state = tp.thermal_state(model, 2, math.inf)
    expected = tp.propagate(driven, state, data.time.values, observables=["current"])
    np.testing.assert_allclose(data.current, expected.observables["current"], atol=1e-7)
    np.testing.assert_allclose(data.cell_measure, model.volume)
    assert data.cell_vectors.shape == (2, 2, 3)


def test_faults_of_wannier_files_name_them_as_the_run_file_does(tmp_path):
    file, model = write(tmp_path, WANNIER), wannier_files.honeycomb()
    with pytest.raises(ValueError, match=r"run\.toml: system: There is neither .*bn_tb\.dat"):
        check(file, None, None)
    (tmp_path / "model").mkdir()
    wannier_files.write(tmp_path / "model/bn", model, "hr win")
    with pytest.warns(tp.InputWarning, match="no positions"):
        check(file, None, None)
    wannier_files.save(tmp_path / "model/bn", {"hr": wannier_files.texts(model)["hr"][:-200]})
    with pytest.raises(ValueError, match=r"run\.toml: system: model/bn_hr\.dat"):
        check(file, None, None)


def test_a_run_with_t1_resumes_to_the_same_numbers(tmp_path, monkeypatch):
    sweep = "parameters = { flux = 1, T2 = 2 }\nsweep.product.angle = [0, 1]\n"
    text = sweep + "run.checkpoint_every = 0\n" + HALDANE + "beta = 2\n" + DRIVEN
    text += KICKED % "[0.1, 0]\ntime = 2" + SHORT
    expected, keep = run(tmp_path, text, "whole"), Runner._keep

    def stop(runner, index, record):
        keep(runner, index, record)
        raise KeyboardInterrupt

    monkeypatch.setattr(Runner, "_keep", stop)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, text)
    monkeypatch.undo()
    assert not (tmp_path / "out/result.nc").exists()
    tp.resume(tmp_path / "out")
    assert_same(load(tmp_path / "out"), expected, atol=0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[2, 1], translation = 1", "[1, 2]", r"bonds\[2\] is bonds\[1\] again"),
        ("[2, 1], translation = 1", "[2, 1]", r"bonds\[1\] in reverse.*partner is added"),
        ("[2, 1], translation = 1", "[2, 2]", r"bonds\[2\]: .*itself.*onsite"),
        ("[2, 1]", "[0, 1]", "from 1"),
        ("[2, 1]", "[3, 1]", "orbital 3, and centres or onsite give only 2"),
        ("[2, 1]", "[1.5, 1]", "whole number"),
        ("orbitals = [2, 1]", "from = 2, to = 1", "Give orbitals"),
        ("translation = 1", "translation = [1, 0]", "2 entries, and the cell 1"),
        ('"-1 eV"', '"1 fs"', "unit of time"),
        ('"-1 eV"', '"0.1j"', "phase"),
        ('centres = [0, "a/3"]', "onsite = [0]", "give only 1"),
        ("centres =", "onsite = [0]\ncentres =", "centres has 2 orbitals, and onsite 1"),
        ("centres =", "centers =", "Give centres"),
        ('[0, "a/3"]', "[[0, 0], [1, 0]]", r"centres has shape \(2, 2\)"),
        (LENGTHS + BONDS, "cell = 1\n" + BONDS.replace("2", "4"), "No bond has the orbital 2"),
        ('centres = [0, "a/3"]', 'coordinates = "fractional"', "Add those"),
        ("centres =", 'coordinates = "fractional"\ncentres =', "plain number"),
        ("cell =", 'unit = "bohr"\ncell =', "plain number"),
        ("cell =", "translations = [0]\ncell =", "bonds does not go with translations"),
        (BONDS, MATRICES.replace("-2 eV", "2j"), "imag = "),
        ("centres =", 'onsite = ["1j", 0]\ncentres =', "Give real energies"),
        (BONDS, "", "Give bonds"),
        (BONDS, MATRICES.replace('["-1 eV", 0]', "[0, 0]"), "not Hermitian"),
        (BONDS, MATRICES.replace("-1, 0, 1", "0, 1"), "for each of the 2 translations"),
        ("kpoints = 4", "kpoints = 10000000", "limit is"),
        ("kpoints = 4", "", "kpoints: This is missing"),
        ("state.electrons = 2", "", r"\[state\] with electrons"),
        ("state.electrons = 2", "state = { electrons = 2, kick = 0.1 }", "as a term"),
        ("terms = [", 'terms = [{ type = "relaxation" }, ', "Give t1 or t2"),
        ("terms = [", 'terms = [{ type = "relaxation", t1 = "-1 fs" }, ', "t1 must be"),
        ("terms = [", MIDPOINT + 'terms = [{ type = "relaxation", t2 = 99 }, ', "Relaxation.*Auto"),
        ("output.", 'output.operators.kx = "x"\noutput.', "'kx' already has a meaning"),
        ("output.", 'output.observables = ["dipole"]\noutput.', "no dipole"),
    ],
)
def test_mistakes_are_refused_with_their_remedy(old, new, message, tmp_path):
    text = SSH + LENGTHS + BONDS
    with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
        check(write(tmp_path, text.replace(old, new)), None, None)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"-1 eV"', "-1", 'system.bonds: hopping is -1 with no unit.*"-1 eV"'),
        (LENGTHS, "cell = 3\ncentres = [1, 2]\n", '^.*centres.*\n.*system.cell: .*"3 angstrom".*$'),
        ('"a/3"', "0.33", "system.centres: .* is 0.33 with no unit"),
        ("terms = [", 'terms = [{ type = "relaxation", t2 = 5 }, ', '"5 fs"'),
        ("state.", "state.temperature = 4\nstate.", '"4 K"'),
    ],
)
def test_a_bare_number_among_laboratory_units_is_a_slip(old, new, message, tmp_path):
    assert re.search(message, slips(tmp_path, (SSH + LENGTHS + BONDS).replace(old, new)))


def test_a_model_in_its_own_units_has_no_slips(tmp_path):
    text = 'parameters = { flux = "90 deg", angle = 0, T2 = 2 }' + HALDANE + "temperature = 2\n"
    assert slips(tmp_path, text + DRIVEN + SHORT) == ""


def test_the_new_names_stay_free_in_other_run_files(tmp_path):
    names = "vector_potential", "intraband_current", "kx", "conductivity", "cell_measure"
    operators = "".join(f'operators.{name} = "x"\n' for name in names)
    data = run(tmp_path, ONE + RING + "[output]\n" + operators)
    assert {(data[name].dims, data[name].units) for name in names} == {(("time",), "au")}


def test_the_models_in_the_manual_pass_the_check(tmp_path):
    page = (Path(__file__).parents[2] / "docs/run-files.md").read_text()
    blocks = re.findall(r"^```toml\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    models = [x for x in blocks if '"tight_binding"' in x or '"wannier90"' in x]
    shutil.copytree(wannier_files.SAMPLES, tmp_path / "wannier")
    assert len(models) == 2
    for text in models:
        with warnings.catch_warnings(action="error", category=tp.InputWarning):
            assert "Bloch" in check(write(tmp_path, text), None, None)
