"""Phi and sigma of a user's ket or density matrix."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.core import inputs, probes
from torchpt.core.algebra import identity
from torchpt.core.errors import InputWarning

_SLACK = 1e-5  # by which a norm or an occupation may be off, as in the output of another solver
_QUIET = 1e-9  # negative weight that is removed without a warning: far below a run's usual error
_FIRST_WIDTH = 16  # columns in the first search for the range of a large rho
_LEAST_GAIN = 8  # size over width, below which that search costs as much as it can save


def of_ket(psi: Any) -> tuple[Tensor, Tensor]:
    """One normalised column, which is fully occupied."""
    _require_kets(psi)
    ket = inputs.as_finite("psi", psi)
    if ket.ndim == 0:
        raise ValueError("psi is one number. Give its amplitudes as (n,), (n, 1) or (*batch, n).")
    column = ket if ket.ndim > 1 and ket.shape[-1] == 1 else ket[..., None]
    norms = torch.linalg.vector_norm(column, dim=-2, keepdim=True)
    if not norms.all():
        raise ValueError(
            f"psi, of shape {tuple(ket.shape)}, has a ket that is zero. Give kets along its last "
            "axis, or give a density matrix to State.from_density_matrix."
        )
    if abs((worst := norms.flatten()[(norms - 1).abs().argmax()].item()) - 1) > _SLACK:
        warnings.warn(
            f"psi, of shape {tuple(ket.shape)}, has a ket of norm {worst:.6g} along its last axis, "
            "which is scaled to 1. Normalise it first, or for a density matrix use "
            "State.from_density_matrix.",
            InputWarning,
            stacklevel=3,
        )
    phi = (column / norms).to(inputs.precision_of(psi))
    return phi, identity(1, phi)


def _require_kets(psi: Any) -> None:
    """Refuse the quantum objects that have the shape of an array of kets, but are none."""
    for item in psi if isinstance(psi, list | tuple) else ():
        _require_kets(item)
    if not inputs.is_quantum_object(psi):
        return
    shape = np.shape(inputs.plain_matrix(psi))
    if len(shape) == 2 and shape[1] > 1:
        if shape[0] == 1:
            raise ValueError("psi is a bra. Give its ket, psi.dag().")
        raise ValueError("psi is an operator. For a density matrix use State.from_density_matrix.")


def of_density_matrix(rho: Any) -> tuple[Tensor, Tensor]:
    """The natural orbitals and their occupations, in descending order.

    The derivative of an eigenvector is singular where occupations are equal, and that of rho has
    parts outside its range. So for a gradient all the orbitals are kept and held fixed, and sigma
    is rho in their basis, which is linear in rho.
    """
    rho = inputs.plain_matrix(rho)
    dtype, support = inputs.precision_of(rho), None
    rounding = torch.finfo(torch.float32 if inputs.is_single(rho) else torch.float64).eps
    if hasattr(rho, "tocoo") and rho.shape[:-1] == rho.shape[-1:]:
        size, support = rho.shape[0], _support(rho.tocoo())
        rho = rho.tocsr()[support][:, support].toarray()
    if (given := inputs.as_finite("rho", rho).shape)[-2:-1] != given[-1:]:
        raise ValueError(
            f"rho has shape {tuple(given)}. Give matrices (..., n, n), or for a ket use "
            "State.from_ket."
        )
    matrix = inputs.as_hermitian("rho", rho)
    differentiated = matrix.requires_grad and torch.is_grad_enabled()
    values = matrix.detach().cpu()  # CUDA has the limits that solvers/dense.py lists
    # What rounding its entries, and then the eigensolver, can make of an occupation of zero.
    share = 4 * (rounding + values.shape[-1] ** 0.5 * torch.finfo(torch.float64).eps)
    noise = share * torch.linalg.matrix_norm(values)[..., None]
    levels, vectors = _eigenpairs(values, None if differentiated else noise)
    _check_occupations(levels, noise, warn=not differentiated)
    if differentiated:
        phi = vectors.to(matrix.device)
        return phi.to(dtype), (phi.mH @ matrix @ phi).to(dtype)
    occupations = levels.where(levels > noise, 0)
    rank = int(occupations.count_nonzero(-1).max())
    phi = vectors[..., :rank].contiguous()
    if support is not None:
        rows = torch.from_numpy(support).long()
        phi = phi.new_zeros(size, rank).index_copy(0, rows, phi)
    sigma = occupations[..., :rank].diag_embed()
    return phi.to(matrix.device, dtype), sigma.to(matrix.device, dtype)


def _support(entries: Any) -> np.ndarray:
    """The levels on which a SciPy matrix has more than rounding, or else the first."""
    moduli = abs(entries.data)
    faint = np.finfo(float).eps * moduli.max(initial=0) / max(len(moduli), 1) ** 0.5
    kept = ~(moduli < faint)  # with any NaN, which is then refused
    return np.union1d(entries.row[kept], entries.col[kept]) if kept.any() else np.zeros(1, int)


def _eigenpairs(rho: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    """Descending eigenvalues, and their vectors. Those within the `noise` may be left out.

    A rho of low rank r is diagonalised within its range, which takes n^2 r operations for n^3.
    """
    size, width = rho.shape[-1], _FIRST_WIDTH
    while noise is not None and _LEAST_GAIN * width <= size:
        basis = rho @ probes.noise((size, width), width, rho)
        basis = torch.linalg.qr(basis).Q  # noqa: TID251
        inside = basis.mH @ rho @ basis
        if (torch.linalg.matrix_norm(rho - basis @ inside @ basis.mH)[..., None] <= noise).all():
            levels, vectors = _eigenpairs(inside, None)
            return levels, basis @ vectors
        width *= 4
    levels, vectors = torch.linalg.eigh(rho)  # noqa: TID251
    return levels.flip(-1), vectors.flip(-1)


def _check_occupations(levels: Tensor, noise: Tensor, warn: bool) -> None:
    highest, lowest = levels[..., :1], levels[..., -1:]
    for level in lowest[lowest < -noise - _SLACK * highest][:1].tolist():
        raise ValueError(
            f"rho is not positive: it has the eigenvalue {level:.3g}. If that is a solver's error, "
            "tighten its tolerance, or set the negative eigenvalues to zero."
        )
    if not highest.any():
        raise ValueError("rho is zero. Give a density matrix with a positive trace.")
    if (level := highest.max().item()) > 1 + _SLACK:
        raise ValueError(
            f"rho has the eigenvalue {level:.6g}, and occupations cannot exceed 1. Divide it by "
            "its trace, or for two electrons per orbital halve it and use spin='restricted'."
        )
    if warn and (lowest < -noise - _QUIET).any():
        warnings.warn(
            f"rho is not quite positive. Its eigenvalues down to {lowest.min().item():.1e} are "
            "set to zero.",
            InputWarning,
            stacklevel=4,
        )
