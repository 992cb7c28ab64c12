"""Explicit steps in place, a few at a time, so that a controller can judge them and go on."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import phase
from torchpt.core.batch import per_member
from torchpt.methods.block import to_device
from torchpt.methods.explicit.centres import offsets
from torchpt.methods.explicit.dense_output import DenseOutput
from torchpt.methods.explicit.scheme import STAGES, scheme, step_errors
from torchpt.methods.explicit.slopes import Moment, Slopes
from torchpt.methods.sequential import time_in_step

# An error in the length of an orbital and one in its phase act differently on a mean field.
_BOTH_KINDS = (1 + 1j) / 2**0.5


class March:
    """Moves the `orbitals` on from `phi`, at the time `origin` `(B or 1,)`.

    Each orbital's entry of `energies` is taken out of H, so it lacks the phase that this would have
    given it since the origin. `radius` `(B or 1,)` is the scale of the frequencies.

    With `copies` = 2, the members are followed by their reference runs. Those take the same steps
    and are then pushed by the size of the error, which shows how a mean field amplifies it.
    """

    stages = STAGES

    def __init__(
        self, slopes: Slopes, phi: Tensor, origin: np.ndarray, radius: Tensor, copies: int = 1
    ) -> None:
        self.slopes, self.buffers, self.copies = slopes, slopes.buffers, copies
        self.members, self.device, self.origin = len(phi) // copies, phi.device, origin
        self.orbitals, self.radius = self.buffers.start.copy_(phi), radius
        self.energies: Tensor | None = None
        self._before, self._push = self.buffers.new(), self.buffers.new() if copies > 1 else None

    def stage_times(self, starts: np.ndarray, sizes: np.ndarray) -> tuple[Tensor, Tensor]:
        """The time and h / epsilon `(12 S, copies B or 1)` of each stage of steps `(B or 1, S)`."""
        t, h = self._moved(starts)[:, None], self._moved(sizes)
        times = time_in_step(t, h[:, None], to_device(self.device, scheme().nodes)[:, None])
        return times.flatten(0, 1), (h / self.slopes.system.epsilon).repeat_interleave(STAGES, 0)

    def _moved(self, values: np.ndarray) -> Tensor:
        """`values` `(B or 1, S)` as `(S, copies B or 1)` on the device."""
        tiled = len(values) > 1 and self.copies > 1
        return to_device(self.device, (np.tile(values, (self.copies, 1)) if tiled else values).T)

    @property
    def rates(self) -> Tensor:
        """The `energies` over epsilon, `(copies B, K, N or 1)`."""
        assert self.energies is not None
        return self.energies / self.slopes.system.epsilon[:, None, None]

    def turn(self, clock: np.ndarray) -> Tensor:
        """The phases that the orbitals lack at the times `clock`."""
        lag = self._moved((self.origin - clock)[:, None])
        return phase(lag.view(-1, 1, 1) * self.rates).to(self.orbitals.dtype)[..., None]

    def centre(
        self, clock: np.ndarray, times: Tensor, taus: Tensor, drives: dict[int, Tensor]
    ) -> None:
        """Choose the `energies` anew at `clock`, for the mean of the coming `drives`."""
        buffers, slopes = self.buffers, self.slopes
        if self.energies is None:
            buffers.diagonal.copy_(slopes.packed.diagonal)
        else:
            self.orbitals.mul_(self.turn(clock))
        buffers.point.copy_(self.orbitals)
        weights, tau = taus / taus.sum(0).clamp(min=1e-300), 1 / self.radius
        means = {index: (weights * x).sum(0, keepdim=True) for index, x in drives.items()}
        moved = (
            offsets(slopes, next(slopes.moments(times[:1], tau[None], means))) / tau[:, None, None]
        )
        self.energies = (moved if self.energies is None else self.energies + moved).to(buffers.real)
        buffers.diagonal.copy_(slopes.packed.diagonal).sub_(self.energies[..., None])
        self.origin = clock

    def take(
        self,
        starts: np.ndarray,
        sizes: np.ndarray,
        weights: Tensor,
        dense: DenseOutput,
        centre: bool = False,
    ) -> np.ndarray:
        """Take steps `(B or 1, S)`, and give the errors at their ends and inside them, `(2, S, B)`.

        The squared error of each orbital counts with its entry of `weights` `(B, K, N)`.
        """
        slopes, buffers, count = self.slopes, self.buffers, sizes.shape[1]
        times, taus = self.stage_times(starts, sizes)
        drives = slopes.drives(times)
        if centre or self.energies is None:
            self.centre(starts[:, 0], times, taus, drives)
        needed = dense.plan(starts, sizes, self.origin, self.rates[: self.members])
        self._before.copy_(self.orbitals)
        buffers.unwritten.zero_()  # stage 2 reads past a slope that it does not have yet
        squares = []
        for first in range(0, count, buffers.steps):
            steps = slice(first, min(first + buffers.steps, count))
            own = slice(STAGES * steps.start, STAGES * steps.stop)
            moments = slopes.moments(times[own], taus[own], {i: x[own] for i, x in drives.items()})
            self._step(moments, needed[steps], dense)
            dense.flush(buffers.terms)
            errors = buffers.errors[: steps.stop - first]
            squares.append(buffers.squares(errors))
            if self._push is not None:
                (self._push.add_ if first else self._push.copy_)(errors[:, 0].sum(0))
        found = torch.cat(squares).unflatten(2, (self.copies, -1)) * weights
        errors = slopes.system.space.sum(step_errors(found).flatten(0, 3)).sqrt()
        # A step that misses how the error moves may amplify it, and the reference shows that.
        return errors.view(2, count, self.copies, -1).numpy(force=True).max(2)

    def _step(self, moments: Iterator[Moment], needed: list[bool], dense: DenseOutput) -> None:
        """Take as many steps as the tables hold, and hand on those that are `needed`."""
        buffers, write, mv = self.buffers, self.slopes.write, torch.mv
        (*stages, last), point = buffers.stages, buffers.flat_point
        for wanted, error in zip(needed, buffers.error_rows, strict=False):
            for (known, weights, slope, target), moment in zip(stages, moments, strict=False):
                mv(known, weights, out=point)
                write(slope, target, *moment)
            torch.mm(*buffers.embedded, out=error)
            mv(last.known, last.weights, out=point)
            if wanted:
                write(last.slope, last.target, *moment)
                dense.collect(buffers.terms, buffers.flat_terms)
            self.orbitals.copy_(buffers.point)

    def settle(self, kept: np.ndarray, errors: np.ndarray, weights: Tensor) -> None:
        """Undo the last steps for those who have not `kept` them. They added `errors` `(B,)`."""
        if self._push is not None:
            sizes = self.buffers.squares(self._push)[: self.members] * weights
            scale = to_device(self.device, errors) / self.slopes.system.space.sum(sizes).sqrt()
            scale = per_member(_BOTH_KINDS * scale.nan_to_num(0, 0), self._push)
            self.orbitals[self.members :].addcmul_(scale.to(self._push), self._push[: self.members])
        if not kept.all():
            mask = per_member(to_device(self.device, np.tile(kept, self.copies)), self.orbitals)
            torch.where(mask, self.orbitals, self._before, out=self.orbitals)
