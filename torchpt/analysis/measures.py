"""The distance of a state from a reference, as An, Fang and Lin (2022) measure it.

Each function gives one value per leading index (batch, time, blocks) of the two states, which
broadcast. The paper's error of a run is the largest over time: `.amax(-1)`. A member that is
not finite, such as a failed one, gives NaN and leaves the others alone.
"""

from typing import Literal, TypeAlias

import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.state import State, require_state
from torchpt.solvers.dense import qr

__all__ = ["density_error", "orbital_errors", "phi_error", "sigma_error"]

Norm: TypeAlias = Literal["fro", 2]


def density_error(
    state: State, reference: State, *, norm: Norm = "fro", block_dims: int = 0
) -> Tensor:
    """||rho - rho_ref|| / ||rho_ref||, from the factors and accurate to rounding.

    The states may differ in rank and gauge, and their orbitals need not be orthonormal.

    Args:
        norm: "fro" for the Frobenius norm, or 2 for the operator norm.
        block_dims: How many of the last leading axes are spin or k-point blocks of one
            block-diagonal rho: `len(H.blocks)`. They are left out of the result.
    """
    state, reference = _pair(state, reference, same_rank=False)
    both = torch.cat([state.phi, reference.phi], -1)
    # Expanding the square of the norm into traces would lose half the digits, so subtract in an
    # orthonormal basis of both spans. The gradient of the norm lies in that span too, so the
    # basis can be held fixed, which avoids the singular derivative of a rank-deficient QR.
    basis = qr(both.detach().nan_to_num(0.0, 0.0, 0.0))[0]
    ours, theirs = (basis.mH @ both).tensor_split([state.phi.shape[-1]], -1)
    rho, exact = ours @ state.sigma @ ours.mH, theirs @ reference.sigma @ theirs.mH
    return _relative(rho, exact, norm, block_dims)


def phi_error(state: State, reference: State, *, norm: Norm = "fro", block_dims: int = 0) -> Tensor:
    """||Phi - Phi_ref|| / ||Phi_ref||, which in the Schroedinger gauge is the error of Psi.

    Both states must be in the same gauge and descend from the same initial orbitals.
    """
    state, reference = _pair(state, reference)
    return _relative(state.phi, reference.phi, norm, block_dims)


def sigma_error(
    state: State, reference: State, *, norm: Norm = "fro", block_dims: int = 0
) -> Tensor:
    """||sigma - sigma_ref|| / ||sigma_ref||, for two states in the same gauge."""
    state, reference = _pair(state, reference)
    return _relative(state.sigma, reference.sigma, norm, block_dims)


def orbital_errors(state: State, reference: State) -> Tensor:
    """The relative error of each column of Phi, `(..., N)`, for two states in the same gauge."""
    state, reference = _pair(state, reference)
    distance = torch.linalg.vector_norm(state.phi - reference.phi, dim=-2)
    return distance / torch.linalg.vector_norm(reference.phi, dim=-2)


def _pair(state: State, reference: State, same_rank: bool = True) -> tuple[State, State]:
    """Both states with the same leading shape, in double precision, on the device of `state`."""
    require_state("state", state)
    require_state("reference", reference)
    for given in (state, reference):
        given._require_whole("A measure")
    (size, rank), (other_size, other_rank) = state.phi.shape[-2:], reference.phi.shape[-2:]
    if size != other_size:
        raise ValueError(
            f"The state has {size} points and the reference {other_size}. Use the same basis."
        )
    if same_rank and rank != other_rank:
        raise ValueError(
            f"The state has rank {rank} and the reference {other_rank}, so their factors cannot "
            "be compared. Use density_error."
        )
    shapes = {"the state": state.phi.shape[:-2], "the reference": reference.phi.shape[:-2]}
    leading = inputs.broadcast(shapes)

    def aligned(given: State) -> State:
        phi = given.phi.to(state.phi.device, torch.complex128)
        return State(phi.expand(*leading, -1, -1), given.sigma, check=False)

    return aligned(state), aligned(reference)


def _relative(value: Tensor, exact: Tensor, norm: Norm, block_dims: int) -> Tensor:
    """||value - exact|| / ||exact|| for block-diagonal matrices."""
    if norm not in ("fro", 2):
        raise ValueError(f"Unknown norm {norm!r}. Use 'fro' (Frobenius) or 2 (operator norm).")
    if not isinstance(block_dims, int) or not 0 <= block_dims <= value.ndim - 2:
        raise ValueError(
            f"block_dims is {block_dims!r}, and the states have {value.ndim - 2} leading axes. "
            "Give len(H.blocks)."
        )
    kept = value.shape[: value.ndim - 2 - block_dims]
    pair = torch.stack([value - exact, exact]).reshape(2, *kept, -1, *value.shape[-2:])
    if norm == "fro":
        distance, size = torch.linalg.vector_norm(pair, dim=(-3, -2, -1))
    else:
        distance, size = operator_norm(pair)
    return distance / size


def operator_norm(blocks: Tensor) -> Tensor:
    """The 2-norm of block-diagonal matrices `(..., K, M, N)`, or NaN where one is not finite."""
    finite = blocks.isfinite().flatten(-3).all(-1)
    # One NaN would make the SVD raise for the whole batch.
    norms = torch.linalg.matrix_norm(torch.where(finite[..., None, None, None], blocks, 0), 2)
    return torch.where(finite, norms.amax(-1), torch.nan)
