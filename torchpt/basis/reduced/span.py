"""The few real functions that best hold a set of others and all their images under a group.

Functions are rows of Hartley coefficients on a sphere of waves about G = 0. The span is that of the
leading eigenvectors of their covariance, averaged over the group. The group therefore keeps it, if
it ends between two eigenvalues and not within a degenerate one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.crystal_basis import Operation
from torchpt.basis.plane_waves import PlaneWaves
from torchpt.basis.real_orbitals import from_real, to_real
from torchpt.basis.reduced.group import coset_chain
from torchpt.core import probes
from torchpt.core.inputs import CPU
from torchpt.solvers.dense import eigh, qr

_GAP = 1e-3  # the least relative distance of two eigenvalues between which a span may end
_ROUNDING = 1e-12  # of the largest eigenvalue, below which the others are noise


def turned(sphere: PlaneWaves, operation: Operation, rows: Tensor) -> Tensor:
    """The images of the functions `rows` under the motion of an `operation`."""
    reversal, here = sphere.reversal(CPU), np.zeros(1, int)
    move = sphere.mapping([replace(operation, sign=1)], here, here)
    return to_real(move(from_real(rows[None, None], reversal)[None])[0], reversal)[0, 0].real


def principal(rows: Tensor, least: float) -> Tensor:
    """Orthogonal rows, longest first, with the same covariance down to the eigenvalue `least`."""
    wide = len(rows) <= rows.shape[1]
    values, vectors = (x.flip(-1) for x in eigh(rows @ rows.T if wide else rows.T @ rows))
    count = before_gap(values, int((values > max(least, _ROUNDING * values[0].item())).sum()))
    vectors = vectors[:, :count].T
    return vectors @ rows if wide else values[:count, None].sqrt() * vectors


def symmetrised(
    sphere: PlaneWaves, group: Sequence[Operation], rows: Tensor, least: float
) -> Tensor:
    """`principal` for the mean covariance over the `group`, which starts with the identity."""
    rows = principal(rows, least)
    for cosets in coset_chain(group):
        images = torch.cat([turned(sphere, x, rows) for x in cosets])
        rows = principal(images / len(cosets) ** 0.5, least)
    return rows


def invariant(sphere: PlaneWaves, group: Sequence[Operation], rows: Tensor) -> Tensor:
    """Orthonormal rows whose span the `group` keeps to rounding, if it nearly keeps these."""
    rows = qr(rows.T)[0].T
    images = (turned(sphere, x, rows) for x in group)
    return qr(sum((rows @ x.T @ x for x in images), 0 * rows).T)[0].T


def before_gap(values: Tensor, most: int) -> int:
    """The largest count up to `most` that splits no degenerate set of the falling `values`."""
    return max(n for n in _gaps(values) if n <= most)


def after_gap(values: Tensor, least: int) -> int:
    """The smallest such count from `least` on."""
    return min(n for n in _gaps(values) if n >= least)


def _gaps(values: Tensor) -> list[int]:
    apart = values[:-1] - values[1:] > _GAP * values[:-1].abs()
    return [0, *(apart.nonzero()[:, 0] + 1).tolist(), len(values)]


def in_fixed_order(rows: Tensor, energies: Tensor) -> Tensor:
    """The span of the orthonormal `rows`, as rows that depend on nothing but that span.

    They are the levels of a diagonal operator near `energies` that has no symmetry, each with the
    phase that a fixed vector gives it. So every machine finds the same, and a checkpoint carries.
    """
    probe = probes.pattern(rows.shape[1], CPU)
    uneven = (energies + 0.1) * (1 + 0.2 * probe.imag / probe.abs())
    rows = eigh(rows.conj() * uneven @ rows.T)[1].T @ rows
    return rows * (rows.conj() @ probe.real.to(rows.dtype)).sgn()[:, None]
