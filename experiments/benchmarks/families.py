"""Jobs drawn at random: a seed picks the model, its size, the sweep, the saves and the error.

A fixed set of jobs gets fitted. These never repeat, so they measure what a new problem gets.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sparse
import torch

import torchpt as tp
from experiments.benchmarks.jobs import Array, Job, X, Z

Shape = Callable[[Any, Any], Any]  # An envelope, from the module (NumPy or torch) and the time.


@dataclass
class Draw:
    """The random choices of one job, whose script should take about `seconds`."""

    rng: np.random.Generator
    seconds: float

    def one_of(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]

    def members(self, entries: int) -> int:
        """The size of a sweep, for a state of so many `entries`."""
        return min(self.one_of(1, 1, 5, 30, 400), max(50_000 // entries, 1))

    def around(self, value: float, members: int) -> Array:
        return value * (np.linspace(0.5, 1.5, members) if members > 1 else np.ones(1))

    def times(self, frequency: float, entries: int, longest: float = 500) -> Array:
        """From the cost of an explicit script, which must follow the highest `frequency`."""
        stop = min(self.seconds / (frequency * (5e-5 + 1e-7 * entries)), longest)
        return np.linspace(0, stop, min(self.one_of(2, 26, 401), max(10_000_000 // entries, 2)))

    def tolerance(self) -> float:
        return float(self.one_of(1e-4, 1e-5, 1e-6, 1e-7))


def _as_function(shape: Shape) -> Callable[[torch.Tensor], torch.Tensor]:
    return lambda t: shape(torch, t)


def _number(module: Any, values: Array) -> Any:
    return torch.from_numpy(values) if module is torch else values


def _on_matrices(
    draw: Draw,
    static: Any,
    drives: Sequence[tuple[Any, Shape, tp.pulses.Pulse | None]],
    orbitals: Array,
    times: Array,
    members: int,
    onsite: Array | None = None,
    repulsion: float = 0,
) -> Job:
    """H = `static` + the `drives` + each member's `onsite` energies + `repulsion` times n.

    torchpt gets a drive's pulse where it has one, and otherwise its shape as a plain function.
    """
    size = static.shape[0]

    def stored(matrix: Any) -> Any:
        dense = size <= 48 or not sparse.issparse(matrix)
        return sparse.csr_array(matrix).toarray() if dense else sparse.csr_array(matrix)

    terms = [(stored(w), pulse or _as_function(shape)) for w, shape, pulse in drives]
    hamiltonian = tp.Hamiltonian.from_matrices(stored(static), terms)
    if onsite is not None:
        hamiltonian += tp.Potential(onsite)
    if repulsion:
        hamiltonian += tp.LocalField(lambda n: repulsion * n)
    matrix, others = stored(static) * (1 + 0j), [(stored(w) * (1 + 0j), f) for w, f, _ in drives]

    def applied(t: float, y: Array) -> Array:
        columns = y.reshape(size, -1)
        total = (matrix @ columns).reshape(y.shape)
        for each, shape in others:
            total += np.reshape(shape(np, t), (-1, 1)) * (each @ columns).reshape(y.shape)
        if onsite is not None:
            total += onsite.T[..., None] * y
        if repulsion:
            total += repulsion * (y.real**2 + y.imag**2).sum(2, keepdims=True) * y
        return total

    start = np.tile(orbitals, (members, 1, 1))
    return Job(hamiltonian, start, times, applied, draw.tolerance(), sites_first=True)


def _among(sizes: Sequence[int], place: int, matrix: Any) -> Any:
    """`matrix` on one factor of a tensor product."""
    before, after = math.prod(sizes[:place]), math.prod(sizes[place + 1 :])
    return sparse.kron(sparse.kron(sparse.eye(before), matrix), sparse.eye(after), "csr")


def _lowering(levels: int) -> Any:
    return sparse.diags(np.sqrt(np.arange(1, levels)), 1)


def _norm(matrix: Any) -> float:
    return float(abs(matrix).sum(1).max())


def transmons(draw: Draw) -> Job:
    """Coupled anharmonic oscillators under a Gaussian pulse of several amplitudes."""
    sizes = [draw.one_of(3, 4, 6)] * draw.one_of(1, 2, 3)
    lower = [_among(sizes, i, _lowering(n)) for i, n in enumerate(sizes)]
    static = sum(
        (1 + 0.07 * i) * a.T @ a - 0.03 * a.T @ a.T @ a @ a for i, a in enumerate(lower)
    ) + sum(0.01 * (a + a.T) @ (b + b.T) for a, b in pairwise(lower))
    size = math.prod(sizes)
    members = draw.members(size)
    times, peak = draw.times(_norm(static) / 2 + 1, members * size), draw.around(0.05, members)
    width, middle = times[-1] / 6, times[-1] / 2

    def shape(_: Any, t: float) -> Array:
        return peak * 2 ** (-2 * ((t - middle) / width) ** 2) * math.sin(t - middle)

    drive = lower[0] + lower[0].T, shape, tp.pulses.Gaussian(peak, 1.0, width, delay=middle)
    return _on_matrices(draw, static, [drive], np.eye(size, 1), times, members)


def cavity(draw: Draw) -> Job:
    """Qubits in a cavity that is pumped at several frequencies."""
    sizes = [draw.one_of(8, 20, 50), *[2] * draw.one_of(1, 2, 4)]
    a, coupling = _among(sizes, 0, _lowering(sizes[0])), draw.one_of(0.02, 0.2)
    static = a.T @ a + sum(
        draw.rng.uniform(0.4, 0.6) * _among(sizes, i, -Z)
        + coupling * _among(sizes, i, X) @ (a + a.T)
        for i in range(1, len(sizes))
    )
    size = math.prod(sizes)
    members = draw.members(size)
    omega, times = draw.around(0.9, members), draw.times(_norm(static) / 3, members * size)
    drive = a + a.T, lambda _, t: 0.04 * np.sin(omega * t), tp.pulses.Continuous(0.04, omega)
    return _on_matrices(draw, static, [drive], np.eye(size, 1), times, members)


def rydberg(draw: Draw) -> Job:
    """A row of atoms that block one another, swept through resonance."""
    sizes = [2] * draw.one_of(4, 7, 9, 11)
    up = [_among(sizes, i, np.diag([0.0, 1])) for i in range(len(sizes))]
    static = sum(3 / (j - i) ** 6 * up[i] @ up[j] for j in range(len(up)) for i in range(j))
    flip, size = sum(_among(sizes, i, X) for i in range(len(sizes))), math.prod(sizes)
    members = draw.members(size)
    rabi, times = draw.around(0.5, members), draw.times(3 * len(sizes), 2 * members * size, 100)
    stop = times[-1]
    drives = [
        (flip, lambda m, t: _number(m, rabi) * m.sin(math.pi * t / stop) ** 2, None),
        (sum(up), lambda m, t: 2 - 4 * t / stop, None),
    ]
    return _on_matrices(draw, static, drives, np.eye(size, 1), times, members)


def heisenberg(draw: Draw) -> Job:
    """A Néel state released in an XXZ chain with random fields. Nothing depends on time."""
    sizes, plus = [2] * draw.one_of(6, 9, 11, 13), np.array([[0.0, 1], [0, 0]])
    raised, z = ([_among(sizes, i, x) for i in range(len(sizes))] for x in (plus, Z / 2))
    hops: Any = sum(a @ b.T for a, b in pairwise(raised))
    bonds = sum(a @ b for a, b in pairwise(z))
    static = (hops + hops.T) / 2 + draw.rng.uniform(0, 2) * bonds
    static += sum(draw.rng.uniform(-1, 1) * x for x in z)
    size = math.prod(sizes)
    neel = np.eye(size, 1, -int(("01" * len(sizes))[: len(sizes)], 2))
    return _on_matrices(draw, static, [], neel, draw.times(len(sizes) / 2, size), 1)


def _hopping(sides: Sequence[int]) -> Any:
    return reduce(sparse.kronsum, [-sparse.eye(n, k=1) - sparse.eye(n, k=-1) for n in sides])


def disorder(draw: Draw) -> Job:
    """Samples of a random potential, in which electrons spread, and may repel one another."""
    sides = draw.one_of((40,), (400,), (8, 8), (25, 25), (6, 6, 6))
    size, repulsion = math.prod(sides), draw.one_of(0, 0, 1.5)
    rank = draw.one_of(1, min(size // 4, 30))
    members = draw.members(size * rank)
    onsite = draw.rng.uniform(-1, 1, (members, size)) * draw.one_of(0.5, 3)
    times = draw.times(2 * len(sides) + 2, members * size * rank, 15 if repulsion else 500)
    start = np.eye(size, rank, (rank - size) // 2)
    return _on_matrices(draw, _hopping(sides), [], start, times, members, onsite, repulsion)


def floquet(draw: Draw) -> Job:
    """A half-filled dimerised ring, whose bonds are shaken at several frequencies."""
    size = draw.one_of(4, 10, 30, 100)
    bonds = sparse.diags([np.resize([1.0, -1], size - 1), [-1.0]], [1, 1 - size])
    shaken, static = bonds + bonds.T, _hopping([size]) + 0.2 * (bonds + bonds.T)
    members, depth = draw.members(size * size // 2), draw.one_of(0.1, 0.6)
    omega = draw.around(draw.rng.uniform(0.5, 5), members)
    times = draw.times(3 + omega.max() / 2, members * size * size // 2)
    drive = shaken, lambda m, t: depth * m.cos(_number(m, omega) * t), None
    filled = np.linalg.eigh(static.toarray())[1][:, : size // 2]
    return _on_matrices(draw, static, [drive], filled, times, members)


def graphene(draw: Draw) -> Job:
    """The k-points of a gapped honeycomb sheet, by the intensities of a pulse along one bond."""
    side, scan = draw.one_of(6, 15, 30), draw.one_of(1, 3, 8)
    angles = 2 * np.pi * (np.indices((side, side)).reshape(2, -1) + 0.5) / side
    slanted, mass = np.exp(1j * angles).sum(0), draw.one_of(0.1, 0.4)
    peak, omega = draw.around(0.6, scan)[:, None], draw.rng.uniform(0.1, 0.5)
    times = draw.times(3, 2 * scan * side**2)

    def angle(m: Any, t: Any) -> Any:
        return _number(m, peak) * m.sin(math.pi * t / times[-1]) ** 2 * m.sin(omega * t)

    def hopping(amplitude: Array) -> Array:
        upper = np.multiply.outer(amplitude, np.array([[0, 1], [0, 0]]))
        return upper + upper.conj().swapaxes(-1, -2)

    def applied(t: float, y: Array) -> Array:
        hop = (np.exp(1j * angle(np, t)) + np.exp(-0.5j * angle(np, t)) * slanted)[..., None]
        return np.stack([mass * y[0] + hop * y[1], hop.conj() * y[0] - mass * y[1]])

    drives = [
        (hopping(np.array(1)), lambda t: torch.cos(angle(torch, t))),
        (hopping(np.array(1j)), lambda t: torch.sin(angle(torch, t))),
        (hopping(slanted), lambda t: torch.cos(angle(torch, t) / 2)),
        (hopping(-1j * slanted), lambda t: torch.sin(angle(torch, t) / 2)),
    ]
    valence = np.linalg.eigh(hopping(1 + slanted) + mass * Z)[1][..., :1]
    hamiltonian, start = tp.Hamiltonian.from_matrices(mass * Z, drives), np.stack([valence] * scan)
    return Job(hamiltonian, start, times, applied, draw.tolerance(), sites_first=True)


def _on_grid(
    draw: Draw, hamiltonian: tp.Hamiltonian, start: Array, times: Array, local: Callable[..., Array]
) -> Job:
    """One orbital `(members, *shape)` on a periodic grid, in the potential `local(t, orbital)`."""
    assert hamiltonian.grid is not None
    shape, axes = start.shape, tuple(range(1, start.ndim))
    steps = zip(shape[1:], hamiltonian.grid.spacing, strict=True)
    kinetic = reduce(np.add.outer, [2 * (np.pi * np.fft.fftfreq(n, h)) ** 2 for n, h in steps])

    def in_modes(factor: Array, y: Array) -> Array:
        return scipy.fft.ifftn(factor * scipy.fft.fftn(y, axes=axes), axes=axes, overwrite_x=True)

    def applied(t: float, y: Array) -> Array:
        return in_modes(kinetic, y := y.reshape(shape)) + local(t, y) * y

    def strang(times: Array, steps: int) -> Array:
        h, saved = times[1] / steps, [start + 0j]
        half, whole = np.exp(-0.5j * h * kinetic), np.exp(-1j * h * kinetic)
        for t in times[:-1]:
            y = saved[-1]
            for step in range(steps):
                y = in_modes(whole if step else half, y)
                y *= np.exp(-1j * h * local(t + (step + 0.5) * h, y))
            saved.append(in_modes(half, y))
        return np.stack(saved, 1).reshape(len(start), len(times), -1, 1)

    return Job(
        hamiltonian, start.reshape(len(start), -1, 1), times, applied, draw.tolerance(), strang
    )


def atom(draw: Draw) -> Job:
    """Hydrogen or helium in one dimension, under a pulse of several intensities."""
    points, charge = draw.one_of(128, 300, 1024), draw.one_of(1, 2)
    grid = tp.Grid(-0.2 * points, 0.2 * points, points)
    x, members = grid.axes[0].numpy(), draw.members(10 * points)
    well, soft = -charge / np.sqrt(1 + x * x), np.fft.rfft(np.fft.ifftshift((1 + x * x) ** -0.5))
    terms = [
        tp.Kinetic(),
        tp.Potential(well),
        *[tp.Hartree(tp.kernels.SoftCoulomb())] * (charge - 1),
    ]
    ground = tp.thermal_state(tp.Hamiltonian(grid, terms), 1, math.inf).phi.numpy().T
    peak, omega = draw.around(0.05, members), draw.one_of(0.1, 0.8)
    times = draw.times(15, members * points, 200)

    def local(t: float, y: Array) -> Array:
        field = peak[:, None] * math.sin(math.pi * t / times[-1]) ** 2 * math.sin(omega * t)
        others = charge > 1 and scipy.fft.irfft(soft * scipy.fft.rfft(abs(y) ** 2), points)
        return well + field * x + others

    driven = tp.Hamiltonian(grid, [*terms, tp.Field(tp.pulses.Sin2(peak, omega, times[-1]))])
    return _on_grid(draw, driven, ground.repeat(members, 0), times, local)


def condensate(draw: Draw) -> Job:
    """A displaced cloud in a trap, at several strengths of its repulsion."""
    shape = draw.one_of((128,), (512,), (40, 40), (72, 72))
    grid = tp.Grid(-10, 10, shape)
    x = np.stack([each.numpy().reshape(shape) for each in grid.coordinates])
    members = draw.members(5 * grid.size)
    trap, strength = (x**2).sum(0) / 2, draw.around(draw.one_of(1, 5), members)
    cloud = np.exp(-((x - 0.7) ** 2).sum(0) / 2)
    highest = len(shape) * ((np.pi * shape[0] / 20) ** 2 + 100) / 2
    times = draw.times(highest / 3, members * grid.size, 10)
    contact = strength.reshape(-1, *[1] * len(shape)) / grid.volume_element
    field = tp.LocalField(lambda n: torch.from_numpy(strength)[:, None] * n)
    hamiltonian = tp.Hamiltonian(grid, [tp.Kinetic(), tp.Potential(trap), field])
    start = np.stack([cloud / np.linalg.norm(cloud)] * members)
    return _on_grid(draw, hamiltonian, start, times, lambda t, y: trap + contact * abs(y) ** 2)


FAMILIES = transmons, cavity, rydberg, heisenberg, disorder, floquet, graphene, atom, condensate


def drawn(seed: int, scale: float = 1) -> Job:
    """The job of a `seed`. Its script takes roughly from 0.1 to 1.5 seconds, times `scale`."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    job = family(Draw(rng, scale * 0.1 * 15 ** rng.random()))
    sizes = " x ".join(map(str, job.orbitals.shape))
    return replace(
        job, name=f"{family.__name__} {sizes}, {len(job.times)} saves, {job.tolerance:g}"
    )
