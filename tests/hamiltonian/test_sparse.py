import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.integrate import solve_ivp
from scipy.special import jv

import torchpt as tp
from tests.systems import double, error, random_state


def chain(size):
    return scipy.sparse.diags([-np.ones(size - 1), -np.ones(size - 1)], [-1, 1]).tocsr()


def as_torch(matrix):
    entries = matrix.tocoo()
    places = np.array([entries.row, entries.col])
    return torch.sparse_coo_tensor(places, entries.data, entries.shape, check_invariants=True)


@pytest.mark.parametrize("form", [lambda x: x, as_torch])
def test_bloch_oscillations_on_forty_thousand_sites(form):
    """A dense matrix of this size would take 13 GB. The density is a Bessel function squared."""
    size, force, times = 40_000, 0.7, np.array([0, 1.0, 2.0])
    sites = np.arange(size) - size // 2
    position = form(scipy.sparse.diags(sites.astype(float)))
    hamiltonian = tp.Hamiltonian.from_matrices(form(chain(size)), position=position)
    state = tp.State((sites == 0)[:, None], [[1]])
    result = tp.propagate(
        hamiltonian + tp.Field(lambda t: force),
        state,
        times,
        observables=["density", "dipole", "energy", "current"],
    )
    exact = jv(sites, 4 / force * np.sin(force * times / 2)[:, None]) ** 2
    assert abs(result.observables["density"].numpy() - exact).max() < 1e-6
    assert all(result.observables[x].abs().max() < 1e-5 for x in ("dipole", "energy", "current"))


@pytest.mark.parametrize(
    "method", [tp.Auto(1e-7), tp.RK4(0.02), tp.PTGauss(0.1, 6), tp.Exponential(0.04)], ids=repr
)
@pytest.mark.parametrize("size", [6, 160])
def test_sparse_drives_and_observables_agree_with_scipy(size, method):
    hops, state = chain(size) * 1.0, random_state(np.random.default_rng(0), size, 2)
    current = 1j * (scipy.sparse.triu(hops) - scipy.sparse.tril(hops))
    drives = [(current, lambda t: double([0.3, 0.6]) * torch.sin(2 * t))]
    hamiltonian = tp.Hamiltonian.from_matrices(
        hops + scipy.sparse.diags(np.cos(np.arange(size))), drives
    )
    result = tp.propagate(hamiltonian, state, [0, 1], method=method, observables={"j": current})
    static = hops.toarray() + np.diag(np.cos(np.arange(size)))

    def slope(t, y):
        return (
            -1j * ((static + 0.6 * np.sin(2 * t) * current.toarray()) @ y.reshape(size, 2)).ravel()
        )

    phi = (
        solve_ivp(slope, (0, 1), state.phi.numpy().ravel(), "DOP853", rtol=1e-11, atol=1e-12)
        .y[:, -1]
        .reshape(size, 2)
    )
    rho = phi @ state.sigma.numpy() @ phi.conj().T
    assert error(result.final[1].density_matrix(), rho) < 1e-6
    assert result.observables["j"][1, 1].item() == pytest.approx(
        np.trace(current @ rho).real, abs=1e-6
    )


def test_the_gradient_in_the_entries_of_a_sparse_matrix():
    def value(p):
        hamiltonian = tp.Hamiltonian.from_matrices(as_torch(chain(128)) * p)
        result = tp.propagate(
            hamiltonian, tp.State(np.eye(128)[:, 64:65], [[1]]), [0, 1], method=tp.Auto(1e-9)
        )
        return result.final.phi[64, 0].abs().square()

    point = double(0.8).requires_grad_()
    exact = -4 * jv(0, 1.6) * jv(1, 1.6)
    assert torch.autograd.grad(value(point), point)[0].item() == pytest.approx(exact, abs=1e-6)


def test_a_thermal_state_of_a_sparse_chain():
    state = tp.thermal_state(tp.Hamiltonian.from_matrices(chain(200)), 3, np.inf)
    levels = np.sqrt(2 / 201) * np.sin(np.pi * np.outer(np.arange(1, 201), [1, 2, 3]) / 201)
    assert error(state.density_matrix(), levels @ levels.T + 0j) < 1e-8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"h0": scipy.sparse.triu(chain(5))}, "both triangles"),
        ({"h0": chain(5) * np.nan}, "NaN"),
        ({"h0": chain(5), "drives": [(chain(4), np.sin)]}, r"one matrix \(5, 5\)"),
        ({"h0": chain(5000), "position": chain(5000)}, "not diagonal"),
    ],
)
def test_bad_sparse_matrices_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        tp.Hamiltonian.from_matrices(**arguments)
