"""Each form of rho on the simulated GPUs."""

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.dissipation.models import Model, error, kerr, random_ket, random_matrix
from tests.test_devices import agree, gpus


def test_the_whole_rho_and_its_gradient():
    def compute(p, device):
        hamiltonian, start = kerr(4, rate=p).problem()
        hamiltonian += tp.Lindblad(np.diag(np.arange(4)), lambda t: p * t)
        result = tp.propagate(hamiltonian, start, [0, 0.1, 0.3], device=device, keep_states=True)
        return [result.states.density_matrix().real]

    agree(compute)


@pytest.mark.parametrize("levels", [3, 150])
@pytest.mark.parametrize("mean_field", [False, True])
def test_exponentials_mean_fields_and_low_ranks(levels, mean_field):
    def final(device):
        model = kerr(levels, rate=[0.1, 0.8])
        model.h0, model.drives = model.h0 + model.drives[0][0], []
        hamiltonian, start = model.problem()
        hamiltonian = hamiltonian + tp.LocalField(lambda n: n) if mean_field else hamiltonian
        options = {"device": device, "method": tp.Auto(1e-4), "keep_states": True}
        return tp.propagate(hamiltonian, start, [0, 0.1, 0.4], **options).states.density_matrix()

    expected = final("cpu")
    with gpus():
        torch.testing.assert_close(final("cuda:1").cpu(), expected, atol=1e-4, rtol=0)


def test_full_matrices():
    rng, times = np.random.default_rng(0), [0, 0.1, 0.4]
    h0, drive = (random_matrix(rng, 30, hermitian=True) for _ in range(2))
    model = Model(h0, [(random_matrix(rng, 30), 0.5)], random_ket(rng, 30), [(drive, torch.sin)])
    with gpus():
        result = tp.propagate(*model.problem(), times, device="cuda:1", keep_states=True)
        states = result.states.to("cpu")
    assert error(states, model.exact(times)) < 3e-6
