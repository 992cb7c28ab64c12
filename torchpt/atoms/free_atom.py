"""A rough solution of the spherical pseudo-atom.

It gives a crystal its first density, and tells what cut-off an element needs. No result depends on
its accuracy, so it uses a coarse mesh, Slater exchange alone and a fixed number of iterations.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import expit, spherical_jn

from torchpt.atoms.pseudopotential import MAX_ANGULAR_MOMENTUM, STEP, Pseudopotential, radii

_STRIDE = 7  # of the pseudopotential's mesh, which resolves wavenumbers up to 45 per bohr
_POINTS = 110
_SHELLS = 2  # of each angular momentum: a semicore and a valence shell
_SMEARING = 0.02  # hartree; lets close shells, such as 3d and 4s, share electrons
_ITERATIONS = 14
_MIXING = 0.3


@dataclass(frozen=True, eq=False)
class FreeAtom:
    """`density` is r n(r) on the radial mesh.

    `lost[i]` is the kinetic energy per electron in plane waves above `cutoffs[i]`, which is about
    the error in the energy at that cut-off. `orbitals` `(l, shells, points)` holds r R(r), and
    `filling` `(l, shells)` their electrons.
    """

    density: np.ndarray
    orbitals: np.ndarray
    filling: np.ndarray
    cutoffs: np.ndarray
    lost: np.ndarray

    def cutoff_for(self, error: float) -> float:
        """The cut-off at which the energy is right to about `error` hartree per electron."""
        return float(self.cutoffs[np.argmax(self.lost <= error)])


@functools.lru_cache(maxsize=128)
def free_atom(pseudo: Pseudopotential) -> FreeAtom:
    """Solve the radial Kohn-Sham equation for u = r R in a sine basis."""
    index, dr = np.arange(1, _POINTS + 1), _STRIDE * STEP
    r, orders = dr * index, np.arange(MAX_ANGULAR_MOMENTUM + 1)
    bare = _bare_hamiltonians(pseudo, r)
    capacity = 2 * (2 * orders[:, None] + 1)
    charge = r**2 * np.exp(-2.5 * r)  # the electrons on each point
    charge *= pseudo.charge / charge.sum()
    q, kinetic = np.linspace(0, 30, 301), np.zeros(301)
    window = 1 - (r / r[-1]) ** 8  # the kink at the wall would add a tail of its own
    bessel = spherical_jn(orders[:, None, None], q[:, None] * r) * (r * window)
    for _ in range(_ITERATIONS):
        hartree = (charge / np.maximum(r, r[:, None])).sum(1)
        field = np.diag(hartree - np.cbrt(3 * charge / (4 * math.pi**2 * r**2 * dr)))
        pairs = [scipy.linalg.eigh(h + field, subset_by_index=(0, _SHELLS - 1)) for h in bare]
        levels, u = (np.stack(part) for part in zip(*pairs, strict=True))
        filling = _fill(levels, capacity, min(pseudo.charge, _SHELLS * capacity.sum() - 1))
        spectrum = np.einsum("ln,lqn->q", filling, (bessel @ u) ** 2) * q**4 * dr * q[1] / math.pi
        # Both are averaged over iterations, in which an open f shell fills and empties by turns.
        charge += _MIXING * (np.einsum("ln,lrn->r", filling, u * u) - charge)
        kinetic += _MIXING * (spectrum - kinetic)
    lost = (kinetic.sum() - kinetic.cumsum()) / pseudo.charge
    fine = radii(_STRIDE * _POINTS + 1)
    density = fine * np.interp(fine, r, charge / (4 * math.pi * r**2 * dr))
    orbitals = CubicSpline(r, u.swapaxes(1, 2) / math.sqrt(dr), axis=2)(fine)
    return FreeAtom(density, orbitals, filling, q * q / 2, lost)


def _bare_hamiltonians(pseudo: Pseudopotential, r: np.ndarray) -> list[np.ndarray]:
    """The kinetic energy and the pseudopotential, for each angular momentum."""

    def sampled(values: np.ndarray) -> np.ndarray:
        return np.interp(r, radii(len(values)), values, right=0)

    k = math.pi * np.arange(1, len(r) + 1) / (r[-1] + r[0])
    sines = math.sqrt(2 / (len(r) + 1)) * np.sin(k[:, None] * r)
    radial = sines.T * (k * k / 2) @ sines
    local = (sampled(pseudo.short_range) - pseudo.charge) / r
    barriers = (order * (order + 1) / (2 * r * r) for order in range(MAX_ANGULAR_MOMENTUM + 1))
    matrices = [radial + np.diag(local + barrier) for barrier in barriers]
    for channel in pseudo.channels:
        rows = np.stack([sampled(row) for row in channel.projectors])
        matrices[channel.angular_momentum] += r[0] * rows.T @ channel.couplings @ rows
    return matrices


def _fill(levels: np.ndarray, capacity: np.ndarray, electrons: float) -> np.ndarray:
    def filling(mu: float) -> np.ndarray:
        return capacity * expit((mu - levels) / _SMEARING)

    bounds = levels.min() - 10, levels.max() + 10
    return filling(brentq(lambda mu: filling(mu).sum() - electrons, *bounds))
