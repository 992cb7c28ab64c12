"""The method that `Auto` takes in a reduced basis, and its blocks of steps."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import Map, for_each_set, phase
from torchpt.core.state import Factors
from torchpt.hamiltonian.reach import largest_potential
from torchpt.methods.block import Steps, to_device
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.methods.reduced.equation import Equation, Origin
from torchpt.methods.reduced.scheme import NODES, PAST, Extrapolation
from torchpt.methods.reduced.step import Step, Tables, between, swept
from torchpt.methods.sequential import time_in_step
from torchpt.methods.stepper import (
    Defect,
    Memo,
    Outputs,
    Stepper,
    StepReport,
    StepResult,
    StepState,
    state_bytes,
)

_ORDER = 6
_FIRST_STEP = 2.0  # what light of 1e12 W/cm^2 allows a solid at a tolerance of 1e-4
_MOST_STEPS = 12  # in a block. A rejection loses them all, and a block costs a third of one.
_STATES = 100  # copies of the state in a step: its tables, R on the nodes, and the projectors
_SAVES = 24, 64 << 20  # in a block: so many, or so many bytes of them if that is more


@dataclass(frozen=True)
class _Sweeps(Stepper):
    """Its carry is the last step's `size`, zero if there was none, and its R on the `PAST` nodes.

    Between blocks those and the orbitals are in the user's basis, which every machine shares.

    Attributes:
        diagonal: sigma is. Otherwise the phases that the orbitals lack turn its coherences.
        graph: A gradient may be taken.
    """

    equation: Equation
    diagonal: bool
    graph: bool

    acts_on_orbitals = False
    gives_defect = True
    sums_defects = True
    lands_on_saves = False

    @property
    def samples(self) -> int:
        return len(NODES) - 1

    def most_steps(self, state: Factors) -> int:
        return 2 if self.graph else _MOST_STEPS

    def most_saves(self, state: Factors) -> int:
        return min(max(_SAVES[0], _SAVES[1] // state_bytes(state)), 1024)

    def first_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor:
        return _FIRST_STEP * (tolerance / 1e-4).clamp(max=1) ** (1 / (2 * _ORDER))

    def workspace(self, state: Factors, steps: int) -> int:
        return _STATES * state_bytes(state)

    def enter(self, state: Factors) -> StepState:
        past = state.phi.new_zeros(len(state.phi), len(NODES[PAST]), *state.phi.shape[1:])
        return StepState(state, {"past": past, "size": past.real.new_zeros(len(past)).double()})

    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        equation, phi, sigma = self.equation, point.state.phi, point.state.sigma
        device, last, start = phi.device, point.carry["size"].numpy(force=True), equation.origin.phi
        sets = torch.cat([(phi - start)[None], point.carry["past"].transpose(0, 1)])
        first, *past = for_each_set(equation.enter, sets)
        d, error = first.to(phi.dtype), point.carry["size"].new_zeros(len(phi))
        within = torch.zeros_like(error)  # the largest error inside a step, which does not add up
        found = first.new_zeros(block.nodes.shape[1], *first.shape)
        elapsed = np.concatenate([np.zeros_like(block.sizes[:, :1]), block.sizes.cumsum(1)], 1)
        for number, sizes in enumerate(block.sizes.T):
            remainders = self._remainders(block.starts[:, number], sizes, elapsed[:, number], sigma)
            tables, extrapolation = self._tables(sizes), Extrapolation.of(sizes, last)
            step = swept(self.system.space, remainders, tables, extrapolation, d, past)
            self._collect(found, block, number, d, step)
            added, midway = self._errors(step, self._turned(sigma, elapsed[:, number + 1]))
            error, within = error + added, within.maximum(midway)
            moved = to_device(device, sizes > 0)[:, None, None, None]
            past = [x.where(moved, old) for x, old in zip(step.rates[PAST], past, strict=True)]
            d, last = step.end, np.where(sizes > 0, sizes, last)
        ends = for_each_set(equation.leave, torch.stack([d.to(first.dtype), *past])).to(phi.dtype)
        carry = {"past": ends[1:].transpose(0, 1).contiguous()}
        carry["size"] = to_device(device, np.broadcast_to(last, len(phi)))
        end = StepState(Factors(start + ends[0], self._turned(sigma, elapsed[:, -1])), carry)
        found = for_each_set(equation.leave, found) if len(found) else found
        times = (np.take_along_axis(elapsed, block.nodes, 1) + block.lags).T
        sigmas = sigma[None] if self.diagonal else self._turned(sigma, times)
        outputs = Outputs((start + found).contiguous(), sigmas)
        evaluations = to_device(device, np.broadcast_to(self.stages * block.counts, len(phi)))
        report = StepReport(evaluations >= 0, 0 * evaluations, torch.zeros_like(error), evaluations)
        error = error.maximum(within * to_device(device, (block.lags != 0).any(1)))
        return StepResult(end, outputs, report, Defect(error, phi[:, :, :0]))

    def _collect(self, found: Tensor, block: Steps, number: int, d: Tensor, step: Step) -> None:
        """Add to `found` the outputs of `block` within its `step` of that `number`, from `d`."""
        own, sizes = (
            np.maximum(block.nodes - (block.lags == 0), 0) == number,
            block.sizes[:, number],
        )
        shares = block.nodes - number + block.lags / np.where(sizes > 0, sizes, 1)[:, None]
        for inside, due in enumerate([own & (shares == 1), own & (shares < 1)]):
            if len(columns := np.flatnonzero(due.any(0))):
                values, where = step.end.to(found.dtype)[None], due[:, columns].T
                if inside:
                    h, at = (to_device(d.device, x) for x in (sizes, where * shares[:, columns].T))
                    values = between(h, self.equation.frequencies, d, step, at)
                values = values.where(to_device(d.device, where)[..., None, None, None], 0)
                values = values.expand(len(columns), *d.shape)
                found.index_add_(0, to_device(d.device, columns), values)

    @torch.no_grad()
    def _errors(self, step: Step, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """||delta rho||_F `(B,)` that a `step` has added at its end, and in its middle."""
        space, now = self.system.space, self.equation.start + step.end.to(self.equation.start.dtype)
        sigma = sigma.to(now.dtype)
        missed, left, midway = (space.change(now, x, sigma) for x in (*step.errors, step.midway))
        return (missed + left).double(), midway.double()

    def _turned(self, sigma: Tensor, elapsed: np.ndarray) -> Tensor:
        """sigma after the times `elapsed` `(..., B or 1)`."""
        if self.diagonal:
            return sigma
        angles = to_device(sigma.device, -elapsed)[..., None, None] * self.equation.origin.energies
        turns = phase(angles).to(sigma.dtype)
        return turns[..., :, None] * sigma * turns[..., None, :].conj()

    def _remainders(
        self, starts: np.ndarray, sizes: np.ndarray, elapsed: np.ndarray, sigma: Tensor
    ) -> list[Map]:
        """For each node of a step, the map from d to R."""
        system, equation, found = self.system, self.equation, list[Map]()
        start, h = (to_device(sigma.device, x) for x in (starts, sizes))
        potential, occupations = system.vector_potential, sigma.diagonal(dim1=2, dim2=3).real
        lit = potential is not None and bool(
            self.graph or potential.pulses or (potential.offset != equation.origin.shift).any()
        )
        for node in NODES.tolist():
            t = time_in_step(start, h, node)
            light = equation.light(system, t) if lit else None
            now = occupations if self.diagonal else self._turned(sigma, elapsed + node * sizes)
            found.append(partial(equation.remainder, system, t, light, sigma=now))
        return found

    def _tables(self, sizes: np.ndarray) -> Tables:
        equation = self.equation

        def make() -> Tables:
            h = to_device(equation.levels.device, sizes)
            return Tables.of(h, equation.frequencies, self.system.dtype, equation.vectors.dtype)

        return self.memo.get(sizes.tobytes(), (equation.levels, equation.origin.energies), make)


@dataclass(frozen=True, repr=False)
class LobattoETD(Method):
    """Exponential collocation in the eigenbasis of each k-point of a reduced basis."""

    _exponentiates = True

    def _stepper(self, problem: InitialProblem) -> Stepper:
        origin = Origin.of(problem.system, problem.time, problem.state)
        equation = Equation.of(problem.system, origin, _precision(problem, origin))
        diagonal, stages = problem.occupations is not None, 2 * len(NODES) - 1
        return _Sweeps(
            problem.system, _ORDER, stages, equation, diagonal, problem.has_graph, memo=Memo(2)
        )


def _precision(problem: InitialProblem, origin: Origin) -> torch.dtype:
    """complex64 if the tolerance allows its rounding, which grows with d and with the time."""
    system, duration = problem.system, problem.span[1] - problem.span[0]
    exact = torch.get_float32_matmul_precision() == "highest"
    if problem.has_graph or problem.occupations is None or not exact:
        return system.dtype
    rest = system.space.norm(origin.residual).max() / system.space.norm(origin.phi).min()
    deviation = 10 * (largest_potential(system, problem.span).max() + rest).item()
    deviation = 1 if any(x.envelopes for x in system.terms) else min(deviation, 1)
    rounding = torch.finfo(torch.float32).eps * deviation * (10 + duration / 100)
    return torch.complex64 if rounding < np.min(problem.tolerances) else system.dtype
