"""What `from_atoms` makes of all that an `Atoms` carries, and of crystals that are too large."""

import math
import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from ase.spacegroup.symmetrize import refine_symmetry

import torchpt as tp
from tests.hamiltonian.test_contract import GRID, Stranger
from torchpt.core import memory
from torchpt.core.constants import BOHR


def told(atoms, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        tp.Hamiltonian.from_atoms(atoms, 2, **options)
    texts = (str(x.message) for x in caught if x.category is tp.InputWarning)
    return " ".join(x for x in texts if "cutoff" not in x)


def test_what_is_ignored_is_named():
    atom = Atoms("H", cell=[4] * 3, magmoms=[1])
    assert "moments are ignored" in told(atom)
    assert not told(atom, spin="polarized")
    assert 'info["spin"] is ignored' in told(Atoms("H", cell=[4] * 3, info={"spin": 2}))
    assert "H.electrons + 1" in told(Atoms("H", cell=[4] * 3, charges=[-1]))
    assert not told(Atoms("H2", np.eye(3)[:2], cell=[4] * 3, charges=[0.3, -0.3]))
    pair = Atoms("H2", [[0, 0, 0], [0, 0, 0.7]], cell=[4] * 3)
    assert "leave a molecule only 2 angstrom" in told(pair, positions=[[0, 0, 0], [0, 0, 3.78]])
    assert "as in [2, 2, 1]" in told(graphene(vacuum=3), kpoints=2)
    assert not told(graphene(vacuum=3), kpoints=(2, 2, 1))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_rounded_coordinates_get_a_remedy_that_works():
    atoms = bulk("Be")
    atoms.set_scaled_positions(atoms.get_scaled_positions().round(5))
    assert "refine_symmetry(atoms, 0.001)" in told(atoms, kpoints=2)
    assert not told(atoms) + told(atoms, kpoints=2, symmetry=False)
    refine_symmetry(atoms, 0.001)
    assert not told(atoms, kpoints=2)


def test_the_grid_of_a_batch_does_not_grow_with_its_members_translations():
    members = [bulk("Si") for _ in range(4)]
    for atoms, place in zip(members, (1 / 4, 1 / 5, 2 / 7, 3 / 11), strict=True):
        atoms.set_scaled_positions([[0, 0, 0], [place] * 3])
    general = members[0].copy()
    general.positions[1] *= 1.0123
    assert tp.Hamiltonian.from_atoms(members, 5).fft == tp.Hamiltonian.from_atoms(general, 5).fft


@pytest.mark.parametrize(
    ("repeats", "mesh", "symmetry"), [(12, None, True), (1, 30, False), (1, 90, True)]
)
def test_a_crystal_that_cannot_fit_is_refused_before_it_is_built(
    monkeypatch, repeats, mesh, symmetry
):
    monkeypatch.setattr(memory, "available", lambda device: 10**9)
    with pytest.raises(ValueError, match=r"A crystal of .* needs at least .* Use fewer"):
        tp.Hamiltonian.from_atoms(bulk("Si") * repeats, 10, kpoints=mesh, symmetry=symmetry)


def test_a_new_term_is_bound_once_and_is_still_checked_against_the_earlier(monkeypatch):
    calls, bind = [], tp.Kick._bind
    monkeypatch.setattr(tp.Kick, "_bind", lambda *given: calls.append(1) or bind(*given))
    kicked = sum(
        (tp.Kick((0.1, 0.1, [0.1, 0.2]), n) for n in range(50)),
        tp.Hamiltonian(GRID, [tp.Kinetic()]),
    )
    assert (kicked.batch_shape, len(calls) <= 100) == ((2,), True)
    with pytest.raises(ValueError, match="more than one Kinetic"):
        kicked + tp.Kinetic()
    with pytest.raises(ValueError, match="cannot follow the vector potential"):
        kicked + Stranger(False)
    with pytest.raises(ValueError, match="broadcast"):
        kicked + tp.Kick((0, 0, [1, 2, 3]))
    assert (kicked + tp.Kick((0, 0, [[1], [2], [3]]))).batch_shape == (3, 2)


@pytest.mark.filterwarnings("ignore::torchpt.InputWarning")
def test_each_member_has_the_dipole_of_its_own_molecule_wherever_that_is():
    """Whole steps of the grid leave the physics as it is, and add 2 electrons times the shift."""
    edge, pair = 12.0, np.array([[0.1, 0, -0.7], [0.1, 0, 0.7]])
    shifts = edge / 16 * np.array([[8, 8, 8], [0, 0, 0], [3, 15, 1], [8, 8, 40]])
    places = pair + [0, 0.2, 0.15] + shifts[:, None]
    places[1] %= edge  # wrapped, so that its first atom is at the top of the box
    shifts[1, 2] += edge
    members = [Atoms("H2", x * BOHR, cell=[edge * BOHR] * 3) for x in places]

    def dipoles(atoms, **options):
        hamiltonian = tp.Hamiltonian.from_atoms(atoms, 2, fft=16, **options)
        state = tp.thermal_state(hamiltonian, 2, math.inf, tolerance=1e-9)
        driven = hamiltonian + tp.Field(tp.pulses.Sin2(0.05, 0.4, 4), (0, 0, 1))
        run = tp.propagate(driven, state, [0, 3], method=tp.RK4(0.1), observables=["dipole"])
        return run.observables["dipole"].numpy()

    alone = dipoles(members[0]) - 2 * shifts[0]
    assert np.allclose(alone[0], [0.2, 0.4, 0.3], atol=0.02)
    assert abs(alone[1, 2] - alone[0, 2]) > 0.01
    for found in dipoles(members), dipoles(members[0], positions=places):
        assert np.allclose(found - 2 * shifts[:, None], alone, atol=3e-5, rtol=0)
