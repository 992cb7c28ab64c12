"""Explicit steps in place, a few at a time, so that a controller can judge them and go on."""

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import phase
from torchpt.core.batch import per_member
from torchpt.core.probes import irregular_times
from torchpt.methods.block import to_device
from torchpt.methods.explicit.dense_output import DenseOutput
from torchpt.methods.explicit.scheme import STAGES, stage_times, step_errors
from torchpt.methods.explicit.slopes import Slopes

_SAMPLES = 16  # of a drive, for its mean
# An error in the length of an orbital and one in its phase act differently on a mean field.
_BOTH_KINDS = (1 + 1j) / 2**0.5


class March:
    """Moves the orbitals `phi` through `span`, whose start and end are both `(B or 1,)`.

    Each orbital's energy is taken out of H meanwhile, and its phase is put back at the end. That
    leaves the steps to follow the spread of the energies, wherever their zero is.

    With `copies` = 2, the members are followed by their reference runs. Those take the same steps
    and are then pushed by the size of the error, which shows how a mean field amplifies it.
    """

    stages = STAGES

    def __init__(
        self, slopes: Slopes, phi: Tensor, span: tuple[np.ndarray, np.ndarray], copies: int = 1
    ) -> None:
        self.slopes, self.buffers, self.copies = slopes, slopes.buffers, copies
        self.members, self.device = len(phi) // copies, phi.device
        self.orbitals = self.buffers.start.copy_(phi)
        self.energies = self._energies(*(self._moved(x[:, None]) for x in span))
        self.buffers.diagonal.sub_(self.energies[..., None])
        self._before, self._push = self.buffers.new(), self.buffers.new() if copies > 1 else None

    def _moved(self, values: np.ndarray) -> Tensor:
        """`values` `(B or 1, S)` as `(S, copies B or 1)` on the device."""
        values = values if len(values) == 1 else np.tile(values, (self.copies, 1))
        return to_device(self.device, values.T)

    def _energies(self, start: Tensor, end: Tensor) -> Tensor:
        """Those of the orbitals at the start, `(B, K, N or 1)`, with the drives at their means.

        A mean field sees the relative phases of orbitals between which sigma has a coherence, so
        then they all get one energy.
        """
        slopes, buffers = self.slopes, self.buffers
        times = start + (end - start) * irregular_times(0, 1, _SAMPLES, self.device)
        drives = slopes.drives(times).items()
        means = {index: x.nan_to_num(0, 0, 0).mean(0, keepdim=True) for index, x in drives}
        _, _, slope, target = buffers.stages[0]
        buffers.diagonal.copy_(slopes.packed.diagonal)
        phi = buffers.point.copy_(self.orbitals)
        slopes.write(slope, target, *next(slopes.moments(times[:1], torch.ones_like(start), means)))
        energies = -slope.mul_(phi.conj()).sum(-1).imag / buffers.squares(phi).clamp(min=1e-30)
        apart = slopes.occupations is not None or not slopes.system.nonlinear
        return (energies if apart else energies.mean(-1, keepdim=True)).nan_to_num(0, 0, 0)

    def take(
        self, starts: np.ndarray, sizes: np.ndarray, weights: Tensor, dense: DenseOutput | None
    ) -> np.ndarray:
        """Take steps `(B or 1, S)`, and give the errors at their ends and inside them, `(2, S, B)`.

        The squared error of each orbital counts with its entry of `weights` `(B, K, N)`.
        """
        slopes, buffers, count = self.slopes, self.buffers, sizes.shape[1]
        times, taus = stage_times(self._moved(starts), self._moved(sizes), slopes.system.epsilon)
        needed = [False] * count if dense is None else dense.plan(starts, sizes).tolist()
        self._before.copy_(self.orbitals)
        buffers.unwritten.zero_()  # stage 2 reads past a slope that it does not have yet
        squares = []
        for first in range(0, count, buffers.steps):
            steps = slice(first, min(first + buffers.steps, count))
            own = slice(STAGES * steps.start, STAGES * steps.stop)
            series = self._step(times[own], taus[own], needed[steps])
            if dense is not None and series:
                dense.fill(steps, buffers.series[:series, :, : self.members])
            errors = buffers.errors[: steps.stop - first]
            squares.append(buffers.squares(errors))
            if self._push is not None:
                (self._push.add_ if first else self._push.copy_)(errors[:, 0].sum(0))
        found = torch.cat(squares).unflatten(2, (self.copies, -1)) * weights
        errors = slopes.system.space.sum(step_errors(found).flatten(0, 3)).sqrt()
        # A step that misses how the error moves may amplify it, and the reference shows that.
        return errors.view(2, count, self.copies, -1).numpy(force=True).max(2)

    def _step(self, times: Tensor, taus: Tensor, needed: list[bool]) -> int:
        """Take as many steps as the tables hold, and count those that were `needed` as a series."""
        buffers, write, mv, count = self.buffers, self.slopes.write, torch.mv, 0
        (*stages, last), point = buffers.stages, buffers.flat_point
        moments = self.slopes.moments(times, taus, self.slopes.drives(times))
        for wanted, error in zip(needed, buffers.error_rows, strict=False):
            for (known, weights, slope, target), moment in zip(stages, moments, strict=False):
                mv(known, weights, out=point)
                write(slope, target, *moment)
            torch.mm(*buffers.embedded, out=error)
            mv(last.known, last.weights, out=point)
            if wanted:
                write(last.slope, last.target, *moment)
                torch.mm(*buffers.interpolant, out=buffers.series_rows[count])
                count += 1
            self.orbitals.copy_(buffers.point)
        return count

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

    def turns(self, lags: np.ndarray) -> Tensor:
        """The phases `(Q, copies B, K, N, 1)` that orbitals lack `lags` `(B or 1, Q)` on."""
        taus = self._moved(-lags) / self.slopes.system.epsilon
        return phase(taus[..., None, None] * self.energies).to(self.orbitals.dtype)[..., None]
