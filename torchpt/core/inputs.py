"""Conversion and checking of what users pass in."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchpt.core import memory
from torchpt.core.errors import InputWarning

Values: TypeAlias = Tensor | np.ndarray | complex | Sequence[Any]
Device: TypeAlias = str | torch.device

CPU = torch.device("cpu")


def is_quantum_object(value: Any) -> bool:
    """Whether `value` gives its array by `full()`, as QuTiP's objects do."""
    return callable(getattr(value, "full", None))


def is_function(value: Any) -> bool:
    """Whether `value` is a function, and no matrix that can be called."""
    return callable(value) and not is_quantum_object(value)


def plain_matrix(value: Any) -> Any:
    """`value`, or the array of a quantum object. An operator that is stored as sparse stays so."""
    if not is_quantum_object(value):
        return value
    if (kind := getattr(value, "type", None)) in ("super", "operator-ket", "operator-bra"):
        raise ValueError(
            f"A quantum object of type {kind!r} was given, and superoperators and vectorised "
            "operators are not taken. Give H, rho and each jump as an n x n operator, as in "
            "H + Lindblad(jump, rate)."
        )
    as_scipy = getattr(getattr(value, "data", None), "as_scipy", None)
    stored = as_scipy() if as_scipy else None
    if stored is not None and stored.shape[0] == stored.shape[1]:
        return stored.tocsr(copy=True)
    return value.full()


def _dense(name: str, value: Any) -> Any:
    """`value`, or the array of a sparse matrix or of a quantum object."""
    of_torch = isinstance(value, Tensor) and value.layout != torch.strided
    if not (of_torch or hasattr(value := plain_matrix(value), "toarray")):
        return value
    what, device = f"{name}, which must be dense here,", value.device if of_torch else CPU
    memory.require(32 * math.prod(value.shape), device, what, "Use a smaller basis.")
    return value.to_dense() if of_torch else value.toarray()


def as_tensor(name: str, value: Any) -> Tensor:
    """Return `value` as a float64 or complex128 tensor, keeping its device and its graph."""
    value = _dense(name, value)
    if not isinstance(value, Tensor):
        try:
            if _holds_tensors(value):
                items = [as_tensor(name, item) for item in value]
                device = next((item.device for item in items if item.device != CPU), CPU)
                value = torch.stack([item.to(device) for item in items])
            else:
                value = torch.as_tensor(np.array(value), device=CPU)
        except (TypeError, ValueError, RuntimeError) as error:
            if isinstance(error, ValueError) and _holds_tensors(value):
                raise  # that of one item, which says more
            raise ValueError(
                f"{name} must be a number, or a list, array or tensor of numbers, not {value!r}."
            ) from error
    return value.to(torch.complex128 if value.is_complex() else torch.float64)


def _holds_tensors(value: Any) -> bool:
    nested = isinstance(value, list | tuple)
    return nested and any(
        isinstance(item, Tensor)
        or is_quantum_object(item)
        or hasattr(item, "toarray")
        or _holds_tensors(item)
        for item in value
    )


def as_finite(name: str, value: Any) -> Tensor:
    """Like `as_tensor`, but refuse NaN, infinity and empty input."""
    tensor = as_tensor(name, value)
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty. Give at least one value.")
    if not torch.isfinite(tensor.detach().sum()):
        raise ValueError(f"{name} contains NaN or infinity. Give finite values.")
    return tensor


def as_real(name: str, value: Any, *, positive: bool = False) -> Tensor:
    """Return a finite float64 tensor."""
    tensor = as_finite(name, value)
    if tensor.is_complex():
        raise ValueError(f"{name} is complex, which would make H non-Hermitian. Give real values.")
    if positive and not (tensor > 0).all():
        raise ValueError(f"{name} must be positive, but is {tensor.min().item():g}.")
    return tensor


def as_square(name: str, value: Any, size: int | None = None) -> Tensor:
    """Return finite matrices `(..., size, size)`."""
    matrix = as_finite(name, value)
    if matrix.ndim < 2 or matrix.shape[-2:] != (size or matrix.shape[-1],) * 2:
        wanted = f"(..., {size}, {size})" if size else "(..., n, n)"
        ket = matrix.ndim > 1 and min(matrix.shape[-2:]) == 1 < max(matrix.shape[-2:])
        hint = " For the projector on a ket, give its outer product, as from ket.proj()." * ket
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}. Give matrices {wanted}.{hint}")
    return matrix


def as_hermitian(name: str, value: Any, size: int | None = None) -> Tensor:
    """Return finite Hermitian matrices `(..., size, size)`."""
    matrix = as_square(name, value, size)
    values = matrix.detach()
    defect = (values - values.mH).abs().amax((-2, -1))
    slack = hermitian_slack(value, matrix)
    if (defect > slack * values.abs().amax((-2, -1)).clamp(min=1)).any():
        raise ValueError(
            f"{name} is not Hermitian: it differs from its conjugate transpose by "
            f"{defect.max().item():.1e}. If that is rounding, pass (m + m.mH) / 2."
        )
    warn_if_skew(name, defect, matrix)
    return (matrix + matrix.mH) / 2


def warn_if_skew(name: str, defect: Tensor, entries: Tensor) -> None:
    """Warn of a `defect` that would be rounding beside 1, but is not beside the `entries`.

    They may be nothing but rounding, or be in a large unit: a megahertz is 1.5e-10 hartree.
    """
    if defect.any() and not entries.requires_grad and defect.max() > 1e-3 * entries.abs().max():
        warnings.warn(
            f"{name} is not Hermitian: it differs from its conjugate transpose by "
            f"{defect.max():.1e}, and its largest entry is {entries.abs().max():.1e}. Only its "
            "Hermitian part is used. Correct it, or pass (m + m.mH) / 2.",
            InputWarning,
            stacklevel=2,
        )


def hermitian_slack(value: Any, entries: Tensor) -> float:
    """By how much, relatively, `value` may differ from its adjoint. `entries` are read from it."""
    # Finite-difference checks of a gradient perturb one entry at a time.
    return 1e-5 if entries.requires_grad else 1e-6 if is_single(value) else 1e-9


def precision_of(value: Any) -> torch.dtype:
    """That of a state made from `value`: complex128, unless it is complex64."""
    single = str(getattr(value, "dtype", "")).endswith("complex64")
    return torch.complex64 if single else torch.complex128


def is_single(value: Any) -> bool:
    """Whether `value` is an array or tensor in single precision."""
    return str(getattr(value, "dtype", "")).endswith(("float32", "complex64"))


def positive_number(name: str, value: Any) -> float:
    """Return a single positive, finite float."""
    try:
        number = float(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be one positive number, not {value!r}.") from error
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}.")
    return number


def broadcast(shapes: Mapping[str, Sequence[int]]) -> tuple[int, ...]:
    """Return the common batch shape of named inputs."""
    try:
        return tuple(np.broadcast_shapes(*set(map(tuple, shapes.values()))))
    except ValueError as error:
        listing = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The batch shapes do not broadcast: {listing}. Give them equal lengths, or put "
            "each on its own axis, as in a[:, None], for every combination."
        ) from error


def resolve_device(device: Device) -> torch.device:
    """Turn "cpu", "cuda", "cuda:N" or "auto" into a device that exists."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    if str(device).partition(":")[0] not in ("cpu", "cuda"):
        raise ValueError(f"Unknown device {device!r}. Use 'cpu', 'cuda' or 'auto'.")
    resolved = torch.device(device)
    if resolved.type == "cuda" and (resolved.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device={str(device)!r} was asked for, but torch finds no such CUDA GPU. "
            "Use device='cpu' or 'auto', or install a CUDA build of torch."
        )
    return resolved


def resolve_dtype(dtype: torch.dtype) -> torch.dtype:
    """Check that `dtype` is one of the two supported precisions."""
    if dtype not in (torch.complex128, torch.complex64):
        raise ValueError(f"dtype is {dtype!r}. Use torch.complex128 or torch.complex64.")
    return dtype
