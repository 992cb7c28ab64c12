"""The dense Schroedinger equation, solved by SciPy."""

import numpy as np
from scipy.integrate import solve_ivp

SX, SY, SZ = np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])


def evolved(matrix, start, stop, max_step=np.inf):
    """U(stop, start) for the function `matrix` of t."""
    unit = np.eye(matrix(start).shape[0], dtype=complex)

    def slope(t, flat):
        return -1j * (matrix(t) @ flat.reshape(unit.shape)).ravel()

    options = {"rtol": 1e-12, "atol": 1e-13, "max_step": max_step}
    return (
        solve_ivp(slope, (start, stop), unit.ravel(), "DOP853", **options)
        .y[:, -1]
        .reshape(unit.shape)
    )


def moved(state, u):
    """The density matrix of `state` under `u`."""
    return u @ state.density_matrix().numpy() @ np.conj(u).swapaxes(-1, -2)
