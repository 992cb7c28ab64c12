"""Open systems for the tests, and SciPy's solution of their dense equation."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sparse
import torch
from scipy.integrate import solve_ivp

import torchpt as tp


def lowering(levels):
    return sparse.diags_array(np.sqrt(np.arange(1, levels)), offsets=1).tocsr()


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def random_matrix(rng, size, hermitian=False):
    matrix = (rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))) / (
        2 * size
    ) ** 0.5
    return matrix + matrix.conj().T if hermitian else matrix


def random_ket(rng, size):
    ket = rng.normal(size=size) + 1j * rng.normal(size=size)
    return ket / np.linalg.norm(ket)


def solved(hamiltonian, jumps, rho, times, tolerance=1e-10):
    """rho at `times`, for `hamiltonian(t, rho)` and jumps with their rates or functions."""

    def slope(t, flat):
        rho = flat.reshape(shape)
        half = -1j * (hamiltonian(t, rho) @ rho)
        for jump, rate in jumps:
            once, rate = jump @ rho, rate(t) if callable(rate) else rate
            back = (jump.T if jump.ndim == 2 else jump.swapaxes(-1, -2)).conj()
            half = half + rate / 2 * (jump @ once.conj().swapaxes(-1, -2) - back @ once)
        return (half + half.conj().swapaxes(-1, -2)).ravel()

    rho, limits = np.asarray(rho, complex), {"rtol": tolerance, "atol": tolerance / 1e3}
    shape, span = rho.shape, (times[0], times[-1])
    return solve_ivp(slope, span, rho.ravel(), "DOP853", times, **limits).y.T.reshape(-1, *shape)


def error(states, exact):
    """The largest relative Frobenius error."""
    difference = states.density_matrix().numpy(force=True) - exact
    return (np.linalg.norm(difference, axis=(-2, -1)) / np.linalg.norm(exact, axis=(-2, -1))).max()


def of_float(function):
    return lambda t: float(function(torch.tensor(t, dtype=torch.float64)))


@dataclass
class Model:
    """One member. Its envelopes and any functions among its rates take tensors."""

    h0: object
    jumps: list
    ket: np.ndarray
    drives: list = field(default_factory=list)

    def problem(self):
        hamiltonian = tp.Hamiltonian.from_matrices(self.h0, self.drives)
        for jump, rate in self.jumps:
            hamiltonian += tp.Lindblad(jump, rate)
        return hamiltonian, tp.State.from_ket(self.ket)

    def exact(self, times):
        drives = [(matrix, of_float(envelope)) for matrix, envelope in self.drives]
        jumps = [(x, of_float(rate) if callable(rate) else rate) for x, rate in self.jumps]
        rho = np.outer(self.ket, self.ket.conj())
        return solved(lambda t, _: sum((f(t) * x for x, f in drives), self.h0), jumps, rho, times)


def kerr(levels=130, rate=0.8, amplitude=1.5):
    """A pulsed Kerr cavity, large enough for a low rank. It mixes, and then decays again."""
    a = lowering(levels)
    h0 = 0.05 * a.T @ a + 0.2 * sparse.diags_array(np.minimum(np.arange(levels), 8.0) ** 2) / 4
    drives = [(a + a.T, lambda t: amplitude * torch.exp(-((t - 1) ** 2) * 2))]
    jump = sparse.diags_array(np.sqrt(np.minimum(np.arange(1, levels), 12)), offsets=1).tocsr()
    return Model(h0.tocsr(), [(jump, rate)], np.eye(levels)[0], drives)
