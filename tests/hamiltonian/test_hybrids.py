"""Exact exchange with k-points, in plane waves and on grids."""

import math

import pytest
import torch

import torchpt as tp
from tests.crystals import PULSE, aluminium, crystal, ground, record, silicon
from tests.hamiltonian.tools import close, measure
from tests.systems import double
from torchpt.basis import pairs

FIELD = tp.Field(PULSE, (1, 2, 3), "velocity")


@pytest.mark.slow
def test_hse06_silicon_has_abinits_energy_and_levels():
    hamiltonian = crystal(silicon(), 12, kpoints=2, xc="hse06")
    state = ground(hamiltonian, tolerance=1e-6)
    close(measure(hamiltonian, state, "energy"), -7.809828571, 1e-7)
    close(state.energies[0, 1:4] - state.energies[0, 0], 0.47768873, 1e-6)


def test_a_warm_hybrid_mesh_moves_as_its_supercell_does_without_compression(monkeypatch):
    monkeypatch.setattr(pairs, "_CPU_TILE", 20000)
    cell = crystal(aluminium(), 1.5, kpoints=(3, 1, 1), fft=8, xc="pbe0")
    supercell = crystal(aluminium().repeat((3, 1, 1)), 1.5, fft=(24, 8, 8), xc="pbe0")
    names = "energy", "energy_exchange", "current"
    one = record(cell + FIELD, ground(cell, 100.0), [0, 1], *names, method=tp.PTGauss(0.25))
    three = record(supercell + FIELD, ground(supercell, 100.0), [0, 1], *names, method=tp.RK4(0.1))
    assert one[1][0] < -0.1
    for ours, theirs in zip(one, three, strict=True):
        close(ours, theirs / 3, 2e-6)


def test_the_fraction_sweeps_from_pbe_to_libxcs_hybrid_and_has_a_gradient():
    fraction = double([0.0, 0.4]).requires_grad_()
    swept = crystal(silicon(), 2, xc="pbe0", exchange_fraction=fraction)
    state = ground(swept)
    energy = measure(swept, state, "energy")
    for xc, value in zip(["pbe", "0.4*HF + 0.6*PBE, PBE"], energy, strict=True):
        plain = crystal(silicon(), 2, xc=xc)
        close(measure(plain, ground(plain), "energy"), value, 1e-8)
    (slope,) = torch.autograd.grad(energy[1], fraction)
    fixed = tp.State(state.phi[1].detach(), state.sigma[1].detach())
    close(slope[1], measure(swept, fixed, "energy").diff()[0] / 0.4, 1e-7)  # Hellmann and Feynman
    with pytest.raises(ValueError, match="exact exchange off the k-point mesh"):
        tp.band_energies(swept, state, [[0, 0, 0]])


@pytest.mark.parametrize(("spin", "images"), [("restricted", "nearest"), ("polarized", "all")])
def test_exchange_on_a_model_wire_with_k_points_equals_its_supercell(spin, images):
    def run(cells, kpoints):
        grid = tp.Grid((0, -1), (3 * cells, 1), (4 * cells, 2), periodic=(True, False))
        wells = tp.Potential(lambda x, y: torch.cos(2 * math.pi * x / 3) + y / 2)
        exchange = tp.Exchange(lambda r: torch.exp(-r), 0.5, images)
        wire = tp.Hamiltonian(grid, [tp.Kinetic(), wells, exchange], spin, kpoints=kpoints)
        state = tp.thermal_state(wire, 1.5 * cells, 3.0)
        run = wire + tp.Kick((0.2, 0.1)), state, [0, 0.5]
        found = record(*run, "energy_exchange", "current", method=tp.RK4(0.05))
        return [series / cells for series in found]

    for ours, theirs in zip(run(1, 3), run(3, None), strict=True):
        assert ours.abs().max() > 0.05
        close(ours, theirs, 1e-7)


def test_a_hot_hybrid_may_fill_every_plane_wave():
    hamiltonian = crystal(aluminium(), 1.5, kpoints=(3, 1, 1), xc="pbe0")
    state = ground(hamiltonian, 10.0)
    assert state.phi.shape[-1] == hamiltonian._space.basis.max_rank < hamiltonian.size
    levels = hamiltonian.matrix(rho=state.density_matrix()) @ state.phi
    close((levels - state.phi * state.energies[:, None]) @ state.sigma, 0.0, 1e-7)
