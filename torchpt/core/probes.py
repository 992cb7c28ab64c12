"""Vectors with no structure, on which operators are tried. They are the same in every run."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import phase

GOLDEN = (math.sqrt(5) - 1) / 2


def phases(shape: Sequence[int], like: Tensor) -> Tensor:
    """Independent random numbers of modulus 1, with the dtype and device of `like`."""
    angles = np.random.default_rng(0).uniform(0, 2 * math.pi, tuple(shape))
    return phase(torch.from_numpy(angles)).to(like)


def chirp(shape: Sequence[int], like: Tensor) -> Tensor:
    """Like `phases`, but with no clusters: the angles are squares times the golden angle."""
    index = torch.arange(math.prod(shape), device=like.device).view(*shape)
    return phase((index.square() * 2.399963 % 6.283185).to(like.real.dtype))


def noise(shape: Sequence[int], seed: int, like: Tensor) -> Tensor:
    """Real Gaussian noise, with the dtype and device of `like`."""
    generator = torch.Generator().manual_seed(seed)
    values = torch.randn(shape, generator=generator, dtype=torch.float64, device=generator.device)
    return values.to(like)


def pattern(size: int, device: torch.device) -> Tensor:
    """A complex128 vector with no symmetry, and weight on every point and wavenumber.

    It needs no random generator, so no library can change it. Checkpoints rely on its values.
    """
    return pattern_at(torch.arange(size, device=device))


def pattern_at(places: Tensor) -> Tensor:
    """Some entries of `pattern`."""
    index = places.double() + 1
    angle = 2 * math.pi * (index * GOLDEN % 1 * index % 1)
    return torch.polar(1 + index * math.sqrt(2) % 1, angle)


def sketch(values: Tensor) -> Tensor:
    """Each member's norm and one complex projection, `(B, 3)` on the CPU."""
    flat = values.reshape(len(values), -1).to(torch.complex128).nan_to_num(0.0, 0.0, 0.0)
    projection = flat @ pattern(flat.shape[1] + 1, flat.device)[1:].flip(0)
    norm = torch.linalg.vector_norm(torch.view_as_real(flat), dim=(1, 2))
    return torch.stack([norm, projection.real, projection.imag], 1).cpu()


def irregular_times(start: float, stop: float, count: int, device: torch.device) -> Tensor:
    """Times `(count, 1)` from `start` to `stop`, too uneven to fall in step with a drive."""
    index = torch.arange(count, dtype=torch.float64, device=device)
    return (start + (stop - start) * (index + index * GOLDEN % 1) / count)[:, None]
