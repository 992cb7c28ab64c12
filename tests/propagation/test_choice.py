"""What Auto picks where one method takes several times less work than any other."""

import time

import numpy as np
import pytest
import scipy.sparse
import torch

import torchpt as tp
from tests.systems import hermitian


def ladder(size):
    lower = scipy.sparse.diags(np.sqrt(np.arange(1, size)), 1)
    return lower.T @ lower, [(lower + lower.T, tp.pulses.Continuous(0.02, 1.0))]


def mixed(h0, drives):
    """In a basis where all is dense. A second drive leaves no split-operator form."""
    turn, ((w, pulse),) = (
        np.linalg.eigh(hermitian(np.random.default_rng(0), h0.shape[0]))[1],
        drives,
    )
    h0, w, square = (turn @ x @ turn.conj().T for x in (h0, w, w @ w / 1000))
    return h0, [(w, pulse), (square, pulse)]


def chain(size):
    return scipy.sparse.diags([1.0, 1.0], [-1, 1], (size, size))


def picked(h0, drives, stop, *terms):
    hamiltonian = sum(terms, tp.Hamiltonian.from_matrices(h0, drives))
    start, times = tp.State(np.eye(h0.shape[0], 1), [[1]]), np.linspace(0, stop, 41)
    method = tp.propagate(hamiltonian, start, times).method
    return type(method).__name__, getattr(method, "frame", None)


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (lambda: (*ladder(2), 2000), ("Magnus", None)),
        (lambda: (*ladder(400), 60), ("DOP853", "diagonal")),
        (lambda: (chain(5000), [], 300), ("Splitting", None)),
        (lambda: (*mixed(*ladder(40)), 60), ("DOP853", "eigenbasis")),
        (lambda: (chain(20), [], 5, tp.LocalField(lambda n: 3 * n)), ("DOP853", None)),
    ],
    ids=["two levels", "oscillator", "static and sparse", "dense oscillator", "mean field"],
)
def test_the_method_that_suits_is_picked_without_a_clock(problem, expected, monkeypatch):
    with monkeypatch.context() as patch:
        for name in ("perf_counter", "process_time"):
            patch.setattr(time, name, None)
        found = picked(*problem())
    assert found == expected


def test_a_sparse_drive_beside_a_diagonal_h0_is_never_made_dense():
    """The dense matrices of 15 free spins would take 17 GB. Each spin turns by itself."""
    x, z = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1])

    def summed(matrix):
        total = matrix = scipy.sparse.csr_array(matrix)
        for _ in range(14):
            total = scipy.sparse.kronsum(total, matrix)
        return total

    def polarisation(x, z):
        hamiltonian = tp.Hamiltonian.from_matrices(0.3 * z, [(x, torch.cos)])
        start = tp.State(np.eye(z.shape[0], 1), [[1]])
        result = tp.propagate(hamiltonian, start, [0, 0.5], observables={"z": z})
        return result.observables["z"][-1].item()

    assert polarisation(summed(x), summed(z)) == pytest.approx(15 * polarisation(x, z), abs=1e-4)
