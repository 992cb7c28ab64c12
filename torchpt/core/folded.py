"""What a `State` holds of a mesh whose k-points are reduced by symmetry, or spread."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchpt.core.processes import Processes


class Mesh(Protocol):
    """What a `Folded` state asks of the `Space` that it comes from."""

    @property
    def blocks(self) -> tuple[int, ...]: ...

    @property
    def across(self) -> Processes: ...

    @property
    def shown_points(self) -> np.ndarray: ...

    def shown(self, values: Tensor, *, orbitals: bool = False) -> Tensor: ...

    def gathered(self, folded: "Folded") -> Any:
        """The `State` of all processes."""


@dataclass(frozen=True)
class Folded:
    """A state as the blocks that `space` stores: the irreducible ones, or one process's share.

    `phi` is `(*batch, K, N, Ng)` and `sigma` `(*batch, K, N, N)`. Users never see them.
    """

    space: Mesh
    phi: Tensor
    sigma: Tensor

    def unfolded(self, name: str) -> Tensor:
        """ "phi" or "sigma" as a `State` has it."""
        part, space = getattr(self, name), self.space
        with torch.inference_mode(False):
            flat = part.reshape(-1, *part.shape[-3:])
            shown = space.shown(flat, orbitals=True).mT if name == "phi" else space.shown(flat)
            blocks = space.blocks
            if shown.shape[1] != math.prod(blocks):
                blocks = (*blocks[:-1], len(space.shown_points))
            return shown.view(*part.shape[:-3], *blocks, *shown.shape[2:])

    def gives(self, name: str, given: object) -> bool:
        """Whether `given` is still what `unfolded` gives, or a user has changed it."""
        if not isinstance(given, Tensor) or given.requires_grad:
            return False
        own = self.unfolded(name)
        if (given.shape, given.dtype, given.device) != (own.shape, own.dtype, own.device):
            return False
        failed = own.isnan() & given.isnan()
        return bool(((own.sub_(given).abs() <= 8 * torch.finfo(own.dtype).eps) | failed).all())
