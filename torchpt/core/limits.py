"""Sizes at which the engine changes its approach."""

import torch

EPS = torch.finfo(torch.float64).eps

DENSE_SIZE = 1024
"""The largest basis for which Ng x Ng matrices beat matrix-free work.

At this size a complex matrix takes 16 MB, and diagonalising it takes under a second.
"""

LARGEST_EIGENBASIS = 8192
"""The largest H_0 that a method diagonalises: 1 GB of eigenvectors, and minutes of work."""

MAX_STEPS = 10**9
"""The most steps of a run. More would take days, and are likely a slip of units."""

CPU_BYTES = 48 << 20
GPU_BYTES = 384 << 20


def working_bytes(device: torch.device) -> int:
    """The temporary memory of one piece of work. Larger batches go through in pieces.

    On a CPU, the few tensors of it that are in use at one time then fit in the cache. A GPU pays
    for each operation, and wants large pieces.
    """
    return CPU_BYTES if device.type == "cpu" else GPU_BYTES


def least_tolerance(dtype: torch.dtype) -> float:
    """The tightest tolerance that rounding leaves within reach."""
    return 1e-12 if dtype == torch.complex128 else 1e-5
