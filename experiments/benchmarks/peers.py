"""The workloads solved by other libraries, all in double precision.

Each function does its set-up and returns the call to be timed. That call gives the orbitals as
`(members, time, N, Ng)`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.integrate import solve_ivp

from experiments.benchmarks.workloads import Workload

Solve = Callable[[], np.ndarray]


def _static_matrix(work: Workload) -> Any:
    size, hop = len(work.x), work.hop
    bands = [work.potential + 2 * hop, -hop, -hop, -hop, -hop]
    return scipy.sparse.diags(bands, [0, 1, -1, size - 1, 1 - size], (size, size), "csr")


def dop853(work: Workload, tolerance: float) -> Solve:
    """SciPy, with all members in one vector and a right-hand side that works in place."""
    start = np.repeat(work.psi.T[:, None], len(work.omega), 1)  # (Ng, members, N)
    onsite, hop = (work.potential + 2 * work.hop)[:, None], work.hop
    kernel = None if work.kernel is None else work.kernel / hop + 0j
    occupations = work.occupations

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        psi = flat.reshape(start.shape)
        local = onsite + work.profile[:, None] * (work.amplitude * np.sin(work.omega * t))
        out = (local / -hop + 0j)[:, :, None] * psi  # -H psi / hop
        out[1:] += psi[:-1]
        out[:-1] += psi[1:]
        out[0] += psi[-1]
        out[-1] += psi[0]
        if kernel is not None:
            rho = (psi[:, 0] * occupations) @ psi[:, 0].conj().T
            rho *= kernel
            out[:, 0] += rho @ psi[:, 0]
        out *= 1j * hop
        return out.ravel()

    def solve() -> np.ndarray:
        span, limits = work.times[[0, -1]], {"rtol": tolerance, "atol": tolerance / 100}
        run = solve_ivp(slope, span, start.ravel(), "DOP853", work.times, **limits)
        return run.y.reshape(*start.shape, -1).transpose(1, 3, 2, 0)

    return solve


def strang(work: Workload, step: float) -> Solve:
    """A plain NumPy split-operator loop for one linear member."""
    count = round((work.times[1] - work.times[0]) / step)
    kinetic = 2 * work.hop * (1 - np.cos(2 * np.pi * np.fft.fftfreq(len(work.x))))

    def solve() -> np.ndarray:
        psi, drift, half = work.psi, np.exp(-1j * step * kinetic), np.exp(-0.5j * step * kinetic)
        saved, modes = [psi], scipy.fft.fft(psi)
        for start in work.times[:-1]:
            for n in range(count):
                modes *= drift if n else half
                psi = scipy.fft.ifft(modes, overwrite_x=True)
                drive = work.amplitude * np.sin(work.omega * (start + (n + 0.5) * step))
                psi *= np.exp(-1j * step * (work.potential + drive * work.profile))
                modes = scipy.fft.fft(psi, overwrite_x=True)
            modes *= half
            saved.append(scipy.fft.ifft(modes))
        return np.stack(saved)[None]

    return solve


def qutip_sesolve(work: Workload, tolerance: float, method: str) -> Solve:
    """One solver for all members, each with its orbitals stacked into one ket."""
    import qutip

    psi, unit = work.psi, scipy.sparse.identity(len(work.psi))
    static, drive = (
        qutip.Qobj(scipy.sparse.kron(unit, matrix, "csr")).to("csr")
        for matrix in (_static_matrix(work), scipy.sparse.diags(work.profile))
    )

    def envelope(t: float, omega: float, amplitude: float) -> float:
        return amplitude * np.sin(omega * t)

    hamiltonian = qutip.QobjEvo([static, [drive, envelope]], args={"omega": 1, "amplitude": 1})
    options = {"method": method, "rtol": tolerance, "atol": tolerance / 100, "nsteps": 10**6}
    solver = qutip.SESolver(hamiltonian, options=options | {"normalize_output": False})
    ket = qutip.Qobj(psi.reshape(-1, 1))

    def solve() -> np.ndarray:
        runs = (
            solver.run(ket, work.times, args={"omega": omega, "amplitude": amplitude})
            for omega, amplitude in zip(work.omega, work.amplitude, strict=True)
        )
        return np.array([[s.full().reshape(psi.shape) for s in run.states] for run in runs])

    return solve


def dynamiqs_function(work: Workload, tolerance: float, method: str, **options: Any) -> Any:
    """The orbitals as a JAX function of the members' frequencies and amplitudes."""
    import dynamiqs as dq
    import jax.numpy as jnp

    dq.set_precision("double")
    dq.set_progress_meter(False)
    static, drive = (
        dq.asqarray(jnp.asarray(matrix + 0j), layout=dq.dia)
        for matrix in (_static_matrix(work).toarray(), np.diag(work.profile))
    )
    kets, times = jnp.asarray(work.psi[:, :, None]), jnp.asarray(work.times)
    scheme = getattr(dq.method, method)(rtol=tolerance, atol=tolerance / 100)

    def orbitals(omega: Any, amplitude: Any) -> Any:
        hamiltonian = static + dq.modulated(lambda t: amplitude * jnp.sin(omega * t), drive)
        states = dq.sesolve(hamiltonian, kets, times, method=scheme, **options).states
        return states.to_jax()[..., 0].swapaxes(1, 2)

    return orbitals


def dynamiqs_sesolve(work: Workload, tolerance: float, method: str) -> Solve:
    """Batched, with sparse diagonal operators, and compiled before it is timed."""
    import jax

    orbitals = dynamiqs_function(work, tolerance, method)
    compiled = jax.jit(orbitals).lower(work.omega, work.amplitude).compile()
    return lambda: np.asarray(compiled(work.omega, work.amplitude))
