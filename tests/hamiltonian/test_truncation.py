"""Exact exchange on wires, sheets, long boxes and uneven meshes, and of molecules in a box."""

import math

import numpy as np
import pytest
import torch
from ase.build import bulk, graphene, molecule
from scipy.integrate import quad
from scipy.special import erfc

import torchpt as tp
from tests.crystals import PULSE, aluminium, atoms, crystal, ground, record, silicon
from tests.hamiltonian.tools import close, measure
from tests.systems import double
from torchpt.atoms.structure import Structure
from torchpt.atoms.vacuum import has_vacuum
from torchpt.basis import truncation
from torchpt.basis.truncation import Range, Supercell

WIDTH = 1.4  # of the orbital exp(-r^2 / 2 WIDTH^2)
INTERACTIONS = {  # times r
    "hf": lambda r: 1.0,
    "hse06": lambda r: 0.25 * erfc(0.11 * r),
    "camb3lyp": lambda r: 0.65 - 0.46 * erfc(0.33 * r),
    "camy_b3lyp": lambda r: 0.65 - 0.46 * np.exp(-0.34 * r),
    "SR_HF(3.0)": lambda r: erfc(3 * r),
}
CUBE = np.diag([12.0, 12, 12])
HEXAGONAL = [[13, 0, 0], [-6.5, 6.5 * 3**0.5, 0], [0, 0, 12]]
SHEARED = np.array([[1, 0, 0], [2, 1, 0], [0, -1, 1]]) @ np.diag([12.0, 12, 20])


def gaussian_exchange(cell, xc, **options):
    """Per cell, of two electrons in a Gaussian orbital on each lattice site."""
    hamiltonian = crystal(atoms("He", cell, [(0, 0, 0)]), 4, xc=xc, **options)
    basis, device = hamiltonian._space.basis, torch.device("cpu")
    phi = torch.exp(-basis.momenta(device).square().sum(1) * WIDTH**2 / 2) * basis.mask(device)
    phi = (phi / phi.norm(dim=1, keepdim=True)).reshape(*hamiltonian.blocks, -1, 1)
    state = tp.State(phi, torch.ones_like(phi[..., :1, :]))
    return measure(hamiltonian, state, "energy_exchange")


def isolated_exchange(xc):
    def integrand(r):
        pairs = np.exp(-(r**2) / (2 * WIDTH**2)) / (math.tau * WIDTH**2) ** 1.5
        return 4 * math.pi * r * pairs * INTERACTIONS[xc](r)

    return -quad(integrand, 0, 20)[0]


@pytest.mark.parametrize("xc", INTERACTIONS)
@pytest.mark.parametrize(
    ("cell", "options"),
    [
        (np.diag([12.0, 12, 36]), {}),
        (CUBE, {"kpoints": (1, 1, 4), "kshift": (0, 0, 0.3)}),
        (HEXAGONAL, {"kpoints": (2, 2, 1)}),
        (SHEARED, {}),
    ],
    ids=["long box", "shifted wire", "sheet", "sheared box"],
)
def test_far_apart_orbitals_have_the_exchange_of_one(cell, options, xc):
    close(gaussian_exchange(cell, xc, **options), isolated_exchange(xc), 6e-5)


@pytest.mark.parametrize(("xc", "error"), [("hse06", 1e-5), ("camy_b3lyp", 3e-4), ("hf", 3e-4)])
def test_a_molecule_in_a_cube_has_no_exchange_with_its_images(xc, error):
    close(gaussian_exchange(CUBE, xc), isolated_exchange(xc), error)


@pytest.mark.parametrize("interaction", [Range(), Range(0.3), Range(0.3, True), Range(8.0)])
def test_the_spectrum_in_a_sphere_is_its_integral(interaction):
    def integrand(r, q):
        x = interaction.omega * r
        screening = np.exp(-x) if interaction.yukawa else erfc(x)
        return 4 * math.pi * r * screening * np.sinc(q * r / math.pi)

    q = np.array([0, 0.01, 0.7, 9])
    expected = [quad(integrand, 0, 4, (x,), epsabs=1e-12, limit=200)[0] for x in q]
    close(interaction.in_sphere(q, 4.0), expected, 1e-9)


def test_a_coarse_grid_is_refined_to_give_the_integral_over_the_cell():
    """The cell's mean of 1 / r is the potential at the centre of a uniform box."""
    sides = np.array([2.0, 3, 10])
    a, diagonal = sides / 2, np.linalg.norm(sides / 2)
    terms = [
        y * z * np.arctanh(x / diagonal) - x * x / 2 * np.arctan(y * z / (x * diagonal))
        for x, y, z in (np.roll(a, i) for i in range(3))
    ]
    supercell = Supercell(tuple(map(tuple, np.diag(sides))), (4, 5, 15), 0.5)
    spectrum = supercell.in_wigner_seitz_cell(Range())
    close(spectrum[0, 0, 0] / (8 * sum(terms)), 1.0, 1e-3)


@pytest.mark.parametrize(
    ("structure", "mesh", "compact"),
    [
        (bulk("Si"), (2, 2, 2), True),
        (bulk("Si", cubic=True), (1, 1, 1), True),
        (bulk("Ba"), (3, 3, 3), True),
        (bulk("Mg"), (2, 2, 2), True),
        (bulk("Si", cubic=True).repeat((2, 1, 1)), (1, 2, 2), True),
        (bulk("Si", cubic=True), (1, 1, 2), False),
        (bulk("Si"), (3, 3, 1), False),
    ],
)
def test_even_meshes_of_common_lattices_keep_the_sphere(structure, mesh, compact):
    grid = crystal(structure, 1)._space.basis.density_grid
    assert Supercell.of(grid, mesh).compact == compact


def boxed(name, pbc, edge):
    structure = molecule(name, cell=[edge] * 3, pbc=pbc)
    structure.wrap(pbc=True)
    return structure


GRAPHITE = atoms(
    "C4",
    [[4.65, 0, 0], [-2.325, 4.027, 0], [0, 0, 12.68]],
    [(0, 0, 0), (1 / 3, 2 / 3, 0), (0, 0, 0.5), (2 / 3, 1 / 3, 0.5)],
)


@pytest.mark.parametrize(
    ("structure", "vacuum"),
    [
        *((bulk(x), False) for x in ("Si", "Cs", "Ar")),
        (GRAPHITE, False),
        (graphene(vacuum=3), True),
        (boxed("H2O", True, 5), True),
        (boxed("Na2", False, 4.5), True),
    ],
)
def test_vacuum_is_found_in_any_cell_of_a_structure(structure, vacuum):
    sheared = structure.copy()
    sheared.cell = [[1, 3, 2], [1, 4, 2], [2, 7, 5]] @ structure.cell.array
    for each in structure, structure.repeat((2, 1, 3)), sheared:
        found = Structure.of(each)
        assert has_vacuum(found, found.positions[None].numpy()).tolist() == [vacuum]


def test_each_member_has_its_own_vacuum():
    spread, close_by = (
        atoms("H2", 5.5 * np.eye(3), [(0, 0, 0), x]) for x in ([0.4] * 3, [0.1] * 3)
    )
    spread.cell = close_by.cell = 0.95 * spread.cell
    both = Structure.of([spread, close_by])
    assert has_vacuum(both, both.positions.numpy()).tolist() == [False, True]
    with pytest.warns(tp.InputWarning, match="energy jumps"):
        batch = crystal([spread, close_by], 2, xc="hse06")
    energies = measure(batch, ground(batch), "energy")
    for structure, energy in zip((spread, close_by), energies, strict=True):
        alone = crystal(structure, 2, xc="hse06")
        close(measure(alone, ground(alone), "energy"), energy, 1e-8)


def chain():
    return atoms("H2", np.diag([7.0, 7, 4]), [(0, 0, 0), (0, 0, 0.36)])


@pytest.mark.parametrize("xc", ["hse06", "lc_blyp"])
def test_a_wire_on_a_shifted_mesh_moves_as_its_supercell_does(xc):
    cell = crystal(chain(), 1.5, kpoints=(1, 1, 3), kshift=(0, 0, 0.25), fft=(8, 8, 6), xc=xc)
    supercell = crystal(chain().repeat((1, 1, 3)), 1.5, kshift=(0, 0, 0.25), fft=(8, 8, 18), xc=xc)
    light, names = tp.Field(PULSE, (1, 0, 3), "velocity"), ("energy", "energy_exchange", "current")
    one, three = (record(x + light, ground(x), [0, 1], *names) for x in (cell, supercell))
    for ours, theirs in zip(one, three, strict=True):
        close(ours, theirs / 3, 1e-6)


def test_a_hexagonal_sheet_keeps_its_symmetry():
    sheet = graphene("BN", a=2.5, vacuum=2.0)
    hamiltonian = crystal(sheet, 2, kpoints=(3, 3, 1), xc="pbe0")
    state = ground(crystal(sheet, 2, kpoints=(3, 3, 1), xc="pbe"))
    levels = torch.linalg.eigvalsh(hamiltonian.matrix(rho=state.density_matrix()))[:, :6]
    close(levels[[2, 3, 5, 6, 7]] - levels[1], 0.0, 1e-7)  # one star


def test_the_force_in_a_wire_is_the_slope_of_the_energy():
    sites, step = Structure.of(chain()).positions, double([[0, 0, 0], [0, 0, 1e-3]])
    positions = torch.stack([sites - step, sites, sites + step]).requires_grad_()
    wire = crystal(chain(), 1.5, kpoints=(1, 1, 3), xc="hse06", positions=positions)
    energy, forces = (x[:, 0] for x in record(wire, ground(wire), [0], "energy", "forces"))
    close(forces[1, 1, 2], (energy[0] - energy[2]) / 2e-3, 1e-6)
    close(torch.autograd.grad(energy[1], positions)[0][1], -forces[1], 1e-6)


@pytest.mark.parametrize("mesh", [(1, 1, 1), (3, 1, 1)])
def test_a_checkpoint_of_the_sphere_goes_on_only_in_a_compact_cell(mesh, tmp_path, monkeypatch):
    hamiltonian = crystal(aluminium(), 1.5, kpoints=mesh, xc="pbe0")
    options = {"method": tp.RK4(0.1), "callbacks": [tp.Checkpoint(tmp_path / "run.pt")]}
    with monkeypatch.context() as patch:
        patch.setattr(truncation, "_COMPACT", math.inf)
        state = ground(hamiltonian, 30.0)
        tp.propagate(hamiltonian, state, [0, 0.1], **options)
    if mesh == (1, 1, 1):
        assert not tp.propagate(hamiltonian, state, [0, 0.1, 0.2], **options).status
    else:
        with pytest.raises(ValueError, match="Hamiltonian differs"):
            tp.propagate(hamiltonian, state, [0, 0.1, 0.2], **options)


def test_a_solid_keeps_the_images_of_a_short_range_on_any_mesh(monkeypatch):
    hamiltonian = crystal(silicon(), 1.5, kpoints=(3, 1, 1), xc="hse06")
    state = ground(hamiltonian)
    energy = measure(hamiltonian, state, "energy_exchange")
    monkeypatch.setattr(Supercell, "in_wigner_seitz_cell", Supercell.with_images)
    close(measure(hamiltonian, state, "energy_exchange"), energy, 1e-14)
