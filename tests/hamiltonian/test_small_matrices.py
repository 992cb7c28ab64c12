"""Matrices whose entries are all far below 1, as those of a qubit are in hartree."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sparse
import torch

import torchpt as tp

UNIT = 1e-10


def raising(size):
    return sparse.csr_array(sparse.eye_array(size, k=1))


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_array.toarray])
def test_a_fixed_one_that_is_not_hermitian_gets_a_warning(form):
    with pytest.warns(tp.InputWarning, match="not Hermitian.*Only its Hermitian part"):
        matrix = tp.Hamiltonian.from_matrices(form(UNIT * raising(2))).matrix()
    np.testing.assert_allclose(matrix / UNIT, [[0, 0.5], [0.5, 0]])


def test_rounding_beside_the_entries_gets_none():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        matrix = tp.Hamiltonian.from_matrices(UNIT * np.array([[0, 1], [1 + 1e-12, 0]])).matrix()
    np.testing.assert_allclose(matrix / UNIT, [[0, 1], [1, 0]])


@pytest.mark.parametrize("size", [2, 2000])
def test_a_function_that_is_not_hermitian_is_refused(size):
    matrix, start = UNIT * raising(size), tp.State.from_ket(np.eye(1, size)[0])
    hamiltonian = tp.Hamiltonian.from_matrices(lambda t: np.sin(UNIT * t) * matrix)
    with pytest.raises(ValueError, match="not Hermitian at t="):
        tp.propagate(hamiltonian, start, [0, 1 / UNIT])


def test_a_function_may_be_nothing_but_rounding_at_one_time():
    flip, noise = np.array([[0.0, 1], [1, 0]]), 1e-16 * raising(2).toarray()
    hamiltonian = tp.Hamiltonian.from_matrices(lambda t: UNIT * (UNIT * t * flip + noise))
    final = tp.propagate(hamiltonian, tp.State.from_ket([1, 0]), [0, 1 / UNIT]).final
    flipped = torch.tensor(np.sin(0.5) ** 2)
    assert abs(final.density_matrix()[1, 1] - flipped) < 3e-6
