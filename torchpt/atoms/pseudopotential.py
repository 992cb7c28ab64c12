"""A norm-conserving pseudopotential on a radial mesh, and its Fourier transforms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn

STEP = 0.01  # The spacing in bohr of the radial mesh, which is that of most psp8 files.
MAX_ANGULAR_MOMENTUM = 3
_REACH = 16.0  # bohr; the widest GTH projector has fallen to rounding there
_LOCAL_REACH = 10.0  # beyond it, what a file adds to -Z / r is noise. pw.x stops there too.


@dataclass(frozen=True, eq=False)
class Channel:
    """The operator sum_ijm |p_i Y_lm> h_ij <p_j Y_lm| of one angular momentum l.

    `projectors` `(n, points)` holds r p_i(r), and `couplings` `(n, n)` is h in hartree.
    """

    angular_momentum: int
    projectors: np.ndarray
    couplings: np.ndarray

    def form_factors(self, q: np.ndarray) -> np.ndarray:
        """4 pi int r^2 p_i(r) j_l(q r) dr / q^l, `(n, len(q))`, which is smooth in q^2."""
        return bessel_transform(self.projectors, self.angular_momentum, q)


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """The local potential, the projectors and the core charge of one element.

    Radial functions are sampled at r = 0, STEP, 2 STEP, ..., and vanish beyond their last sample.

    Attributes:
        charge: Z, the number of valence electrons.
        functional: What it was made for, as a name for `xc` where that is known.
        short_range: r v_local(r) + Z, in hartree bohr.
        core: The density of the nonlinear core correction, if there is one.
    """

    element: str
    charge: float
    functional: str
    short_range: np.ndarray
    channels: tuple[Channel, ...]
    core: np.ndarray | None = None

    @classmethod
    def from_mesh(
        cls,
        element: str,
        charge: float,
        functional: str,
        r: np.ndarray,
        local: np.ndarray,
        channels: Sequence[Channel],
        core: np.ndarray | None = None,
    ) -> "Pseudopotential":
        """Check functions on any increasing mesh `r`, and resample them. `local` is v(r)."""
        if len(r) < 8 or r[0] < 0 or r[0] > 0.1 or r[-1] < 1 or (np.diff(r) <= 0).any():
            raise ValueError("its radial mesh does not rise from near 0 to beyond 1 bohr")
        if not 0 < charge < 120:
            raise ValueError(f"its valence charge is {charge:g}")
        if any(not 0 <= c.angular_momentum <= MAX_ANGULAR_MOMENTUM for c in channels):
            raise ValueError("it has projectors beyond f")
        short_range = _resample(r, r * local + charge, _LOCAL_REACH)
        if abs(short_range[-1]) > 0.01 * charge:
            raise ValueError(
                f"its local potential does not end as -Z / r for its valence charge Z = {charge:g}"
            )
        channels = [replace(c, projectors=_resample(r, c.projectors, _REACH)) for c in channels]
        core = None if core is None else _resample(r, core, _LOCAL_REACH)
        return cls(element, charge, functional, short_range, tuple(channels), core)

    def local_form_factor(self, q: np.ndarray) -> np.ndarray:
        """The Fourier transform of v_local. At q = 0 it is the integral of v_local + Z / r."""
        coulomb = np.divide(4 * math.pi * self.charge, q * q, out=np.zeros_like(q), where=q > 0)
        return spherical_transform(self.short_range, q) - coulomb


def radii(points: int | None = None) -> np.ndarray:
    """The first `points` of the radial mesh, or all of it."""
    return STEP * np.arange(points or round(_REACH / STEP) + 1)


def bessel_transform(values: np.ndarray, order: int, q: np.ndarray) -> np.ndarray:
    """4 pi int r^2 f(r) j_l(q r) dr / q^l by Simpson's rule, given `values` = r f(r)."""
    r = radii(values.shape[-1])
    weights = np.where(np.arange(len(r)) % 2, 4.0, 2.0)
    weights[[0, -1]] = 1
    kernel = _reduced_bessel(order, np.maximum(r[:, None] * q, 1e-20))
    return 4 * math.pi * STEP / 3 * (values * weights * r ** (order + 1)) @ kernel


def _reduced_bessel(order: int, x: np.ndarray) -> np.ndarray:
    """j_l(x) / x^l. Where it is stable, a recurrence on torch's sines is faster than SciPy."""
    angles = torch.from_numpy(x)
    below, values = angles.cos(), angles.sin() / angles
    for n in range(order):
        below, values = values, ((2 * n + 1) * values - below) / angles.square()
    kernel, near = values.numpy(), x < order
    kernel[near] = spherical_jn(order, x[near]) / x[near] ** order
    return kernel


def spherical_transform(values: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The Fourier transform of f(r) at any number of wavenumbers `q`, given `values` = r f(r)."""
    knots = 0.01 * np.arange(math.ceil(q.max() / 0.01) + 8)
    table = bessel_transform(values, 0, knots)
    return CubicSpline(knots, table, bc_type=("clamped", "not-a-knot"))(q)


def _resample(r: np.ndarray, values: np.ndarray, reach: float) -> np.ndarray:
    """Move to the common mesh, with an odd number of points and without a tail of zeros."""
    present = np.abs(np.atleast_2d(values)).max(0) > 1e-13 * np.abs(values).max()
    last = min(np.flatnonzero(present).max(initial=0) + 2, len(r) - 1)
    intervals = max(int(min(r[last], reach) / (2 * STEP) + 1e-9), 2)
    return CubicSpline(r, values, axis=-1)(radii(2 * intervals + 1))
