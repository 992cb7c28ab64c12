"""The default, and the methods among which it chooses."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, get_args

import torch

from torchpt.core import inputs
from torchpt.core.batch import tensors
from torchpt.core.limits import LARGEST_EIGENBASIS
from torchpt.methods.bloch.stepper import Bloch
from torchpt.methods.dissipative.stepper import LowRank, WholeRho, low_rank_pays
from torchpt.methods.explicit.stepper import DOP853
from torchpt.methods.exponential.etd import ETD
from torchpt.methods.exponential.lawson import Exponential
from torchpt.methods.exponential.sampled import SampledETD
from torchpt.methods.frames import Frame
from torchpt.methods.implicit.long_steps import is_costly
from torchpt.methods.implicit.methods import PTGauss
from torchpt.methods.kicked.method import AdamsETD
from torchpt.methods.magnus.stepper import Magnus
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.methods.reduced.equation import serves
from torchpt.methods.reduced.stepper import LobattoETD
from torchpt.methods.splitting.partition import obstacle
from torchpt.methods.splitting.stepper import Splitting

_SMALL = 1 << 13  # numbers in a state, up to which calls matter beside the arithmetic


@dataclass(frozen=True)
class Auto:
    """Reach `tolerance` with the method and the steps that suit the Hamiltonian.

    Args:
        tolerance: The relative Frobenius error of rho allowed over the whole run. The default
            is 1e-6, or 1e-5 in a reduced basis and 1e-4 in complex64. It is less where a weak
            kick or drive needs that.
        max_step: A limit on the step. It is needed only for a plain function of time with a
            feature shorter than 1/4096 of the run.
    """

    tolerance: float | None = None
    _: KW_ONLY
    max_step: float | None = None

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if value is not None:
                inputs.positive_number(key, value)

    def _tolerance(self, dtype: torch.dtype, reduced: bool = False) -> float:
        """A `reduced` basis has an error of its own, which is a hundred times its default."""
        default = 1e-4 if dtype != torch.complex128 else 1e-5 if reduced else 1e-6
        return self.tolerance or default

    def _candidates(self, problem: InitialProblem) -> tuple[Method, list[Method]]:
        """The method to beat, and its rivals. The likelier ones come first."""
        system = problem.system
        tolerance = self._tolerance(problem.state.phi.dtype, bool(system.space.reduced_basis))
        limits: dict[str, Any] = {"tolerance": tolerance, "max_step": self.max_step}
        if serves(system):
            return LobattoETD(**limits), []
        if Bloch._suits(problem):
            return Bloch(**limits), []
        if system.dissipation:
            whole = problem.has_graph or system.relaxation or system.space.share
            return (WholeRho if whole or not low_rank_pays(problem) else LowRank)(**limits), []
        if AdamsETD._suits(problem, self.tolerance):
            return AdamsETD(**limits), []
        splits = obstacle(system) is None
        on_grid, order = system.kinetic is not None, 4 if tolerance >= 3e-9 else 6
        # Where one evaluation of H is dear, a trial would cost more than it could tell.
        if system.classical or (on_grid and not splits and is_costly(system)):
            return PTGauss(order=6 if tolerance >= 3e-8 else 8, **limits), []
        # The long steps of ETD would not follow a change in H_0 or the state, as a gradient must.
        frozen = problem.fixed and not any(x.requires_grad for x in tensors(problem.state))
        if frozen and any(term.surrogate for term in system.terms):
            return SampledETD(**limits), []
        # Its stages take less arithmetic than explicit ones, and high modes do not limit them.
        if on_grid and splits:
            splitting, small = Splitting(order=order, **limits), problem.state.phi.numel() <= _SMALL
            if small and problem.sorted_terms.packs_kinetic:
                return DOP853(**limits), [splitting]
            return splitting, []
        rivals: list[Method] = []
        if not on_grid and not system.nonlinear:
            rivals.append(Magnus(**limits))
        frames = [] if on_grid else _frames(problem)
        rivals += [DOP853(frame=frame, **limits) for frame in frames]
        if splits and all(term.local for term in system.varying):
            exact = problem.fixed and not system.varying
            rivals.append(Splitting(order=2 if exact else order, **limits))
        if system.space.size <= LARGEST_EIGENBASIS and "eigenbasis" not in frames:
            if frozen and system.nonlinear and not on_grid:
                rivals.append(ETD(nodes=12 if tolerance >= 3e-6 else 18, **limits))
            else:  # A high order pays only once the fast modes are resolved.
                rivals.append(Exponential(order=4 if tolerance >= 1e-9 else 8, **limits))
        return DOP853(**limits), rivals


def _frames(problem: InitialProblem) -> list[Frame]:
    """Those in which explicit steps can be taken. Their long steps would not serve a gradient."""
    if problem.has_graph or not problem.fixed:
        return []
    everywhere = problem.system.space.across.all
    return [x for x in get_args(Frame) if everywhere(problem.sorted_terms.allows(x))]
