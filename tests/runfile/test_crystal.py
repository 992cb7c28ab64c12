"""Crystals in run files: their values, their sweeps and outputs, and what is refused."""

import math
import warnings

import numpy as np
import pytest
import xarray

import torchpt as tp
from tests.runfile.files import assert_same, load, run, write
from tests.runfile.test_structures import CIF, POSCAR, XYZ
from torchpt.core.state import Factors
from torchpt.equilibrium.kick import motion
from torchpt.output import storage
from torchpt.runfile import lint
from torchpt.runfile.problem import BatchProblem
from torchpt.runfile.reader import RunFile, Source
from torchpt.sweeps.api import check
from torchpt.sweeps.folder import Folder

ase_io = pytest.importorskip("ase.io")

INLINE = """unit = "bohr"
cell = [[0, 5.13, 5.13], [5.13, 0, 5.13], [5.13, 5.13, 0]]
coordinates = "fractional"
atoms = [["Si", 0, 0, 0], ["Si", 0.25, 0.25, 0.25]]"""
SILICON = f"""
terms = [{{ type = "kick", strength = [0, 0, 0.001] }}]
method = {{ type = "RK4", step = 0.1 }}
time = {{ stop = 0.2, every = 0.1 }}
output.tensorboard = false
[system]
type = "crystal"
{INLINE}
cutoff = "8 Ry"
kpoints = 1
"""


def built(folder, text):
    file = RunFile(Source.read(write(folder, text)))
    return file.document.system.build(file.scope(np.arange(file.sweep.size)))


def test_a_mesh_resumes_from_its_irreducible_points(tmp_path):
    text = SILICON.replace("kpoints = 1", "kpoints = 2")
    run(tmp_path, text.replace("stop = 0.2", "stop = 0.1"))
    stored = storage.load(Folder(tmp_path / "out").chunk(0))["checkpoint"]
    assert stored["initial"]["phi"].shape[1] == 4
    tp.resume(tmp_path / "out", until=0.2)
    part, whole = load(tmp_path / "out"), run(tmp_path, text + "symmetry = false", "whole")
    np.testing.assert_allclose(part.current, whole.current, atol=1e-7)


def test_silicon_under_a_pulse(tmp_path):
    """The current is from a NumPy code whose levels match ABINIT's, integrated by SciPy."""
    pulse = '"field", polarization = [0, 0, 1], pulse = { type = "sin2", amplitude = 0.005, '
    pulse += "omega = 0.057, duration = 220 }"
    text = SILICON.replace('"kick", strength = [0, 0, 0.001]', pulse).replace("8 Ry", "16 Ry")
    text = text.replace("0.2, every = 0.1", "10, every = 5").replace(
        '"RK4", step = 0.1', '"PTGauss", step = 1.25'
    )
    data = run(tmp_path, text.replace("kpoints = 1", "kpoints = 2\nkshift = 0.5\nfft = 20"))
    expected = [[-2.777778e-07] * 2 + [-6.080231e-05], [-1.600011e-05] * 2 + [-8.1552047e-04]]
    np.testing.assert_allclose(data.current[1:], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (CIF, 'file = "si"\nprimitive = true'),
        (POSCAR, 'file = "si"'),
        (XYZ.replace("Si", "C") + XYZ, 'file = "si"\nframe = 2'),
        (
            XYZ.replace("Lattice", ""),
            'file = "si"\nunit = "angstrom"\ncell = ' + str((2.715 - 2.715 * np.eye(3)).tolist()),
        ),
        (
            "",
            'unit = "angstrom"\ncell = [3.83959, 3.83959, 3.83959, 60, 60, 60]\n'
            + INLINE.split("\n", 2)[2],
        ),
    ],
    ids=["CIF", "POSCAR", "frames", "plain XYZ", "angles"],
)
def test_every_way_of_giving_the_atoms(tmp_path, content, keys):
    write(tmp_path, content, "si")
    H = built(tmp_path, SILICON.replace(INLINE, keys))
    assert H.electrons == 8
    assert H.volume == pytest.approx((5.43 / 0.52917721) ** 3 / 4, rel=1e-6)
    structure = H._ions.structure
    bond = structure.cell.wrapped(structure.positions[1] - structure.positions[0]).norm().item()
    assert bond == pytest.approx(5.43 / 0.52917721 * 3**0.5 / 4, rel=1e-6)


def test_a_sweep_of_cutoff_mesh_and_geometry_is_resumed_drawn_and_exported(
    command, figures, tmp_path
):
    text = "sweep.zip = { E = [3, 4], k = [2, 1] }\nsweep.product.u = [0.25, 0.26]\n" + SILICON
    text = text.replace('"8 Ry"', '"E"').replace("kpoints = 1", 'kpoints = ["k", 1, 1]')
    text = text.replace('"Si", 0.25', '"Si", "u"').replace(
        "tensorboard = false", 'observables = ["current", "energy", "density", "forces"]'
    )
    write(tmp_path, text.replace("stop = 0.2", "stop = 0.1"))
    assert "2 of at most 2 members" in command("check run.toml")
    command("run run.toml --out out")
    command("resume out --until 0.2")
    data = load(tmp_path / "out")
    assert len(list((tmp_path / "out/tensorboard").iterdir())) >= 4

    ase = pytest.importorskip("ase")
    cell = 5.13 * 0.529177210903 * (1 - np.eye(3))
    atoms = ase.Atoms("Si2", cell=cell, scaled_positions=[[0, 0, 0], [0.26, 0.25, 0.25]], pbc=True)
    H = tp.Hamiltonian.from_atoms(atoms, 3, kpoints=(2, 1, 1), fft=12)
    state, names = tp.thermal_state(H, 8, math.inf), ["current", "energy", "density"]
    alone = tp.propagate(
        H + tp.Kick((0, 0, 0.001)), state, [0, 0.1, 0.2], method=tp.RK4(0.1), observables=names
    )
    for name in names[:2]:
        np.testing.assert_allclose(data[name][0, 1], alone.observables[name], atol=1e-8)

    assert "density-map.png" in command("plot out")
    assert len(command("export out --at E=3 --at u=0.26").split()) == 2
    density = alone.observables["density"].numpy()
    for name, expected in (("density", density[-1]), ("change", density[-1] - density[0])):
        cube = ase_io.read(
            tmp_path / f"out/cubes/{name}-member1-00002.cube", read_data=True, full_output=True
        )
        np.testing.assert_allclose(cube["data"], expected, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(cube["atoms"].cell, cell, atol=1e-4)
    np.testing.assert_allclose(cube["atoms"].positions, atoms.positions, atol=1e-5)


@pytest.mark.parametrize("kept", ["final", "all"])
def test_stored_states_hold_the_whole_mesh_when_it_is_reduced(kept, command, tmp_path):
    text = f'output.states = "{kept}"\n' + SILICON.replace("kpoints = 1", "kpoints = 2")
    text = text.replace("8 Ry", "6 Ry")
    write(tmp_path, text.replace("stop = 0.2", "stop = 0.1"))
    command("run run.toml --out out")
    command("resume out --until 0.2")
    data, H = load(tmp_path / "out"), built(tmp_path, text)
    H._reducible = False
    start, method = tp.thermal_state(H, 8, math.inf), tp.RK4(0.1)
    final = tp.propagate(H + tp.Kick((0, 0, 0.001)), start, [0, 0.2], method=method).final
    phi = (data.phi.values @ [1, 1j]).reshape(-1, *final.phi.shape[-3:])[-1]
    np.testing.assert_allclose(
        phi @ phi.conj().swapaxes(1, 2), final.density_matrix().squeeze(), atol=1e-7
    )


def test_workers_get_the_structure_file(tmp_path):
    distributed = pytest.importorskip("distributed")
    write(tmp_path, POSCAR, "POSCAR")
    text = 'sweep.product.T = ["300 K", "9000 K"]\nstate.temperature = "T"\nrun.chunk = 1\n'
    text += SILICON.replace(INLINE, 'file = "POSCAR"').replace("8 Ry", "6 Ry")
    local = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    quiet = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, scheduler_kwargs=quiet, **local
    ) as cluster:
        sent = run(tmp_path, text, "sent", scheduler=cluster.scheduler_address)
    assert_same(sent, run(tmp_path, text), 1e-9)
    assert sent.free_carriers[0] < 1e-6 < 0.1 < sent.free_carriers[1]


def test_the_spectrum_of_a_kicked_crystal_is_its_dielectric_function(command, figures, tmp_path):
    text = SILICON.replace("0.2, every = 0.1", "24, every = 1").replace("step = 0.1", "step = 0.25")
    write(tmp_path, text.replace("8 Ry", "6 Ry"))
    command("run run.toml --out out")
    data = load(tmp_path / "out")
    for flag, insulator in (("", True), ("--no-insulator", False)):
        assert "warning" not in command(f"spectrum out {flag}")
        found = xarray.load_dataset(tmp_path / "out/spectrum.nc").dielectric_function
        omega, epsilon = tp.spectra.dielectric(
            data.time.values, data.current.values, (0, 0, 0.001), 2 * 5.13**3, insulator=insulator
        )
        np.testing.assert_allclose(
            found @ xarray.DataArray([1, 1j], dims="part"), epsilon, rtol=1e-5
        )
    x, y = figures["dielectric"].axes[1].lines[0].get_data()
    np.testing.assert_allclose(
        [x, y], [27.211386 * omega[-len(x) :], epsilon.imag[-len(x) :]], atol=1e-5
    )
    command("spectrum out --kind harmonics")
    power = tp.spectra.harmonics(data.time.values, data.current.values)[1][1:] * omega**2
    np.testing.assert_allclose(
        xarray.load_dataset(tmp_path / "out/spectrum.nc").harmonics[1:], power
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.25, 0.25, 0.25", "1, 0, 0", "overlap"),
        ('"Si", 0.25', '"Sii", 0.25', "Unknown element 'Sii'. Did you mean 'Si'"),
        ("cell =", "# cell =", "The atoms have no cell"),
        ("[5.13, 5.13, 0]]", "[5.13, 5.13, 10.26]]", "three independent vectors"),
        ("coordinates =", "# coordinates =", '"fractional" or "cartesian"'),
        (INLINE, 'file = "plain.xyz"', "plain.xyz has no cell. Give cell and unit, or"),
        (INLINE, 'file = "two.xyz"', "holds 2 structures. Give frame"),
        (INLINE, 'file = "alloy.cif"', "partial occupancies"),
        (INLINE, 'cif = "alloy.cif"', "Give file"),
        ("kpoints = 1", 'kpoints = 1\nxc = "pbee"', "pbee"),
        ("kpoints = 1", "kpoints = 1\nfft = 8", "too small"),
        ("kpoints = 1", "kpoints = 1\nmoments = 1", 'need spin = "polarized"'),
        (
            "kpoints = 1",
            'kpoints = 1\npseudopotentials.Si = "two.xyz"',
            "pseudopotential two.xyz cannot",
        ),
        ("kpoints = 1", "kpoints = 30", "memory"),
        (
            '"kick", strength = [0, 0, 0.001]',
            '"field", pulse = "t", gauge = "length"',
            'gauge = "velocity"',
        ),
        ("terms =", "state.kick = 1\nterms =", 'type = "kick"'),
        ("tensorboard = false", 'observables = ["dipole"]', "no dipole"),
    ],
    ids=lambda text: text[-20:],
)
def test_bad_input_names_its_remedy(tmp_path, old, new, message):
    write(tmp_path, XYZ.replace("Lattice", ""), "plain.xyz")
    write(tmp_path, XYZ * 2, "two.xyz")
    write(tmp_path, CIF.replace("0 1.0", "0 0.5"), "alloy.cif")
    assert old in SILICON
    with pytest.raises(ValueError, match=message):
        check(write(tmp_path, SILICON.replace(old, new)), None, "2 GB")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("", "", None),
        ('"8 Ry"', "300", "system.cutoff: cutoff=300 is in hartree"),
        ('"8 Ry"', '"12 eV"', "far too low"),
        ("kpoints = 1", "", "system.kpoints: A solid needs a mesh"),
        ("kpoints = 1", 'kpoints = 1\npseudopotentials.si = "gth-pbe"', "made for the functional"),
    ],
)
def test_slips_are_named_once(tmp_path, old, new, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tp.InputWarning)
        lint.warn(RunFile(Source.read(write(tmp_path, SILICON.replace(old, new)))))
    assert [message in str(x.message) for x in caught] == [True] * bool(message)


@pytest.mark.parametrize(
    ("old", "new", "residual"),
    [
        ("0.001", "0.001", 1e-7),
        ("0.001", "1e-6", 1e-9),
        ('"RK4", step = 0.1', '"Auto", tolerance = 1e-8', 1e-9),
        (
            '"kick", strength = [0, 0, 0.001]',
            '"field", pulse = { type = "sin2", amplitude = 1e-6, omega = 60, duration = 0.2 }',
            1e-9,
        ),
    ],
)
def test_the_state_is_as_stationary_as_its_run_needs(tmp_path, old, new, residual):
    file = RunFile(Source.read(write(tmp_path, SILICON.replace(old, new))))
    state = BatchProblem.of(file, np.arange(1), "cpu", None).state
    hamiltonian = built(tmp_path, SILICON)
    system = hamiltonian._bind((), state.phi.dtype, state.phi.device)
    rate = motion(system, 0.0, Factors.of(state, (1,), hamiltonian.blocks)) / state.sigma.norm()
    assert rate < 2**0.5 * residual
