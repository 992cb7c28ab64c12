"""Explicit steps in place, a few at a time, so that a controller can judge them and go on."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.core.algebra import combine, overlap, squared_norm
from torchpt.core.batch import per_member
from torchpt.methods.block import to_device
from torchpt.methods.explicit.dense_output import DenseOutput
from torchpt.methods.explicit.scheme import STAGES, ratio_for, scheme, step_errors
from torchpt.methods.explicit.slopes import Moment, Slopes
from torchpt.methods.sequential import time_in_step

# An error in the length of an orbital and one in its phase act differently on a mean field.
_BOTH_KINDS = (1 + 1j) / 2**0.5
_HEATING = 0.5  # the share of a true error that is taken to lie along the gradient of the energy


class March(ABC):
    """Moves the `orbitals` on from `phi`. A subclass treats the `energies` exactly, in its own way.

    With `copies` = 2, the members are followed by their reference runs. Those take the same steps
    and are pushed by the error of each, which shows how a mean field amplifies it. The push is the
    embedded error, times the ratio that the estimate had to it in the steps before.
    `radius` `(copies B or 1,)` is the highest frequency of the slopes, times epsilon.
    """

    energies: Tensor  # `(copies B or 1, K or 1, N or 1, Ng or 1)`

    def __init__(self, slopes: Slopes, phi: Tensor, copies: int, radius: Tensor) -> None:
        self.radius = radius
        self.slopes, self.buffers, self.copies = slopes, slopes.buffers, copies
        self.members, self.device = len(phi) // copies, phi.device
        self.orbitals = self.buffers.start.copy_(phi)
        self._before, self._factors = self.buffers.new(), phi.new_zeros(self.members, 1, 1, 1)
        self._references = self.orbitals[self.members :]
        self._ratios: Tensor | None = None

    @abstractmethod
    def prepare(
        self, starts: np.ndarray, times: Tensor, taus: Tensor, drives: dict[int, Tensor]
    ) -> np.ndarray:
        """Make ready for steps, and give the times from which each lacks the energies' phase."""

    @abstractmethod
    def arrived(self, phi: Tensor, clock: np.ndarray) -> Tensor:
        """Orbitals `phi` as the steps have left them at `clock`, with all their phases."""

    @abstractmethod
    def _step(
        self, sizes: np.ndarray, moments: Iterator[Moment], needed: list[bool], dense: DenseOutput
    ) -> None:
        """Take as many steps as the tables hold, and hand on those that are `needed`."""

    def stage_times(self, starts: np.ndarray, sizes: np.ndarray) -> tuple[Tensor, Tensor]:
        """The time and h / epsilon `(12 S, copies B or 1)` of each stage of steps `(B or 1, S)`."""
        t, h = self.moved(starts)[:, None], self.moved(sizes)
        times = time_in_step(t, h[:, None], to_device(self.device, scheme().nodes)[:, None])
        return times.flatten(0, 1), (h / self.slopes.system.epsilon).repeat_interleave(STAGES, 0)

    def moved(self, values: np.ndarray) -> Tensor:
        """`values` `(B or 1, S)` as `(S, copies B or 1)` on the device."""
        tiled = len(values) > 1 and self.copies > 1
        return to_device(self.device, (np.tile(values, (self.copies, 1)) if tiled else values).T)

    @property
    def rates(self) -> Tensor:
        """The `energies` over epsilon."""
        return self.energies / self.slopes.system.epsilon[:, None, None, None]

    def take(
        self, starts: np.ndarray, sizes: np.ndarray, weights: Tensor, dense: DenseOutput
    ) -> np.ndarray:
        """Take steps `(B or 1, S)`, and give the errors at their ends and inside them, `(2, S, B)`.

        The squared error of each orbital counts with its entry of `weights` `(B, K, N)`.
        """
        slopes, buffers, count = self.slopes, self.buffers, sizes.shape[1]
        times, taus = self.stage_times(starts, sizes)
        drives = slopes.drives(times)
        origins = self.prepare(starts, times, taus, drives)
        needed = dense.plan(starts, sizes, origins, self.rates[: self.members])
        self._before.copy_(self.orbitals)
        highest = (taus[::STAGES] * self.radius).expand(-1, len(self.orbitals))[..., None, None]
        if self.copies > 1:
            guess = ratio_for(highest[:, : self.members].amax(0).flatten())
            ratios = guess if self._ratios is None else self._ratios.where(self._ratios > 0, guess)
            self._factors[:, 0, 0, 0] = _BOTH_KINDS * ratios
        buffers.unwritten.zero_()  # stage 2 reads past a slope that it does not have yet
        squares = []
        for first in range(0, count, buffers.steps):
            steps = slice(first, min(first + buffers.steps, count))
            own = slice(STAGES * steps.start, STAGES * steps.stop)
            moments = slopes.moments(times[own], taus[own], {i: x[own] for i, x in drives.items()})
            # It spares a tenth of each call. What other code might cache must stay a plain tensor.
            with torch.inference_mode() if slopes.self_contained else contextlib.nullcontext():
                self._step(sizes[:, steps], moments, needed[steps], dense)
            dense.flush()
            squares.append(buffers.squares(buffers.errors[: steps.stop - first]))
        copies = self.copies, -1
        each, highest = torch.cat(squares).unflatten(2, copies), highest.unflatten(1, copies)
        ticks = self.moved(np.spacing(abs(starts).max(1, keepdims=True)))
        jitter = (ticks * self.radius / slopes.system.epsilon).expand(-1, len(self.orbitals))
        found = step_errors(each, weights, highest, jitter.unflatten(1, copies)[..., None, None])
        errors = slopes.system.space.sum(found.flatten(0, 3)).sqrt().view(2, count, self.copies, -1)
        if self.copies > 1:
            embedded = slopes.system.space.sum((each[:, 0, 0] * weights).flatten(0, 1)).sqrt()
            total = errors[0, :, 0].sum(0)
            self._ratios = (total / embedded.view(count, -1).sum(0)).nan_to_num(0, 0)
            last = {index: x[-1:] for index, x in drives.items()}
            self._heat(self._applied(times[-1:], last), total, weights)
        # A step that misses how the error moves may amplify it, and the reference shows that.
        return errors.numpy(force=True).max(2)

    def _push(self, error: Tensor) -> None:
        """Move the reference runs along the `error` of the step that has just ended.

        It is then in phase with the orbitals, and has as long to grow as the true error has. The
        error is the member's: a reference that was pushed by its own would turn unstable.
        """
        self._references.addcmul_(self._factors, error[: self.members])

    def _applied(self, time: Tensor, drives: dict[int, Tensor]) -> Tensor:
        """H Phi at `time` `(1, copies B or 1)`, but for any part in the span of the `orbitals`."""
        system, phi = self.slopes.system, self.orbitals.contiguous()
        return system.operator(time[0], Density(system.space, phi, self.slopes.sigma))(phi)

    def _heat(self, applied: Tensor, errors: Tensor, weights: Tensor) -> None:
        """Move the reference runs up the gradient of the energy, by a share of `errors` `(B,)`.

        An error in the energy shifts the frequencies that a mean field sets, and so grows steadily.
        The embedded errors are even in the frequency, and have almost no part in that direction.
        """
        system, phi = self.slopes.system, self._references.contiguous()
        applied = applied[self.members :].contiguous()
        uphill = applied - combine(phi, overlap(phi, applied))
        size = system.space.sum(squared_norm(uphill, 1) * weights).sqrt()
        scale = per_member((_HEATING * errors / size).nan_to_num(0, 0), uphill)
        self._references.addcmul_(scale.to(uphill), uphill)

    def settle(self, kept: np.ndarray) -> None:
        """Undo the last steps for those who have not `kept` them."""
        if not kept.all():
            mask = per_member(to_device(self.device, np.tile(kept, self.copies)), self.orbitals)
            torch.where(mask, self.orbitals, self._before, out=self.orbitals)
