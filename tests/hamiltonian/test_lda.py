import numpy as np
import pytest
import torch

import torchpt as tp
from tests.hamiltonian.tools import close, measure
from tests.systems import double

GRID = tp.Grid(0, 0.03, (3, 3, 3))


def with_density(n, spin):
    """A state with the density `n` `(spins, Ng)`, or `(Ng,)` for one channel."""
    filling = double(n) * GRID.volume_element / (2 if spin == "restricted" else 1)
    return tp.State(np.eye(GRID.size), torch.diag_embed(filling))


@pytest.mark.parametrize("spin", ["none", "restricted", "polarized"])
@pytest.mark.parametrize("fractions", [(1, 1), (0, 1), (0.75, 0.5)])
def test_potential_and_energy_agree_with_libxc(spin, fractions):
    libxc = pytest.importorskip("pyscf.dft.libxc")
    up = np.logspace(-6, 4, GRID.size)
    down = {
        "none": 0 * up,
        "restricted": up,
        "polarized": np.random.default_rng(0).permutation(up),
    }[spin]
    code = "{}*LDA_X, {}*LDA_C_PW".format(*fractions)
    each, (potentials, *_), *_ = libxc.eval_xc(code, (up, down), spin=1)

    hamiltonian = tp.Hamiltonian(GRID, [tp.LDA(*fractions)], spin)
    state = with_density(np.stack([up, down]) if spin == "polarized" else up + down, spin)
    ours = hamiltonian.matrix(rho=state.density_matrix()).diagonal(dim1=-2, dim2=-1).real
    # libxc loses digits in 1 - zeta where one spin is nearly absent.
    np.testing.assert_allclose(
        ours, potentials.T if spin == "polarized" else potentials[:, 0], 1e-7
    )
    energy = each @ (up + down) * GRID.volume_element
    np.testing.assert_allclose(measure(hamiltonian, state, "energy_xc"), energy, 1e-10)


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
@pytest.mark.parametrize("spin", ["none", "restricted", "polarized"])
def test_empty_space_and_an_empty_channel_have_finite_values_and_gradients(spin, dtype):
    hamiltonian = tp.Hamiltonian(GRID, [tp.LDA()], spin)
    phi = torch.eye(GRID.size, 1, dtype=dtype)
    phi[1], phi[2] = 1e-12, 1e-30
    phi.requires_grad_()
    state = tp.State(phi, [[[1e-3]], [[0]]] if spin == "polarized" else [[1e-3]])
    result = tp.propagate(
        hamiltonian, state, [0, 0.01], method=tp.RK4(0.01), observables=["energy"]
    )
    energy = result.observables["energy"]
    (gradient,) = torch.autograd.grad(energy[-1], phi)
    close(energy[1] / energy[0], 1.0, 1e-5)
    assert gradient[0].real < 0
    close(gradient[1:], 0.0, 1e-10)
