"""The method that serves any terms, batch, drive and saves, and that the others must beat."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import add_weighted, norm, phase, squared_norm
from torchpt.core.batch import collapse, per_member
from torchpt.core.limits import working_bytes
from torchpt.core.state import Factors
from torchpt.methods.block import Steps, to_device
from torchpt.methods.explicit.buffers import Buffers
from torchpt.methods.explicit.dense_output import DenseOutput
from torchpt.methods.explicit.packing import PackedHamiltonian
from torchpt.methods.explicit.scheme import ORDER, STAGES, scheme
from torchpt.methods.explicit.slopes import Slopes
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.methods.rates import spectral_radius
from torchpt.methods.sequential import time_in_step
from torchpt.methods.stepper import (
    Defect,
    Memo,
    Outputs,
    Stepper,
    StepResult,
    StepState,
    operator_bytes,
    state_bytes,
)

# For one mode that turns by z in a step, the embedded errors have the ratio z^2 / 300. The step's
# own error is then 0.005 z^3 times the first of them, and the interpolant's 0.05 z times. Drives
# and mixtures of modes give more, which these factors allow for.
_RATIO, _AT_END, _INSIDE = 300, 0.015, 0.1
_FASTEST = 6  # the z up to which the scheme is stable
_STABLE = 5.2  # the z that steps keep to, as the highest frequency is known only to a tenth
_BLOCK_BYTES, _MOST_STEPS = 1 << 22, 256  # of one member's states in a block, and of its steps
_HELD = 24  # states for each step whose tables are made at once: potentials, errors and series
_MOST_HELD = 32  # of those steps, beyond which their tables' calls no longer count


class Taken(NamedTuple):
    """What some steps gave: the state after them, and the `series` of those that hold outputs.

    `errors` has the embedded ones, `(S, 2, B, K, N, Ng)`.
    """

    end: Tensor
    errors: Tensor
    series: Tensor


@dataclass(frozen=True)
class _DormandPrince(Stepper):
    """Each orbital's mean energy is taken out of H during a block, and its phase is put back.

    That leaves the steps to follow the spread of the energies, wherever their zero is.
    `occupations` `(B or 1, K, N, 1)` is the diagonal of sigma, if that is all of it. `radius`
    `(B or 1,)` is the highest frequency that the start leaves in H, without the drives.
    """

    packed: PackedHamiltonian
    occupations: Tensor | None
    radius: Tensor

    step_bytes = 1 << 15
    gives_defect = True
    lands_on_saves = False

    @property
    def samples(self) -> int:
        return 4

    @property
    def gain(self) -> float:
        return 2**ORDER / 3

    def most_steps(self, state: Factors) -> int:
        return min(max(_BLOCK_BYTES // state_bytes(state), 4), _MOST_STEPS)

    def most_saves(self, state: Factors) -> int:
        return max(super().most_saves(state), min(64, (64 << 20) // state_bytes(state)))

    def workspace(self, state: Factors, steps: int) -> int:
        states = STAGES + 6 + len(self.packed.sources) + _HELD
        matrices = operator_bytes(self.system, state) * bool(self.packed.others)
        return states * state.phi[0].numel() * state.phi.element_size() + matrices

    def first_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor:
        """That which would suit a state that is spread evenly over the spectrum."""
        rate = self.radius / 2
        return (tolerance / (2e-7 * rate * (span[1] - span[0]))) ** (1 / ORDER) / rate

    @property
    def stable_step(self) -> Tensor:
        return _STABLE / self.radius

    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        state, device, graph = point.state, point.state.phi.device, torch.is_grad_enabled()
        t, h = (to_device(device, x.T)[:, None] for x in (block.starts, block.sizes))
        nodes = to_device(device, scheme().nodes)[:, None]
        times = time_in_step(t, h, nodes).flatten(0, 1)
        taus = (h / self.system.epsilon).expand(-1, STAGES, -1).flatten(0, 1)
        dense, buffers = DenseOutput(block, state.phi), self._buffers(state.phi, len(t))
        parts = [range(i, min(i + buffers.steps, len(t))) for i in range(0, len(t), buffers.steps)]
        with torch.no_grad():
            slopes = Slopes(self.system, self.packed, buffers, state.sigma, self.occupations)
            drives = slopes.drives(times)
            energies = self._energies(slopes, state.phi, times[:1], taus, drives)
        if graph:
            taken = self._with_graph(state, energies, times, taus, parts, dense.needed)
        else:
            buffers.diagonal.sub_(energies[..., None])
            taken = _in_place(slopes, state.phi, drives, times, taus, parts, dense.needed)
        squares, direction = [], None
        for steps, part in zip(parts, taken, strict=True):
            end, errors, series = part
            if len(series):
                dense.fill(steps, series)
            if not graph:
                squares.append(buffers.squares(errors))
            if not graph and self.system.nonlinear:
                direction = errors[:, 0].sum(0) + (0 if direction is None else direction)

        def turns(lags: np.ndarray) -> Tensor:
            angles = (to_device(device, -lags.T) / self.system.epsilon)[..., None, None] * energies
            return phase(angles).to(end.dtype)[..., None]

        turn = turns(block.sizes.sum(1, keepdims=True))[0]
        end = (turn * end).contiguous()
        values = dense.values.copy_(end) if dense.at_end else dense.values.mul_(turns(dense.lags))
        after, outputs = StepState(Factors(end, state.sigma)), Outputs(values, state.sigma[None])
        if graph:
            return StepResult(after, outputs)
        error, inside = self._errors(torch.cat(squares), state.sigma)
        if direction is not None:
            scale = (error / norm(direction)).nan_to_num(0, 0).to(end.real.dtype)
            direction = direction * (turn * per_member(scale, end))
        return StepResult(after, outputs, defect=Defect(error, direction, inside))

    def _buffers(self, phi: Tensor, steps: int) -> Buffers:
        """They are kept for the next block only if making their views takes a notable time."""
        room = working_bytes(phi.device) // (2 * _HELD * phi.numel() * phi.element_size())
        if room < 2:
            return Buffers(self.packed, phi, 1)
        room = min(room, _MOST_HELD if steps > 4 else 4)
        return self.memo.get((phi.shape, room), (), lambda: Buffers(self.packed, phi, room))

    def _energies(
        self, slopes: Slopes, phi: Tensor, t: Tensor, taus: Tensor, drives: dict[int, Tensor]
    ) -> Tensor:
        """Each orbital's energy at the start, `(B, K, N or 1)`, with the drives at their means.

        A mean field sees the relative phases of orbitals between which sigma has a coherence, so
        then they all get one energy.
        """
        buffers, weights = slopes.buffers, taus / taus.sum(0).clamp(min=1e-300)
        means = {index: (weights * x).sum(0, keepdim=True) for index, x in drives.items()}
        _, _, slope, target = buffers.stages[0]
        buffers.diagonal.copy_(self.packed.diagonal)
        phi = buffers.point.copy_(phi)
        slopes.write(slope, target, *next(slopes.moments(t, torch.ones_like(t), means)))
        energies = -slope.mul_(phi.conj()).sum(-1).imag / buffers.squares(phi).clamp(min=1e-30)
        apart = self.occupations is not None or not self.system.nonlinear
        return energies if apart else energies.mean(-1, keepdim=True)

    def _with_graph(
        self,
        state: Factors,
        energies: Tensor,
        times: Tensor,
        taus: Tensor,
        parts: list[range],
        needed: np.ndarray,
    ) -> Iterator[Taken]:
        """The steps of `_in_place` as pure operations, which autograd can follow."""
        system, phi, weights = self.system, state.phi, scheme().stages[:, 1:].tolist()
        factors, shift = (-1j * taus[..., None, None, None]).to(phi.dtype), energies[..., None]
        interpolant = to_device(phi.device, scheme().interpolant).to(phi.dtype)
        for steps in parts:
            series = []
            for step in steps:
                rows: list[Tensor] = []
                start = phi
                for stage in range(STAGES + 1):
                    phi = add_weighted(start, weights[stage][:stage], rows)
                    if stage < STAGES or needed[step]:
                        t = times[STAGES * step + min(stage, STAGES - 1)]
                        applied = system.operator(t, system.density(state.replace(phi=phi)))(phi)
                        rows.append(factors[STAGES * step] * applied.addcmul(shift, phi, value=-1))
                if needed[step]:
                    series.append(torch.tensordot(interpolant, torch.stack([start, *rows]), 1))
            yield Taken(phi, phi[:0], torch.stack(series) if series else phi[:0])

    def _errors(self, squares: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The error of rho that all steps add, and the largest inside one, both `(B,)`.

        `squares` `(S, 2, B, K, N)` are those of the embedded errors of each orbital.
        """
        five, three = squares.double().unbind(1)
        ratio = (five / three.clamp(min=1e-300)).sqrt()
        angle = (_RATIO * ratio).clamp(max=_FASTEST**2)  # squared
        weighted = 2 * five * squared_norm(sigma, 1) * angle
        both = torch.stack([weighted * angle.square(), weighted]).flatten(0, 2)
        at_end, inside = self.system.space.sum(both).sqrt().view(2, len(squares), -1)
        return _AT_END * at_end.sum(0), _INSIDE * inside.amax(0)


def _in_place(
    slopes: Slopes,
    phi: Tensor,
    drives: dict[int, Tensor],
    times: Tensor,
    taus: Tensor,
    parts: list[range],
    needed: np.ndarray,
) -> Iterator[Taken]:
    """The steps of each of `parts`, whose results last until the next part is asked for."""
    buffers, write, mv = slopes.buffers, slopes.write, torch.mv
    (*stages, last), point, start = buffers.stages, buffers.flat_point, buffers.start.copy_(phi)
    buffers.unwritten.zero_()  # stage 2 reads past a slope that it does not have yet
    for steps in parts:
        part, count = slice(STAGES * steps.start, STAGES * steps.stop), 0
        moments = slopes.moments(times[part], taus[part], {i: x[part] for i, x in drives.items()})
        for step, error in zip(steps, buffers.error_rows, strict=False):
            for (known, weights, slope, target), moment in zip(stages, moments, strict=False):
                mv(known, weights, out=point)
                write(slope, target, *moment)
            torch.mm(*buffers.embedded, out=error)
            mv(last.known, last.weights, out=point)
            if needed[step]:
                write(last.slope, last.target, *moment)
                torch.mm(*buffers.interpolant, out=buffers.series_rows[count])
                count += 1
            start.copy_(buffers.point)
        yield Taken(start, buffers.errors[: len(steps)], buffers.series[:count])


@dataclass(frozen=True, repr=False)
class DOP853(Method):
    """The explicit scheme of order 8 by Dormand and Prince, which needs only products by H."""

    def _stepper(self, problem: InitialProblem) -> Stepper:
        system, state = problem.system, problem.state
        occupations = collapse(problem.occupations) if system.nonlinear else None
        packed, radius = PackedHamiltonian.of(system, state.phi), spectral_radius(problem)
        return _DormandPrince(system, ORDER, STAGES, packed, occupations, radius, memo=Memo(3))
