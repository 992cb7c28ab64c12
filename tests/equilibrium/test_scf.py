"""Self-consistent states."""

import math

import pytest
import torch

import torchpt as tp

INF = math.inf
SOFT = tp.kernels.SoftCoulomb()


def atom(charge, spin):
    nucleus = tp.Potential(lambda x: -charge / (1 + x**2).sqrt())
    terms = [tp.Kinetic(), nucleus, tp.Hartree(SOFT), tp.Exchange(SOFT)]
    return tp.Hamiltonian(tp.Grid(-20, 20, 201, periodic=False), terms, spin)


def energy(hamiltonian, state):
    result = tp.propagate(hamiltonian, state, [0.0], method=tp.RK4(0.1), observables=["energy"])
    return result.observables["energy"].item()


def motion(hamiltonian, state):
    """The largest entry of [H(rho), rho], from dense matrices."""
    rho = state.density_matrix()
    matrix = hamiltonian.matrix(0.0, rho)
    return (matrix @ rho - rho @ matrix).abs().max().item()


@pytest.mark.parametrize("spin", ["restricted", "polarized"])
def test_helium(spin):
    hamiltonian = atom(2, spin)
    state = tp.thermal_state(hamiltonian, 2, INF)
    assert state.phi.shape[-1] == 1
    assert energy(hamiltonian, state) == pytest.approx(-2.2242096, abs=1e-7)
    assert (state.energies + 0.750249).abs().max() < 1e-6


def test_hydrogen_becomes_magnetic_and_has_no_self_interaction():
    hamiltonian = atom(1, "polarized")
    state = tp.thermal_state(hamiltonian, 1, INF)
    assert state.sigma.flatten().tolist() == [1, 0]
    assert energy(hamiltonian, state) == pytest.approx(-0.669777, abs=1e-6)
    levels = torch.linalg.eigvalsh(hamiltonian.matrix(0.0, state.density_matrix()))
    torch.testing.assert_close(state.energies, levels[:, :1], rtol=0, atol=1e-7)


def test_the_trap_and_the_metal():
    # From an independent dense solver in NumPy.
    trap = tp.thermal_state(tp.models.yukawa_trap(), 60, 1.453, 80)
    assert trap.mu.item() == pytest.approx(145.84, abs=5e-3)
    exchange = tp.Exchange(lambda r: 0.5 * torch.exp(-0.5 * r))
    metal = tp.thermal_state(tp.models.driven_lattice(4, 128) + exchange, 12, 4.0, 24)
    assert metal.mu.item() == pytest.approx(1.07985545, abs=1e-8)


def test_it_stays_still():
    terms = [tp.Kinetic(), tp.Potential(torch.cos), tp.Hartree(SOFT), tp.Exchange(SOFT, 0.5)]
    hamiltonian = tp.Hamiltonian(tp.Grid(0, 4 * math.pi, 32), terms)
    state = tp.thermal_state(hamiltonian, 3, [3.0, 30.0])
    final = tp.propagate(hamiltonian, state, [0, 2], method=tp.PTIM(0.2)).final
    assert (final.density_matrix() - state.density_matrix()).abs().max() < 1e-9


def test_a_long_metal_does_not_slosh():
    well = tp.Potential(lambda x: -2 * torch.exp(-((x - 17) ** 2)))
    terms = [tp.Kinetic(), well, tp.Hartree(tp.kernels.Yukawa(0.02))]
    hamiltonian = tp.Hamiltonian(tp.Grid(0, 50, 96), terms, "restricted")
    state = tp.thermal_state(hamiltonian, 40, [10.0, 200.0])
    assert motion(hamiltonian, state) < 1e-7


def test_a_strong_repulsion_with_no_hartree_term_to_screen():
    terms = [tp.Kinetic(), tp.Potential(lambda x: x**2 / 2), tp.LocalField(lambda n: 60 * n)]
    hamiltonian = tp.Hamiltonian(tp.Grid(-16, 16, 96), terms)
    assert motion(hamiltonian, tp.thermal_state(hamiltonian, 10, 5.0)) < 1e-9


def test_a_rank_that_splits_a_level_still_converges():
    hamiltonian = tp.Hamiltonian(tp.Grid(0, 10, 32), [tp.Kinetic(), tp.Hartree(SOFT)])
    assert motion(hamiltonian, tp.thermal_state(hamiltonian, 3, 2.0, 8)) < 1e-9


def test_a_member_with_no_solution_is_named():
    # The electron repels itself out of whichever site it is on.
    strength = torch.tensor([0.1, 4.0], dtype=torch.float64)[:, None, None]
    sites = tp.Hamiltonian.from_matrices([[0, 0], [0, 1]], mean_field=lambda rho: strength * rho)
    with pytest.raises(tp.ConvergenceError, match=r"member 1 \(electrons=1\).*finite beta"):
        tp.thermal_state(sites, [1, 1], INF, 2)
    # At a finite temperature the two levels meet: 4 f = 1 + 4 (1 - f).
    warm = tp.thermal_state(sites, 1, 1e3).density_matrix()
    assert warm[1, 0, 0].real.item() == pytest.approx(5 / 8, abs=1e-3)


def test_a_mean_field_that_is_not_finite_is_named():
    field = tp.LocalField(lambda n: (3 - n.sum(-1, keepdim=True)).sqrt() * n)
    hamiltonian = tp.Hamiltonian(tp.Grid(0, 8, 8), [tp.Kinetic(), field])
    with pytest.raises(tp.ConvergenceError, match=r"member 1 \(electrons=5\).*NaN"):
        tp.thermal_state(hamiltonian, [1, 5], 2.0)
