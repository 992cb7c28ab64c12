"""The state from which a run file starts, also for a run that an earlier release began."""

import json
import re
import shutil

import numpy as np
import pytest

import torchpt as tp
from tests.runfile.files import load, run, write

STEP = """
system = { type = "grid", lower = -7, upper = 7, points = 32, periodic = false }
state.electrons = 1
method = { type = "Exponential", step = 0.1 }
time = { start = %g, stop = 2, every = 0.5 }
output.tensorboard = false
[[terms]]
type = "field"
gauge = "%s"
pulse = { type = "continuous", amplitude = 0.1, omega = 0, phase = "90 deg" }
[[terms]]
type = "kinetic"
[[terms]]
type = "potential"
v = "x**2 / 2"
"""


def as_first_released(folder):
    """The run in `folder`, as the first release would have left it before any step."""
    manifest = json.loads((folder / "torchpt.json").read_text())
    del manifest["revision"], manifest["checksum"]
    (folder / "torchpt.json").write_text(json.dumps(manifest | {"version": 1}))
    shutil.rmtree(folder / "checkpoints")
    for _ in range(2):  # the second time from the manifest that the first wrote
        (folder / "result.nc").unlink()
        shutil.rmtree(folder / "checkpoints", ignore_errors=True)
        tp.resume(folder)
    return load(folder)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("gauge", ["length", "velocity"])
def test_a_field_that_is_on_at_the_start_finds_the_field_free_state(tmp_path, gauge, start):
    data = run(tmp_path, STEP % (start, gauge))
    np.testing.assert_allclose(data.dipole[:, 0], 0.1 * (np.cos(data.time - start) - 1), atol=1e-5)


def test_an_earlier_run_still_starts_in_its_field(tmp_path):
    run(tmp_path, STEP % (0, "length"))
    np.testing.assert_allclose(as_first_released(tmp_path / "out").dipole, -0.1, atol=1e-5)


def molecule(folder, atoms, basis, keys="", rest=""):
    pytest.importorskip("pyscf")
    listed = [[symbol, 0, 0, z] for symbol, z in atoms]
    text = f"""
    system = {{ type = "molecule", unit = "bohr", atoms = {listed}, basis = "{basis}"{keys} }}
    time.at = [0, 0.001]
    method = {{ type = "RK4", step = 0.001 }}
    output = {{ tensorboard = false, observables = ["energy", "spin_density"] }}
    """
    return run(folder, text + rest, overwrite=True)


@pytest.mark.parametrize(
    ("element", "basis", "key", "pyscf_keys", "electrons"),
    [
        ("I", "def2-SVP", "", {"ecp": "def2-svp"}, 26),
        ("Cl", "lanl2dz", "", {"ecp": "lanl2dz"}, 8),
        ("F", "ccecp-cc-pvdz", "", {"ecp": "ccecp"}, 8),
        ("F", "bfd-vdz", "", {"ecp": "bfd"}, 8),
        ("F", "gth-szv", ', ecp = "gth-pade"', {"pseudo": "gth-pade"}, 8),
        ("F", "sto-3g", ', ecp = { F = "sbkjc" }', {"ecp": {"F": "sbkjc"}}, 8),
        ("F", "sto-3g", "", {}, 10),
    ],
)
def test_a_basis_gets_its_core_potential(tmp_path, element, basis, key, pyscf_keys, electrons):
    data = molecule(tmp_path, [("H", 0), (element, 2.5)], basis, key)
    atoms = f"H 0 0 0; {element} 0 0 2.5"
    mol = pytest.importorskip("pyscf").M(atom=atoms, unit="bohr", basis=basis, **pyscf_keys)
    assert data.trace[0] == pytest.approx(electrons)
    assert data.energy[0] == pytest.approx(mol.RHF().run(verbose=0).e_tot, abs=1e-7)


def test_a_valence_basis_runs_with_all_electrons_only_on_request(tmp_path):
    atoms = [("H", 0), ("Li", 3)]
    for basis, key, message in [
        ("gth-dzv", "", 'Give ecp its name, such as "gth-pbe"'),
        ("sbkjc", ', ecp = "sbkj"', "no ecp 'sbkj'"),
        ("sbkjc", ', ecp = { Na = "sbkjc" }', "not among the atoms"),
    ]:
        with pytest.raises(ValueError, match=message):
            molecule(tmp_path, atoms, basis, key)
    assert molecule(tmp_path, atoms, "sbkjc", ', ecp = "none"').trace[0] == pytest.approx(4)
    assert molecule(tmp_path, atoms, "sbkjc").trace[0] == pytest.approx(2)
    assert as_first_released(tmp_path / "out").trace[0] == pytest.approx(4)


@pytest.mark.parametrize(
    ("keys", "rest"),
    [
        (', temperature = "300 K"', ""),
        ("", 'state.temperature = "300 K"'),
        ("", 'state = { electrons = 2, temperature = "300 K" }'),
    ],
)
def test_a_temperature_keeps_the_unpaired_electrons(tmp_path, keys, rest):
    rest += "\nsweep.product.u = [0, 2]"
    data = molecule(tmp_path, [("H", 0), ("H", 1.4)], "6-31g", ', unpaired = "u"' + keys, rest)
    np.testing.assert_allclose(data.spin_density.sum("point"), [[0, 0], [2, 2]], atol=1e-8)
    mol = pytest.importorskip("pyscf").M(atom="H 0 0 0; H 0 0 1.4", unit="bohr", basis="6-31g")
    np.testing.assert_allclose(data.energy[1], mol.set(spin=2).UHF().run(verbose=0).e_tot)


@pytest.mark.parametrize(
    "keys",
    [
        'given = "A"\npulse = "0.1 * sin(2*t - 2)"',
        'given = "A"\npulse = { type = "continuous", omega = 2, delay = 1, '
        'amplitude = "1.243840 V*fs/nm" }',
        'given = "A"\npulse.file = "a.dat"',
        'gauge = "velocity"\npulse = "-0.2 * cos(2*t - 2)"',
    ],
    ids=["formula", "pulse", "table", "field"],
)
def test_a_pulse_given_as_a_vector_potential(tmp_path, keys):
    rows = (f"{t} {1.243840 * np.sin(2 * t - 2)}" for t in np.linspace(1, 2.5, 61))
    write(tmp_path, "\n".join(["t (a.u.) A (V*fs/nm)", *rows]), "a.dat")
    text = re.sub("gauge.*\npulse.*", keys, STEP % (1, ""))
    data = run(tmp_path, text)
    since = data.time - 1  # x'' = -x - E, with E = -0.2 cos 2t
    np.testing.assert_allclose(
        data.dipole[:, 0], 0.2 / 3 * (np.cos(since) - np.cos(2 * since)), atol=1e-5
    )
    if "V*fs/nm" in keys:
        with pytest.raises(ValueError, match="E0 / photon"):
            run(tmp_path, text.replace("V*fs/nm", "W/cm^2"), "refused")
