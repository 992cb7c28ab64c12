"""Small tight-binding models, and SciPy on their dense equations."""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import expit

import torchpt as tp


def dagger(matrices):
    return matrices.conj().swapaxes(-1, -2)


@dataclass
class Light:
    """A(t) = amplitude sin^2(pi t / duration) sin(omega t) along `direction`, in closed form."""

    amplitude: float
    direction: np.ndarray
    omega: float = 1.3
    duration: float = 3.0

    def potential(self, t):
        shape = np.sin(np.pi * min(t / self.duration, 1)) ** 2 * np.sin(self.omega * t)
        return self.amplitude * shape * self.direction

    def field(self, t):
        x, w = np.pi * min(t / self.duration, 1), self.omega
        slope = np.pi / self.duration * np.sin(2 * x) * np.sin(w * t)
        return -self.amplitude * (slope + w * np.sin(x) ** 2 * np.cos(w * t)) * self.direction

    def term(self, amplitude=None):
        amplitude = self.amplitude if amplitude is None else amplitude
        pulse = tp.pulses.Sin2(amplitude, self.omega, self.duration)
        return tp.Field(pulse, tuple(self.direction), given="A")


@dataclass
class Model:
    """`position` is the whole <0m|r|Rn>. There are two electrons in an orbital."""

    cell: np.ndarray
    translations: np.ndarray
    hoppings: np.ndarray
    position: np.ndarray
    mesh: tuple
    shift: float = 0.0
    electrons: float = 2.0
    beta: float = 3.0
    options: dict = field(default_factory=dict)

    @property
    def size(self):
        return self.hoppings.shape[-1]

    @property
    def kpoints(self):
        fractions = (np.array(list(np.ndindex(*self.mesh))) + self.shift) / self.mesh
        return 2 * np.pi * fractions @ np.linalg.inv(self.cell).T

    def hamiltonian(self, **changes):
        given = {"hoppings": self.hoppings, "kpoints": self.mesh, "kshift": self.shift}
        given |= {"position": self.position} | self.options | changes
        return tp.Hamiltonian.from_tight_binding(self.cell, self.translations, **given)

    def problem(self, **changes):
        hamiltonian = self.hamiltonian(**changes)
        return hamiltonian, tp.thermal_state(hamiltonian, self.electrons, self.beta)

    def light(self, amplitude=0.4):
        direction = np.array([0.6, -0.7, 0.4])[: len(self.cell)]
        return Light(amplitude, direction / np.linalg.norm(direction))

    def at(self, k):
        """H, r and dH/dk. The axis of space comes first."""
        vectors = self.translations @ self.cell
        phases = np.exp(1j * k @ vectors.T)
        return (
            np.einsum("kr,rmn->kmn", phases, self.hoppings),
            np.einsum("kr,ramn->akmn", phases, self.position),
            np.einsum("kr,ra,rmn->akmn", phases, 1j * vectors, self.hoppings),
        )

    def thermal(self):
        """The occupations of the levels, and rho."""
        levels, vectors = np.linalg.eigh(self.at(self.kpoints)[0])

        def excess(mu):
            return 2 * expit(self.beta * (mu - levels)).sum() / len(levels) - self.electrons

        filling = expit(self.beta * (brentq(excess, -50, 50, xtol=1e-14) - levels))
        return filling, (vectors * filling[:, None]) @ dagger(vectors)

    def kicked(self, rho, shift, step, pieces=400):
        for share in (np.arange(pieces) + 0.5) / pieces:
            position = self.at(self.kpoints + shift + share * step)[1]
            turn = expm(1j * np.tensordot(step, position, 1) / pieces)
            rho = turn @ rho @ dagger(turn)
        return rho

    def exact(self, light, times, t1=np.inf, t2=np.inf, width=1e-3, **more):
        """rho, the current, its part within the bands, and the populations, at each time.

        `more` may hold a `start`, an `offset` of A, a matrix `within(t, rho)` that adds to H in
        the cell, and a function `loss(rho)` that adds to the slope.
        """
        filling, start = self.thermal()
        start, offset = more.get("start", start), more.get("offset", 0)
        within, loss = more.get("within", lambda t, rho: 0), more.get("loss", lambda rho: 0)

        def matrices(t, rho):
            h, r, slope = self.at(self.kpoints + light.potential(t) + offset)
            return h + within(t, rho), r, slope

        def change(t, y):
            h, r, _ = matrices(t, rho := y.reshape(start.shape))
            levels, u = np.linalg.eigh(h)
            fading = 1 - np.exp(-(((levels[:, :, None] - levels[:, None]) / width) ** 2))
            inside = dagger(u) @ rho @ u - filling[:, None] * np.eye(self.size)
            h = h + np.tensordot(light.field(t), r, 1)
            damping = u @ ((1 / t1 + fading / t2) * inside) @ dagger(u)
            return (-1j * (h @ rho - rho @ h) - damping + loss(rho)).ravel()

        span = times[0], times[-1]
        run = solve_ivp(change, span, start.ravel(), "DOP853", times, rtol=1e-10, atol=1e-11)
        rows = []
        for t, rho in zip(times, run.y.T.reshape(-1, *start.shape), strict=True):
            h, r, slope = matrices(t, rho)
            u = np.linalg.eigh(h)[1]
            velocity, inside = dagger(u) @ (slope + 1j * (h @ r - r @ h)) @ u, dagger(u) @ rho @ u
            each = 2 * (velocity * inside.swapaxes(1, 2)).real.mean(1)
            rows.append((rho, each.sum((1, 2)), each.trace(0, 1, 2), inside.diagonal(0, 1, 2).real))
        names = "rho", "current", "intraband_current", "populations"
        return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))

    def with_centres(self, centres):
        position = np.zeros_like(self.position)
        position[~self.translations.any(1)] = np.transpose(centres)[..., None] * np.eye(self.size)
        return replace(self, position=position, options={"position": None, "centres": centres})


def drawn(seed, size=2, mesh=(3, 2), **options):
    """A model with no symmetry, whose neighbours in every direction are coupled, also by r."""
    rng, axes = np.random.default_rng(seed), len(mesh)
    translations = np.array(list(itertools.product((-1, 0, 1), repeat=axes)))

    def elements(*shape):
        values = rng.normal(size=(len(translations), *shape, size, size, 2)) @ [1, 1j]
        return (values + dagger(values[::-1])) / (len(translations) * size) ** 0.5

    cell = np.eye(axes) + 0.2 * rng.normal(size=(axes, axes))
    return Model(cell, translations, 0.6 * elements(), 0.2 * elements(axes), mesh, 0.3, **options)


def honeycomb(mass=0.0, second=0.0, mesh=(6, 6), **options):
    """Graphene with a hopping of -1 and a lattice constant of 1. `second` may be complex."""
    cell = np.array([[1, 0], [0.5, 3**0.5 / 2]])
    translations = np.array([[0, 0], [-1, 0], [0, -1], [1, 0], [0, 1], [1, -1], [-1, 1]])
    hoppings = np.zeros((7, 2, 2), complex)
    hoppings[0] = np.diag([mass, -mass])
    hoppings[[0, 1, 2], 0, 1] = hoppings[[0, 3, 4], 1, 0] = -1
    hoppings[[3, 6, 2]] += np.diag([second, np.conj(second)])
    hoppings[[1, 5, 4]] += np.diag([np.conj(second), second])
    model = Model(cell, translations, hoppings, np.zeros((7, 2, 2, 2)), mesh, **options)
    return model.with_centres(np.array([[1, 1], [2, 2]]) / 3 @ cell)


OBSERVED = ["current", "intraband_current", "interband_current", "populations"]


def run(hamiltonian, state, times, **options):
    options = {"observables": OBSERVED, "keep_states": True} | options
    return tp.propagate(hamiltonian, state, times, **options)


def assert_matches(result, exact, tolerance=3e-6, member=()):
    """rho to `tolerance` in the norm of the runs, and each observable to ten times that."""
    rho = result.states.density_matrix()[member].numpy(force=True)
    errors = np.linalg.norm((rho - exact["rho"]).reshape(len(rho), -1), axis=1)
    assert errors.max() < tolerance * np.linalg.norm(exact["rho"][0])
    exact = exact | {"interband_current": exact["current"] - exact["intraband_current"]}
    for name, values in result.observables.items():
        found = values[member].numpy(force=True)
        np.testing.assert_allclose(found, exact[name], rtol=0, atol=10 * tolerance, err_msg=name)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)
