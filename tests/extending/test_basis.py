"""A basis that the engine has never seen serves its terms, methods and solvers."""

import math

import pytest
import torch

import torchpt as tp
from tests.crystals import PULSE, record
from tests.hamiltonian.tools import close
from torchpt.basis.basis import Basis
from torchpt.basis.wave_numerics import IN_WAVES

RING = tp.Grid(0, 2 * math.pi, 128)


class Fourier(Basis):
    """The lowest waves on a ring."""

    size, pointwise, periodic = 49, False, (True,)
    density_grid = RING.density_grid
    waves = torch.tensor(sorted(range(-24, 25), key=abs), dtype=torch.float64)
    values = torch.exp(1j * waves[:, None] * RING.coordinates[0]) / RING.size**0.5

    def to_points(self, orbitals):
        return orbitals @ self.values.to(orbitals.dtype)

    def from_points(self, amplitudes):
        return amplitudes @ self.values.mH.to(amplitudes.dtype)

    def crystal_momenta(self, counts, device):
        return self.waves.new_zeros(1, 1)

    def dispersion(self, k, shift, along=()):
        q = self.waves + shift[:, None]
        return (q * q / 2, q, torch.ones_like(q))[len(along)]


@pytest.mark.parametrize("numerics", [Basis.numerics, IN_WAVES], ids=["dense", "iterative"])
@pytest.mark.parametrize("method", [tp.PTGauss(0.1), tp.Auto(1e-7)], ids=repr)
def test_it_moves_as_a_grid_does(method, numerics, monkeypatch):
    monkeypatch.setattr(Fourier, "numerics", numerics)
    terms = [tp.Kinetic(), tp.Potential(torch.cos), tp.LocalField(lambda n: n)]
    found = []
    for basis in RING, Fourier():
        hamiltonian = tp.Hamiltonian(basis, [*terms, tp.Field(PULSE, gauge="velocity")])
        state = tp.thermal_state(hamiltonian, 1, math.inf)
        found.append(record(hamiltonian, state, [0, 1], "current", "density", method=method))
    assert found[0][0][-1].abs() > 0.01
    for ours, theirs in zip(*found, strict=True):
        close(ours, theirs, 1e-6)
