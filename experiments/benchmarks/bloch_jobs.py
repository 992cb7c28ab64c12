"""Tight-binding models under a pulse with dephasing, for torchpt and for a plain NumPy script."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import torchpt as tp
from torchpt.wannier.reader import read_wannier90

_EV = 1 / 27.211386245988
_OMEGA, _DURATION, _T2, _WIDTH = 0.057, 220.0, 100.0, 1e-3  # two cycles at 800 nm, and 2.4 fs
_HBN = Path(__file__).parents[2] / "tests/wannier/samples/bn"


@dataclass(frozen=True)
class BlochJob:
    """An insulator with half of its bands filled. The arrays are `from_tight_binding`'s."""

    cell: np.ndarray
    translations: np.ndarray
    hoppings: np.ndarray
    position: np.ndarray
    mesh: tuple[int, ...]
    shift: float
    field: np.ndarray  # The peak of E, as a vector.
    end: float = 300.0

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.end, 61)

    def torchpt(self, tolerance: float | None, device: str = "cpu") -> np.ndarray:
        """The current, from building the model on."""
        bands = self.hoppings.shape[-1]
        model = tp.Hamiltonian.from_tight_binding(
            self.cell,
            self.translations,
            self.hoppings,
            position=self.position,
            kpoints=self.mesh,
            kshift=self.shift,
        )
        state = tp.thermal_state(model, bands // 2 * 2, np.inf, device=device)
        pulse = tp.pulses.Sin2(float(np.linalg.norm(self.field)) / _OMEGA, _OMEGA, _DURATION)
        model = model + tp.Field(pulse, tuple(self.field), given="A") + tp.Relaxation(t2=_T2)
        method = tp.Auto(tolerance)
        result = tp.propagate(model, state, self.times, method=method, observables=["current"])
        return result.observables["current"].numpy(force=True)

    def _light(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """A and E."""
        x, wave = np.pi * min(t / _DURATION, 1), _OMEGA * t
        slope = np.pi / _DURATION / _OMEGA * np.sin(2 * x) * np.sin(wave)
        slope += np.sin(x) ** 2 * np.cos(wave)
        return self.field / _OMEGA * np.sin(x) ** 2 * np.sin(wave), -self.field * slope

    def _sums(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """From A and `(matrices, R, n, n)` to their sums at k + A, by one product with a table."""
        fractions = (np.array(list(np.ndindex(*self.mesh))) + self.shift) / self.mesh
        table = np.exp(2j * np.pi * fractions @ self.translations.T)
        vectors, size = self.translations @ self.cell, self.hoppings.shape[-1]

        def sums(potential: np.ndarray, elements: np.ndarray) -> np.ndarray:
            moved = elements * np.exp(1j * vectors @ potential)[:, None, None]
            found = table @ moved.reshape(len(moved), len(vectors), -1)
            return np.asarray(found.reshape(len(moved), -1, size, size))

        return sums

    def script(self, tolerance: float) -> np.ndarray:
        """The current by SciPy's DOP853 on the whole rho, with `eigh` at each stage."""
        sums, position = self._sums(), self.position.swapaxes(0, 1)
        levels, vectors = np.linalg.eigh(sums(0 * self.field, self.hoppings[None])[0])
        filled = levels <= np.sort(levels, None)[len(levels) * (levels.shape[1] // 2) - 1]
        start = (vectors * filled[:, None]) @ _adjoint(vectors)

        def slope(t: float, values: np.ndarray) -> np.ndarray:
            (potential, field), rho = self._light(t), values.reshape(start.shape)
            h, dipole = sums(potential, np.stack([self.hoppings, np.tensordot(field, position, 1)]))
            levels, vectors = np.linalg.eigh(h)
            rates = np.expm1(-(((levels[..., None] - levels[:, None]) / _WIDTH) ** 2)) / _T2
            half, back = -1j * (h + dipole) @ rho, _adjoint(vectors)
            half += vectors @ (rates / 2 * (back @ rho @ vectors)) @ back
            return np.asarray((half + _adjoint(half)).ravel())

        def current(t: float, values: np.ndarray) -> np.ndarray:
            slopes = 1j * (self.translations @ self.cell).T[..., None, None] * self.hoppings
            found = sums(self._light(t)[0], np.concatenate([self.hoppings[None], slopes, position]))
            (speeds, r), rho = np.split(found[1:], 2), values.reshape(start.shape)
            traces = np.einsum("akmn,knm->a", speeds, rho).real
            traces -= 2 * np.einsum("akmn,knm->a", r, rho @ found[0]).imag
            return np.asarray(2 * traces / len(rho))

        limits = {"rtol": tolerance, "atol": tolerance / 100}
        run = solve_ivp(slope, (0, self.end), start.ravel(), "DOP853", self.times, **limits)
        return np.array([current(t, values) for t, values in zip(run.t, run.y.T, strict=True)])


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def wannier(seed: Path, mesh: tuple[int, ...], shift: float, field: np.ndarray) -> BlochJob:
    read = read_wannier90(seed)
    assert read.position is not None
    return BlochJob(read.cell, read.translations, read.hoppings, read.position, mesh, shift, field)


def boron_nitride(count: int) -> BlochJob:
    """Two Wannier functions of a monolayer, with their whole position matrix."""
    return wannier(_HBN, (count, count, 1), 0, np.array([0.006, 0.008, 0]))


def silicon(count: int) -> BlochJob:
    """Eight sp3 orbitals, with two-centre bonds to the nearest neighbours and a gap near 4 eV."""
    cell, bond = 5.13 * (1 - np.eye(3)), np.full(3, 5.13 / 2)
    translations = np.concatenate([np.zeros((1, 3)), -np.eye(3), np.eye(3)]).astype(int)
    ss, sp, sigma, pi = np.array([-1.9, 2.5, 4.5, -1.1]) * _EV
    hoppings, position = np.zeros((7, 8, 8)), np.zeros((7, 3, 8, 8))
    hoppings[0] = np.diag([0, 7, 7, 7] * 2) * _EV
    position[0, :, 4:, 4:] = bond[:, None, None] * np.eye(4)
    for there, back in enumerate([0, 4, 5, 6]):
        unit = (bond + translations[there] @ cell) / np.linalg.norm(bond)
        among_p = (sigma - pi) * np.outer(unit, unit) + pi * np.eye(3)
        block = np.block([[ss, sp * unit], [-sp * unit[:, None], among_p]])
        hoppings[there, :4, 4:], hoppings[back, 4:, :4] = block, block.T
    field = np.array([0, 0, 0.005])
    return BlochJob(cell, translations, hoppings, position, (count,) * 3, 0.5, field)


def drawn(seed: int, entries: int = 1 << 14) -> BlochJob:
    """2 to 16 bands in one to three dimensions, on a mesh where rho has about so many `entries`."""
    rng = np.random.default_rng(seed)
    size, axes = int(rng.choice([2, 3, 4, 6, 10, 16])), int(rng.integers(1, 4))
    translations = np.array(list(itertools.product(range(-2, 3), repeat=axes)))
    weights = np.exp(-1.5 * np.linalg.norm(translations, axis=1))
    weights /= np.linalg.norm(weights) * size**0.5

    def elements(count: int) -> np.ndarray:
        values = rng.normal(size=(count, len(weights), size, size, 2)) @ [0.5, 0.5j]
        return np.asarray((values + _adjoint(values[:, ::-1])) * weights[:, None, None])

    hoppings, position = rng.uniform(0.02, 0.06) * elements(1)[0], 0.5 * elements(axes)
    hoppings[len(weights) // 2] += np.diag(0.3 * (np.arange(size) >= size // 2))
    mesh, field = (round((entries / size**2) ** (1 / axes)),) * axes, rng.normal(size=axes)
    field *= rng.uniform(0.002, 0.01) / np.linalg.norm(field)
    cell = 5 * np.eye(axes) + 0.5 * rng.normal(size=(axes, axes))
    return BlochJob(cell, translations, hoppings, position.swapaxes(0, 1), mesh, 0.25, field)
