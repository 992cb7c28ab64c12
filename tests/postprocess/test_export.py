"""Cube files, atomic charges and level populations of molecules, against PySCF."""

import shutil

import numpy as np
import pytest
import scipy.linalg

import torchpt as tp
from tests.runfile.files import load, write

pyscf = pytest.importorskip("pyscf")
ase_io = pytest.importorskip("ase.io")

HYDRIDE = """
sweep.product.k = [0.1, 0.2]
terms = [{ type = "kick", strength = [0, 0, "k"] }]
method = { type = "RK4", step = 0.05 }
time = { stop = 0.5, every = 0.25 }
[system]
type = "molecule"
atoms = [["Li", 0, 0, 0], ["H", 0, 1, 3]]
unit = "bohr"
basis = "sto-3g"
charge = %d
unpaired = %d
[output]
observables = ["mulliken_charges", "lowdin_charges", "mo_populations"]
states = "final"
tensorboard = false
"""


def read_cube(path):
    """The points in bohr, the values and the atoms."""
    cube = ase_io.read(path, read_data=True, full_output=True)
    index = np.indices(cube["data"].shape).reshape(3, -1).T
    points = cube["origin"] + index / cube["data"].shape @ cube["atoms"].cell.array
    return points / 0.52917721, cube["data"].ravel(), cube["atoms"]


@pytest.mark.parametrize("charge", [0, 1])
def test_what_is_read_off_a_molecule(command, figures, tmp_path, charge):
    write(tmp_path, HYDRIDE % (charge, charge))
    command("run run.toml --out out")
    data = load(tmp_path / "out").isel(k=1)
    mol = pyscf.M(atom="Li 0 0 0; H 0 1 3", unit="bohr", charge=charge, spin=charge, verbose=0)
    mf, overlap = mol.HF().run(conv_tol=1e-12), mol.intor("int1e_ovlp")
    root, weight = scipy.linalg.sqrtm(overlap), 2 - charge
    phi, sigma = (data[name].values @ [1, 1j] for name in ("phi", "sigma"))
    orbitals = np.linalg.solve(root, phi)
    rho = (orbitals @ sigma @ orbitals.conj().swapaxes(-1, -2)).reshape(-1, 6, 6)
    dm, start = weight * rho.sum(0).real, np.reshape(mf.make_rdm1(), (-1, 6, 6)).sum(0)

    mulliken = pyscf.scf.hf.mulliken_pop(mol, dm, verbose=0)[1]
    lowdin = pyscf.scf.hf.mulliken_pop(mol, root @ dm @ root, np.eye(6), verbose=0)[1]
    np.testing.assert_allclose(data.mulliken_charges[-1], mulliken, atol=1e-10)
    np.testing.assert_allclose(data.lowdin_charges[-1], lowdin, atol=1e-10)
    levels = overlap @ np.reshape(mf.mo_coeff, (-1, 6, 6))
    filled = np.einsum("sip,sij,sjp->sp", levels, rho, levels).real
    found = data.mo_populations[-1].values.reshape(-1, 6)
    apart = [0, 1, 2, 5]  # the other two are degenerate
    np.testing.assert_allclose(found[:, apart], filled[:, apart], atol=1e-6)
    assert found[:, 2:].sum() > 0.01

    command("plot out")
    drawn = figures["mo_populations-map"].axes[2].collections[0].get_array()
    np.testing.assert_allclose(drawn[2, -1], found[:, 2].mean(), atol=1e-12)

    if charge:
        shutil.rmtree(tmp_path / "out/checkpoints")
    files = command("export out --at k=0.2 --spacing 0.5").split()
    for path, matrix in zip(files, (dm, dm - start), strict=True):
        points, values, atoms = read_cube(path)
        exact = pyscf.dft.numint.eval_rho(mol, mol.eval_gto("GTOval", points), matrix)
        np.testing.assert_allclose(values, exact, rtol=1e-4, atol=1e-6)
    assert str(atoms.symbols) == "LiH"
    assert '"all" for any' in command("export out --time 0.25", 2)
    assert "the run lasts from 0 to 0.5" in command("export out --time 1fs", 2)


def test_a_cube_from_python_holds_the_valence_electrons(tmp_path):
    mol = pyscf.M(atom="Na 0 0 0; H 0 0 1.9", basis="lanl2dz", ecp={"Na": "lanl2dz"}, verbose=0)
    H, state = tp.from_pyscf(mol.RHF().run())
    tp.write_cube(tmp_path / "a.cube", H, state, spacing=0.4)
    _, values, atoms = read_cube(tmp_path / "a.cube")
    assert str(atoms.symbols) == "NaH"
    assert values.sum() * 0.4**3 == pytest.approx(2, abs=0.05)
    kicked = tp.kick(H, state, (0, 0, [0.1, 0.2]))
    with pytest.raises(ValueError, match="Pick one"):
        tp.write_cube(tmp_path / "a.cube", H, kicked)
    tp.write_cube(tmp_path / "a.cube", H, kicked[0], minus=kicked[0], spacing=1)
    assert not read_cube(tmp_path / "a.cube")[1].any()
