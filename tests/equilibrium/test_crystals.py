"""Thermal states and bands of crystals. The reference values are ABINIT 9.6.2's, with libxc."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from ase.build import bulk

import torchpt as tp
from tests.crystals import FCC, aluminium, atoms, crystal, ground, record, silicon, warm_aluminium
from tests.hamiltonian.tools import close, measure
from tests.systems import double
from torchpt.basis.density import Density
from torchpt.core.constants import BOHR
from torchpt.core.state import Factors
from torchpt.equilibrium import solve


def check(hamiltonian, state, energy, levels):
    close(measure(hamiltonian, state, "energy"), energy, 2e-7)
    found = state.energies[..., 0, :]
    close(found[..., : np.shape(levels)[-1]] - found.min(), levels, 1e-7)


@pytest.mark.parametrize(
    ("xc", "energy", "top"), [("lda", -7.836111868, 0.44308891), ("pbe", -7.781211381, 0.44193194)]
)
def test_silicon(xc, energy, top):
    hamiltonian = crystal(silicon(), 12, kpoints=2, xc=xc)
    check(hamiltonian, ground(hamiltonian), energy, [0, top, top, top])


def test_warm_aluminium():
    hamiltonian = crystal(aluminium(), 12, kpoints=4, fft=24)
    state = ground(hamiltonian, 100.0)
    check(hamiltonian, state, -2.085996281, [0, 0.88560361])
    close(state.mu - state.energies[0, 0], 0.40062469, 1e-7)


def test_triplet_oxygen_finds_its_spin_and_forces():
    oxygen = atoms("O2", np.diag([10, 10, 11]), [(0.49, 0.48, 0.395), (0.52, 0.53, 0.605)])
    hamiltonian = crystal(oxygen, 12, kpoints=1, fft=(32, 32, 36), spin="polarized")
    state = ground(hamiltonian)
    check(hamiltonian, state, -29.381595476, [[0, 0.42604633], [0.04427119, 0.48774608]])
    pull, mean = (
        double([0.03716967, 0.05783811, 0.25125186]),
        double([8.012e-5, -1.554e-5, 9.256e-7]),
    )
    close(measure(hamiltonian, state, "forces"), torch.stack([mean - pull, mean + pull]), 2e-7)


def test_displaced_gallium_arsenide_and_its_forces():
    structure = atoms("GaAs", 10.68 * FCC, [(0, 0, 0), (0.265, 0.245, 0.23)])
    hamiltonian = crystal(structure, 12, kpoints=2, fft=24, pseudopotentials={"Ga": "gth-pade-q3"})
    state = ground(hamiltonian)
    check(hamiltonian, state, -8.565372166, [0, 0.45913266, 0.46790345, 0.47881543])
    close(measure(hamiltonian, state, "forces")[1], [0.01254225, 0.00144535, -0.0045797], 1e-7)


def test_bands_that_barely_overlap_are_filled_as_an_insulators():
    hamiltonian = crystal(silicon((0.27, 0.24, 0.255)), 12, kpoints=2, fft=24)
    with pytest.warns(tp.InputWarning, match="overlap by 0.003 hartree"):
        state = ground(hamiltonian)
    check(hamiltonian, state, -7.834357155, [0, 0.42912051, 0.44538829, 0.45605633])


def test_a_cold_open_shell_whose_levels_cross_is_warmed_with_a_warning():
    hamiltonian = crystal(atoms("Al", np.diag([13, 13.02, 13.04]), [(0, 0, 0)]), 1.2)
    with pytest.warns(tp.InputWarning, match="share electrons at beta=1000"):
        cold = ground(hamiltonian)
    close(cold.sigma.diagonal()[:4].real, [1, 1 / 6, 1 / 6, 1 / 6], 0.02)
    close(cold.mu, ground(hamiltonian, 1000.0).mu, 1e-7)


def test_a_long_metal_does_not_slosh():
    structure = bulk("Al", cubic=True).repeat((1, 1, 5))
    structure.rattle(0.1, seed=0)
    hamiltonian = crystal(structure, 1.5)
    state = ground(hamiltonian, 100.0)
    levels = hamiltonian.matrix(rho=state.density_matrix()) @ state.phi
    close(levels, state.phi * state.energies, 1e-7)


def test_initial_moments_choose_the_magnetic_order():
    chain = atoms("H2", np.diag([6, 6, 9]), [(0, 0, 0), (0, 0, 0.5)])
    chain.set_initial_magnetic_moments([1, -1])
    hamiltonian = crystal(chain, 4, kpoints=(1, 1, 2), spin="polarized", fft=(12, 12, 18))
    spin = measure(hamiltonian, ground(hamiltonian, 300.0), "spin_density")
    assert spin[0, 0, 0] > 0.05
    close(spin.roll(9, 2), -spin, 1e-6)


def test_bands_are_the_levels_on_the_mesh_and_along_a_path():
    hamiltonian, state = warm_aluminium()
    mesh = tp.band_energies(hamiltonian, state, [[0, 0, 0], [1 / 3, 0, 0], [5 / 3, 0, 0]], 3)
    close(mesh, state.energies[:, :3], 1e-7)
    path = aluminium().cell.bandpath("GXW", npoints=7)
    bands = tp.band_energies(hamiltonian, state, path, bands=2)
    assert bands.shape == (7, 2)
    close(
        bands[[0, -1]],
        tp.band_energies(hamiltonian, state, [[0, 0, 0], [0.5, 0.25, 0.75]], 2),
        1e-9,
    )
    with pytest.raises(ValueError, match="another cell"):
        tp.band_energies(hamiltonian, state, bulk("Mg").cell.bandpath())


def test_bands_carry_spin_batches_and_gradients():
    shift = double([0.0, 0.3]).requires_grad_()
    hamiltonian = crystal(aluminium(), kpoints=2, spin="polarized")
    state = ground(hamiltonian, 60.0, magnetization=0.5)
    lifted = hamiltonian + tp.Potential(shift[:, None].expand(2, math.prod(hamiltonian.fft)))
    bands = tp.band_energies(lifted, state, [[0, 0, 0]], 2)
    close(bands, state.energies[:, :1, :2] + shift[:, None, None, None], 1e-7)
    close(torch.autograd.grad(bands.sum(), shift)[0], [4.0, 4.0], 1e-9)


def test_pbe_converges_with_a_node_of_the_density_on_the_grid():
    """At Gamma and this cut-off, silicon's density on the nuclei is 6e-6."""
    structure, found = bulk("Si", a=10.26 * BOHR, cubic=True), []
    for symmetry in True, False:
        hamiltonian = crystal(structure, 12, xc="pbe", symmetry=symmetry)
        found.append(ground(hamiltonian).energies)
    close(*found, 2e-7)


@pytest.mark.parametrize(
    ("xc", "spin"), [("pbe", "polarized"), ("pbe0", "restricted"), ("pbesol", "restricted")]
)
def test_a_gga_reaches_a_tight_tolerance_at_a_node_and_keeps_the_symmetry(xc, spin):
    state = ground(crystal(silicon(), 12, xc=xc, spin=spin, symmetry=False), tolerance=1e-10)
    close(state.energies[..., 1:4].diff(), 0.0, 1e-9)


def test_a_stall_short_of_the_default_is_never_silent(monkeypatch):
    hamiltonian = crystal(silicon(), 1.5)
    exact = ground(hamiltonian).energies
    monkeypatch.setattr(solve, "_SLACK", 1e-9)  # so that no stall is good enough
    with pytest.warns(tp.AccuracyWarning, match="has stalled, so the state is self-consistent"):
        close(ground(hamiltonian).energies, exact, 1e-7)


@pytest.mark.parametrize(("xc", "spin"), [("pbe", "polarized"), ("blyp", "restricted")])
def test_a_faded_gradient_leaves_the_potential_the_derivative_of_the_energy(xc, spin):
    """The density nearly vanishes, with a small slope, on a plane of grid points."""
    hamiltonian = crystal(atoms("H", np.diag([6, 6, 6]), [(0, 0, 0)]), 1, xc=xc, spin=spin, fft=8)
    system = hamiltonian._bind((), torch.complex128, torch.device("cpu"), (0.0,))
    (term,), basis = (x for x in system.terms if x.name == "xc"), system.space.basis
    x, y, _ = (2 * math.pi / 6 * r for r in basis.coordinates)
    tilts = double([0.01, 0.03])[: system.space.spins, None]
    charge = 0.1 * basis.point_volume * ((1 + (x + tilts).cos()) ** 2 + 3e-3 * (1.1 + y.sin()))

    def context(step):
        density = Density.empty(system.space, charge.device, torch.complex128)
        density.by_spin = (charge + step * change)[None]
        return system.context(double([0.0]), density)

    change = charge * (charge < 1e-3 * basis.point_volume)
    slope = (term.energy(context(1e-4)) - term.energy(context(-1e-4))) / 2e-4
    close((term.operator(context(0)).local * change).sum() / slope, 1.0, 1e-7)


def test_old_checkpoints_know_a_gga_without_its_fading():
    """Those of earlier releases were written with none."""
    hamiltonian = crystal(silicon(), 1.5, xc="pbe")
    system = hamiltonian._bind((), torch.complex128, torch.device("cpu"), (0.0,))
    density = system.density(Factors.of(ground(hamiltonian), (), ()))
    (term,) = (x for x in system.terms if x.name == "xc")
    context = system.context(double([0.0]), density)
    faded = replace(term, stiffest=1.0)
    assert (faded.operator(context).local - term.operator(context).local).abs().max() > 1e-4
    close(faded.for_fingerprint().operator(context).local, term.operator(context).local, 1e-12)


@pytest.mark.parametrize(
    ("structure", "beta"),
    [(atoms("AlP", 10.3 * FCC, [(0, 0, 0), (0.27, 0.27, 0.27)]), math.inf), (aluminium(), 100.0)],
    ids=["polar", "metal"],
)
def test_the_default_state_shows_the_response_to_a_weak_kick(structure, beta):
    """A state that is not stationary has a current of its own along a polar axis."""
    hamiltonian = crystal(structure, 3, kpoints=2)
    kicked, times = hamiltonian + tp.Kick([1e-4 / 3**0.5] * 3), [0, 1, 2, 3]
    default, converged = (
        record(kicked, ground(hamiltonian, beta, tolerance=x), times, "current", method=tp.Auto())
        for x in (None, 1e-11)
    )
    assert (default - converged).abs().max() < 1e-3 * converged.abs().max()


def test_no_level_is_missed_where_d_and_s_bands_swap_on_the_way():
    hamiltonian = crystal(bulk("Cu", a=3.61), 14, kpoints=2, kshift=0.1)
    state = ground(hamiltonian, 100.0)
    system = hamiltonian._bind((), state.phi.dtype, state.phi.device)
    factors = Factors.of(state, (), hamiltonian.blocks)
    operator = system.operator(state.mu.new_zeros(1), system.density(factors))
    levels = np.linalg.eigvalsh(operator.dense(factors.phi)[0].numpy())
    np.testing.assert_allclose(state.energies, levels[:, : state.phi.shape[-1]], rtol=0, atol=2e-6)
