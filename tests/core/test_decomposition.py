"""States from kets and density matrices."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
import torch

import torchpt as tp

pytestmark = pytest.mark.filterwarnings("error::torchpt.InputWarning")
from_ket, from_rho = tp.State.from_ket, tp.State.from_density_matrix


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def mixture(size, occupations, seed=0):
    vectors = np.linalg.qr(noise(size, len(occupations), seed=seed))[0]
    return vectors * occupations @ vectors.conj().T


def assert_holds(state, rho, atol=1e-13):
    tp.State(state.phi, state.sigma)  # which checks them
    np.testing.assert_allclose(state.density_matrix().detach(), rho, rtol=0, atol=atol)


@pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 5)])
def test_kets_lie_along_the_last_axis_or_are_columns(batch):
    psi = noise(*batch, 3)
    psi /= np.linalg.norm(psi, axis=-1, keepdims=True)
    for given in psi, psi[..., None], torch.from_numpy(psi), psi.tolist():
        state = from_ket(given)
        assert state.phi.shape == (*batch, 3, 1)
        np.testing.assert_allclose(state.phi[..., 0], psi, atol=1e-15)
        assert_holds(state, psi[..., None] * psi.conj()[..., None, :])


def test_a_ket_may_be_sparse_or_in_single_precision():
    column = np.array([[0.6], [0], [0.8j]])
    assert_holds(from_ket(sparse.csr_array(column)), column @ column.conj().T)
    assert from_ket(column.astype(np.complex64)).sigma.dtype == torch.complex64
    assert_holds(from_ket(torch.tensor([0.6, 0.8])), [[0.36, 0.48], [0.48, 0.64]], 1e-7)


def test_a_ket_is_normalised_with_a_warning_and_with_its_gradient():
    psi = torch.tensor([3.0, 4.0], dtype=torch.float64, requires_grad=True)
    with pytest.warns(tp.InputWarning, match="norm 5") as given:
        population = from_ket(psi).density_matrix()[0, 0].real
    assert given[0].filename == __file__
    population.backward()
    assert population.item() == pytest.approx(9 / 25)
    assert psi.grad.tolist() == pytest.approx([96 / 625, -72 / 625])


@pytest.mark.parametrize(
    ("size", "occupations"),
    [
        (1, [1]),
        (6, [1]),
        (6, [0.5, 0.25, 0.25]),
        (6, [1, 1, 1, 0.3]),
        (6, [1 - 1e-12, 1e-12]),
        (130, [1]),
        (130, np.geomspace(0.5, 1e-12, 15)),
        (130, np.geomspace(0.5, 1e-12, 17)),
    ],
)
def test_only_occupations_that_are_zero_are_left_out(size, occupations):
    state = from_rho(rho := mixture(size, occupations))
    assert_holds(state, rho)
    np.testing.assert_allclose(state.sigma, np.diag(occupations), rtol=0, atol=1e-14)


@pytest.mark.parametrize("size", [5, 130])
def test_a_batch_shares_the_largest_rank_and_may_have_an_empty_block(size):
    rho = np.array([[mixture(size, [1]), np.zeros((size, size))], [mixture(size, [0.7, 0.3])] * 2])
    state = from_rho(rho)
    assert state.phi.shape == (2, 2, size, 2)
    assert_holds(state, rho)


def test_rounding_in_single_precision_adds_no_rank():
    state = from_rho((rho := mixture(40, [0.9, 0.1])).astype(np.complex64))
    assert (state.phi.shape, state.phi.dtype) == ((40, 2), torch.complex64)
    assert_holds(state, rho, 1e-6)


def test_a_sparse_matrix_is_diagonalised_where_it_has_entries():
    block, levels = mixture(3, [0.6, 0.4]), np.array([7, 500_000, 999_999])
    places = np.repeat(levels, 3), np.tile(levels, 3)
    state = from_rho(sparse.coo_array((block.ravel(), places), (10**6, 10**6)))
    assert state.phi.shape == (10**6, 2)
    assert_holds(tp.State(state.phi[levels], state.sigma), block)
    assert_holds(from_rho([sparse.csr_array(block)] * 2), [block] * 2)
    assert_holds(from_rho(torch.from_numpy(block).to_sparse()), block)


def test_the_small_negative_weight_of_another_solver_is_removed_with_a_warning():
    with pytest.warns(tp.InputWarning, match="-1.0e-07"):
        state = from_rho(mixture(4, [0.7, 0.3, -1e-7]))
    assert_holds(state, mixture(4, [0.7, 0.3, 0]))


@pytest.mark.parametrize("occupations", [[1], [0.5, 0.5], [0.25] * 4, [0.6, 0.3, 0.1]])
def test_the_gradient_in_rho_is_whole_at_equal_and_zero_occupations(occupations):
    h, a = (x + x.conj().T for x in (noise(4, 4, seed=1), noise(4, 4, seed=2)))
    rho = torch.tensor(mixture(4, occupations), requires_grad=True)
    hamiltonian, options = tp.Hamiltonian.from_matrices(h), {"method": tp.Auto(1e-8)}
    result = tp.propagate(hamiltonian, from_rho(rho), [0, 1], observables={"a": a}, **options)
    result.observables["a"][-1].backward()
    u = scipy.linalg.expm(-1j * h)
    np.testing.assert_allclose(rho.grad, u.conj().T @ a @ u, atol=1e-6)
    with torch.no_grad():
        assert from_rho(rho).phi.shape == (4, len(occupations))


@pytest.mark.parametrize(
    ("make", "value", "message"),
    [
        (from_ket, 1.0, "one number"),
        (from_ket, [[1, 0], [0, 0]], "zero.*from_density_matrix"),
        (from_ket, [1, np.nan], "NaN"),
        (from_rho, [1, 0], "from_ket"),
        (from_rho, sparse.csr_array([[1], [0]]), "from_ket"),
        (from_rho, [[0.5, 0.1], [0, 0.5]], "not Hermitian"),
        (from_rho, sparse.csr_array([[0, 0.1], [0, 0.5]]), "not Hermitian"),
        (from_rho, sparse.csr_array([[np.nan, 0], [0, 0.5]]), "NaN"),
        (from_rho, [[0.5, 0.6], [0.6, 0.5]], "not positive.*-0.1"),
        (from_rho, mixture(130, [0.9, 0.1, -1e-3]), "not positive.*-0.001"),
        (from_rho, [np.eye(2) / 2, -np.eye(2)], "not positive"),
        (from_rho, np.diag([2, 0]), "cannot exceed 1"),
        (from_rho, sparse.csr_array((3, 3)), "is zero"),
    ],
)
def test_what_is_no_state_is_refused(make, value, message):
    with pytest.raises(ValueError, match=message):
        make(value)
