"""Open systems as plain data, from which torchpt's problem and each peer's are built.

    rho' = -i [H, rho] + sum rate (L rho L^H - {L^H L, rho} / 2),    H = h0 + sum envelope matrix

`drawn` gives a sweep of 2 to 60 levels for each seed. The other jobs are fixed but for their size.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sparse
import torch

import torchpt as tp
from experiments.benchmarks.families import _among, _lowering, _norm
from experiments.benchmarks.jobs import Array, X, Z

Shape = Callable[[Any, Any, Any], Any]  # From the module (math, NumPy, torch or JAX), t, a number.
_DENSE = 48  # levels, up to which a user would hand torchpt dense matrices


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@dataclass(eq=False)
class Coefficient:
    """An envelope or a rate, `scale * shape(module, t, parameter)`, or `scale` alone.

    `scale` and `parameter` are each a number, or an array with one for each member.
    """

    scale: Any
    shape: Shape | None = None
    parameter: Any = 0.0

    @property
    def fixed(self) -> bool:
        """Whether it is one number for all members and times."""
        return self.shape is None and np.ndim(self.scale) == 0

    def __call__(self, t: float) -> Any:
        return self.scale * self.shape(np, t, self.parameter) if self.shape else self.scale

    def for_torch(self) -> Any:
        """The number, the array, or the function of time."""
        if (shape := self.shape) is None:
            return self.scale
        scale, parameter = (torch.tensor(np.array(x, float)) for x in (self.scale, self.parameter))
        return lambda t: scale * shape(torch, t, parameter)


Terms = Sequence[tuple[Any, Coefficient]]


@dataclass
class OpenJob:
    """All members start from rho = V V^H, where V is `start` `(n, rank)` with orthogonal columns.

    Matrices are NumPy's or SciPy's sparse ones, and those of `drives` are Hermitian. `times` are
    evenly spaced. `tolerance` is the error to reach, as `open_peers.error` measures it.
    """

    h0: Any
    drives: Terms
    jumps: Terms
    start: Array
    times: Array
    observables: dict[str, Any] = field(default_factory=dict)
    tolerance: float = 1e-6
    name: str = ""

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def coefficients(self) -> list[Coefficient]:
        return [each for _, each in (*self.drives, *self.jumps)]

    @property
    def members(self) -> int:
        return max(np.size(x) for each in self.coefficients for x in (each.scale, each.parameter))

    def stored(self, matrix: Any) -> Any:
        """`matrix` as a user would hold it: dense if it is small or full."""
        large = self.size > _DENSE and sparse.issparse(matrix)
        return sparse.csr_array(matrix) if large else dense(matrix)

    def closed(self) -> tp.Hamiltonian:
        """H without the jumps. A drive that is constant in time is a part of h0."""
        h0, drives = self.stored(self.h0), []
        for matrix, envelope in self.drives:
            if envelope.shape:
                drives.append((self.stored(matrix), envelope.for_torch()))
            else:
                h0 = dense(h0) + np.multiply.outer(envelope.scale, dense(matrix))
        return tp.Hamiltonian.from_matrices(h0, drives)

    def problem(self) -> tuple[tp.Hamiltonian, tp.State]:
        """What `tp.propagate` takes before the times."""
        hamiltonian, weights = self.closed(), np.linalg.norm(self.start, axis=0)
        for operator, rate in self.jumps:
            hamiltonian += tp.Lindblad(self.stored(operator), rate.for_torch())
        return hamiltonian, tp.State(self.start / weights, np.diag(weights**2))


def _bell(duration: float) -> Shape:
    """A pulse of frequency `omega`, which is zero at both ends."""
    return lambda m, t, omega: m.sin(math.pi * t / duration) ** 2 * m.cos(omega * t)


def _level(size: int, index: int = 0) -> Array:
    return np.eye(size, 1, -index)


@dataclass
class Draw:
    """The random choices of one sweep, whose work is in proportion to `scale`."""

    rng: np.random.Generator
    scale: float
    members: int = 4
    stop: float = 1.0

    def one_of(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]

    def fit(self, h0: Any) -> None:
        """Pick the number of members, and a duration for which a script takes up to a second."""
        entries = h0.shape[0] ** 2
        self.members = min(self.one_of(4, 16, 64, 256), max(60_000 // entries, 4))
        work = (1 + _norm(h0)) * (1e-3 + 1e-6 * entries * self.members)
        self.stop = self.scale * float(np.clip(self.rng.uniform(0.2, 1) / work, 5, 100))

    def around(self, value: float) -> Array:
        return value * self.rng.permutation(np.linspace(0.5, 1.5, self.members))

    def rate(self) -> Coefficient:
        """One that is swept over a decade, from weak to strong damping, and may depend on time."""
        middle = self.one_of(0.1, 1, 4) / max(self.stop, 5)
        rates, omega = middle * np.geomspace(0.3, 3, self.members), self.rng.uniform(0.1, 1)
        if self.rng.random() < 0.3:
            return Coefficient(rates, lambda m, t, omega: 1 + 0.8 * m.sin(omega * t), omega)
        return Coefficient(rates)

    def weak(self) -> Coefficient:
        """A rate that all members share."""
        return Coefficient(self.rng.uniform(0.02, 0.3) / max(self.stop, 5))

    def envelope(self, peak: float, omega: float) -> Coefficient:
        """A pulse of several amplitudes, or a tone of several frequencies. At 0, maybe constant."""
        if not omega:
            return Coefficient(self.around(peak), self.one_of(None, _bell(self.stop)))
        tone = Coefficient(peak, lambda m, t, omega: m.sin(omega * t), self.around(omega))
        return self.one_of(tone, Coefficient(self.around(peak), _bell(self.stop), omega))

    def job(self, h0: Any, drives: Terms, jumps: Terms, start: Array, **measured: Any) -> OpenJob:
        """One job in five starts from a mixture of `start` and two other states."""
        size = len(start)
        if self.rng.random() < 0.2:
            columns = np.linalg.qr(np.hstack([start, self.rng.normal(size=(size, 2))]))[0]
            weights = np.array([0.7, 0.2, 0.1])[:size]
            start = columns * np.sqrt(weights / weights.sum())
        saves = min(self.one_of(2, 26, 201), max(5_000_000 // (self.members * size**2), 2))
        times, tolerance = np.linspace(0, self.stop, saves), self.one_of(1e-4, 1e-5, 1e-6, 1e-7)
        return OpenJob(h0, drives, jumps, start, times, measured, tolerance)


def qubit(draw: Draw) -> OpenJob:
    """Two levels under a drive near resonance, with decay and dephasing."""
    draw.fit(h0 := -Z / 2)
    drive, lower = (X, draw.envelope(draw.one_of(0.05, 0.3), 1.0)), _lowering(2)
    jumps = [(lower, draw.rate()), (Z, draw.weak())]
    return draw.job(h0, [drive], jumps, _level(2), z=Z, coherence=lower)


def ladder(draw: Draw) -> OpenJob:
    """A driven transmon, which decays, is heated and loses its phase."""
    a = _lowering(size := draw.one_of(3, 4, 6, 10))
    draw.fit(h0 := a.T @ a - 0.03 * a.T @ a.T @ a @ a)
    jumps = [(a, draw.rate()), (a.T, draw.weak()), (a.T @ a, draw.weak())]
    return draw.job(h0, [(a + a.T, draw.envelope(0.1, 1.0))], jumps, _level(size), n=a.T @ a)


def kerr(draw: Draw) -> OpenJob:
    """A lossy Kerr cavity in the frame of its pump, which adds photons singly or in pairs."""
    a = _lowering(size := draw.one_of(10, 20, 40, 60))
    draw.fit(h0 := draw.rng.uniform(-0.5, 0.5) * a.T @ a + a.T @ a.T @ a @ a / (2 * size))
    pump, peak = draw.one_of((a, 0.05 * size**0.5), (a @ a, 0.06))
    jumps = [(a, draw.rate()), *[(a.T, draw.weak())] * draw.one_of(0, 1)]
    drive = pump + pump.T, draw.envelope(peak, 0)
    return draw.job(h0, [drive], jumps, _level(size), n=a.T @ a, a=a)


def _qubit_and_cavity(levels: int) -> tuple[Any, Any]:
    """The lowering operators of a cavity of so many `levels`, and of a qubit."""
    return _among([levels, 2], 0, _lowering(levels)), _among([levels, 2], 1, _lowering(2))


def jaynes_cummings(draw: Draw) -> OpenJob:
    """An excited qubit in a pumped cavity, both of which decay."""
    a, s = _qubit_and_cavity(levels := draw.one_of(4, 8, 15, 30))
    detunings, coupling = draw.rng.uniform(-0.5, 0.5, 2), draw.one_of(0.1, 0.5)
    h0 = detunings[0] * a.T @ a + detunings[1] * s.T @ s + coupling * (a.T @ s + s.T @ a)
    draw.fit(h0)
    drive = a + a.T, draw.envelope(0.03 * levels**0.5, 0)
    jumps = [(a, draw.rate()), (s, draw.weak())]
    return draw.job(h0, [drive], jumps, _level(2 * levels, 1), excited=s.T @ s, a=a)


def _spins(count: int, matrix: Any) -> list[Any]:
    return [_among([2] * count, place, matrix) for place in range(count)]


def spin_chain(draw: Draw) -> OpenJob:
    """An Ising chain in a transverse drive, in which every spin decays or dephases."""
    count = draw.one_of(2, 3, 4, 5)
    z, noise = _spins(count, Z), _spins(count, draw.one_of(_lowering(2), Z / 2))
    h0 = sum(a @ b / 2 for a, b in pairwise(z)) + sum(draw.rng.uniform(-0.5, 0.5) * x for x in z)
    draw.fit(h0)
    drive, rate = (sum(_spins(count, X)), draw.envelope(0.4, draw.one_of(0, 1.0))), draw.rate()
    return draw.job(h0, [drive], [(x, rate) for x in noise], _level(2**count), z=sum(z))


def random_jumps(draw: Draw) -> OpenJob:
    """Dense complex matrices without structure, for H, the drive, the jumps and the start."""
    size = draw.one_of(2, 5, 12, 30, 60)

    def matrix() -> Array:
        return draw.rng.normal(size=(size, size, 2)) @ [1, 1j] / (8 * size) ** 0.5

    h0, drive = ((x := matrix()) + x.conj().T for _ in range(2))
    draw.fit(h0)
    jumps = [(matrix(), draw.rate()) for _ in range(draw.one_of(1, 2, 4))]
    start, envelope = np.linalg.qr(matrix()[:, :1])[0], draw.envelope(0.3, draw.one_of(0, 1.0))
    return draw.job(h0, [(drive, envelope)], jumps, start, energy=h0)


FAMILIES = qubit, ladder, kerr, jaynes_cummings, spin_chain, random_jumps


def drawn(seed: int, scale: float = 1) -> OpenJob:
    """The sweep of a `seed`, whose duration is in proportion to `scale`."""
    family = FAMILIES[seed % len(FAMILIES)]
    job = family(Draw(np.random.default_rng(seed), scale))
    facts = f"{job.members} x {job.size}, {len(job.times)} saves, {job.tolerance:g}"
    return replace(job, name=f"{family.__name__} {facts}")


def readout(levels: int = 150) -> OpenJob:
    """A qubit in a superposition, read out by a pulse that fills its lossy cavity.

    The cavity has so many `levels`, and the pulse is scaled to make use of them.
    """
    a, s = _qubit_and_cavity(levels)
    h0, stop = 5 * s.T @ s + 0.25 * (a.T @ s + s.T @ a), 20.0
    drive = a + a.T, Coefficient(0.1 * levels**0.5, _bell(stop))
    jumps = [(a, Coefficient(0.1)), (s, Coefficient(0.005))]
    start = (_level(2 * levels) + _level(2 * levels, 1)) / 2**0.5
    measured, times = {"excited": s.T @ s, "n": a.T @ a, "a": a}, np.linspace(0, stop, 41)
    return OpenJob(h0, [drive], jumps, start, times, measured, name=f"readout {2 * levels}")


def cavities(levels: int = 13) -> OpenJob:
    """Three lossy Kerr cavities in a ring, under a constant pump. There are `levels`**3 states."""
    modes = [_among([levels] * 3, place, _lowering(levels)) for place in range(3)]
    hops: Any = sum(a.T @ b for a, b in pairwise([*modes, modes[0]]))
    h0 = 0.2 * (hops + hops.T) + sum(
        0.1 * place * a.T @ a + 0.07 * a.T @ a.T @ a @ a + 0.45 * (a + a.T)
        for place, a in enumerate(modes)
    )
    jumps, size = [(a, Coefficient(0.2)) for a in modes], levels**3
    measured, times = {"n": modes[0].T @ modes[0], "a": modes[0]}, np.linspace(0, 5, 6)
    return OpenJob(h0, [], jumps, _level(size), times, measured, name=f"cavities {size}")


def ising(spins: int = 11) -> OpenJob:
    """An Ising chain under a transverse pulse, whose end spins decay. It has 2**`spins` states."""
    z, lower, stop = _spins(spins, Z), _spins(spins, _lowering(2)), 5.0
    h0 = sum(a @ b for a, b in pairwise(z)) / 4 + 0.1 * sum(z)
    drive = sum(_spins(spins, X)), Coefficient(0.6, _bell(stop))
    jumps, size = [(lower[end], Coefficient(0.1)) for end in (0, -1)], 2**spins
    measured, times = {"z": sum(z), "coherence": lower[0]}, np.linspace(0, stop, 6)
    return OpenJob(h0, [drive], jumps, _level(size), times, measured, name=f"ising {size}")
