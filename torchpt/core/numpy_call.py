"""Calls a NumPy function on tensors, and refuses a gradient through it."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchpt.core.errors import GradientError


def through_numpy(function: Callable[[np.ndarray], np.ndarray], x: Tensor, refusal: str) -> Tensor:
    """`function(x)`, worked out in float64 on the CPU. Asking for its gradient raises `refusal`."""
    return _Foreign.apply(x, function, refusal)


class _Foreign(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Any, refusal: str) -> Tensor:
        ctx.refusal = refusal
        values = function(x.detach().double().cpu().contiguous().numpy())
        return torch.from_numpy(np.ascontiguousarray(values)).to(x)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> NoReturn:
        raise GradientError(ctx.refusal)
