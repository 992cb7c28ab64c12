"""The method for a crystal that has been kicked, and that no field drives."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.plane_waves import PlaneWaves
from torchpt.core.algebra import combine
from torchpt.core.batch import in_precision, per_member
from torchpt.core.limits import LARGEST_EIGENBASIS
from torchpt.methods.costs import MULTIPLY_ADD, PASS
from torchpt.methods.kicked.levels import Levels, real_phases
from torchpt.methods.kicked.stepper import PAST, AdamsSteps
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.methods.stepper import Memo, Stepper

_ORDER = 4
_LONGEST = 0.7  # step. At twice that, the reference run amplifies the plasmon of silicon.
_FOLLOWED = 20
"""The tolerances from which a kick counts. Long PT steps may skip the response to a weaker one."""
_TABLES = 8  # of weights: two each for the trajectory and its reference run, and room for a change
_RESOLUTION = 2.0**-9
"""The hartrees to which L's frequencies are rounded, so that many coefficients share their weights.
The steps integrate the rest along with the mean field's own shifts."""

_LEVELS_BYTES = 4 << 30  # of one member's eigenvectors, at most
_WAVES_PER_ORBITAL = 100  # in a block of low waves, whose products then cost less than the FFTs
_PASSES = 35  # over the orbitals on the grid, in an evaluation of H
_EVALUATIONS = 0.5, 2.0
"""Those per unit of time and hartree of cut-off: with all waves in L, and with a block of them."""

_ROUNDINGS = 7, 4.5
"""The error of rho, in roundings of single precision for each radian by which the orbitals move, if
the eigenvectors are found in single and in double precision. Measured on Si, C and Al."""
_ROUNDING_SHARES = 0.5, 0.9  # of the tolerance, up to which those serve

_SLOW, _FAST, _BLOCK = 6e-5, 0.25, 0.03
"""A first guess at the error, over the cube of the step, from runs of Si, C, BN, Al and Fe. It is
`_SLOW` times the motion, plus a factor times the motion weighted by the frequency squared. With all
waves in L, only the mean field is left to shift fast modes, and that factor is `_FAST` over the
volume of all cells. Otherwise it is `_BLOCK`."""


@dataclass(frozen=True, repr=False)
class AdamsETD(Method):
    """Adaptive exponential Adams steps in plane waves, about the H that follows the last kick."""

    @staticmethod
    def _suits(problem: InitialProblem, tolerance: float | None) -> bool:
        """Whether plane waves are kicked, and H changes otherwise only by a local mean field.

        The default `tolerance` of `None` follows a kick however weak.
        """
        system, least = problem.system, _FOLLOWED * (tolerance or 0)
        kicks = (x for x in system.kicks if x.time < problem.span[1])
        return (
            system.space.basis.numerics is PlaneWaves.numerics
            and not (system.envelopes or system.classical or problem.has_graph)
            and system.hermitian
            and all(x.static or (x.nonlinear and x.local) for x in system.terms)
            and any(x.boost is None or x.boost.norm(dim=1).max() > least for x in kicks)
        )

    def _rounding(self, problem: InitialProblem) -> np.ndarray:
        return _precision(problem).rounding

    @torch.no_grad()
    def _stepper(self, problem: InitialProblem) -> Stepper:
        system, phi, (start, stop) = problem.system, problem.state.phi, problem.span
        basis = system.space.plane_waves(type(self).__name__)
        dtype, solved, _ = _precision(problem)
        last = system.since(math.nextafter(stop, -math.inf))
        operator = system.space.collapse(last.operator(problem.time, system.density(problem.state)))
        # Single precision must hold these exactly, or their rounding would shift every frequency.
        energies = system.space.collapse((phi.conj() * operator(phi)).sum(-1).real.float().double())
        positions = next((x.charges[1] for x in system.terms if x.charges), None)
        phases = None if positions is None else real_phases(operator, system.space, phi, positions)
        entry = (dtype if phases is None else dtype.to_real()).itemsize
        epsilon = system.epsilon.min().item()
        count = _exact_waves(basis, phi, entry, (stop - start) / epsilon)
        levels = Levels.of(
            in_precision(operator, solved), basis, phi.to(solved), count, phases, dtype
        )
        frequencies, motion = levels.values[:, :, None] - energies[..., None], _motion(problem)
        distinct, places = (frequencies / _RESOLUTION).round().unique(return_inverse=True)
        fast = _size(problem, levels.forward(motion.to(dtype)) * frequencies.square())
        # Fewer rates are stable at longer steps, which H - L limits if L is only a block.
        past, longest, factor = PAST, _LONGEST, _FAST / (system.space.cells * basis.cell.volume)
        if count < basis.size:
            past, longest, factor = PAST - 1, min(_LONGEST, 1 / basis.cutoff), _BLOCK
        growth = _SLOW * _size(problem, motion) + factor * fast
        parts = (
            levels,
            energies,
            _RESOLUTION * distinct[None],
            places,
            past,
            longest * epsilon,
            growth,
        )
        return AdamsSteps(system, _ORDER, 1, *parts, memo=Memo(_TABLES))


@torch.no_grad()
def _motion(problem: InitialProblem) -> Tensor:
    """How far the first orbitals would move in the run, at their rates after each kick.

    Their own phases are left out. The rates are added so that none cancels another.
    """
    if "motion" in problem.shared:
        return problem.shared["motion"]
    system, state, (start, stop) = problem.system, problem.state, problem.span
    kicks = sorted((x for x in system.kicks if start <= x.time < stop), key=lambda x: x.time)
    motion, times = torch.zeros_like(state.phi), [start, *(x.time for x in kicks), stop]
    for kick, begin, end in zip([None, *kicks], times, times[1:], strict=False):
        state = state if kick is None else state.replace(phi=kick(state.phi))
        if end > begin:
            rate = system.since(begin).operator(problem.time, system.density(state))(state.phi)
            rate = rate - (state.phi.conj() * rate).sum(-1, keepdim=True) * state.phi
            opposed = system.space.sum((rate * motion.conj()).real) < 0
            motion += rate * per_member((1 - 2 * opposed) * (end - begin) / system.epsilon, rate)
    problem.shared["motion"] = motion
    return motion


def _size(problem: InitialProblem, change: Tensor) -> Tensor:
    """That `(B,)` of a `change` in the orbitals, weighted as in rho and relative to it."""
    space, sigma = problem.system.space, problem.state.sigma
    return (space.norm(combine(change.to(sigma.dtype), sigma)) / space.norm(sigma)).double()


class _Precision(NamedTuple):
    """That of the `change` in the orbitals, and that in which L is `solved`.

    `rounding` `(B,)` is the error of the run that they leave, whatever the steps.
    """

    change: torch.dtype
    solved: torch.dtype
    rounding: np.ndarray


def _precision(problem: InitialProblem) -> _Precision:
    """The lowest whose rounding stays within the tolerance."""
    own, single = problem.system.dtype, torch.complex64
    motion, tolerances = _size(problem, _motion(problem)).numpy(force=True), problem.tolerances
    if own != single and torch.get_float32_matmul_precision() == "highest":
        for solved, count, share in zip((single, own), _ROUNDINGS, _ROUNDING_SHARES, strict=True):
            rounding = count * torch.finfo(single).eps * motion
            if (rounding < share * np.asarray(tolerances)).all():
                return _Precision(single, solved, rounding)
    return _Precision(own, own, _ROUNDINGS[0] * torch.finfo(own).eps * motion)


def _exact_waves(basis: PlaneWaves, phi: Tensor, entry: int, duration: float) -> int:
    """Among how many waves to diagonalise H, if an entry of an eigenvector takes `entry` bytes.

    It is all of them, unless those would take too much memory, or more work than they save.
    """
    _, blocks, rank, size = phi.shape
    fitting = min(math.isqrt(_LEVELS_BYTES // (blocks * entry)), LARGEST_EIGENBASIS)
    block = min(_WAVES_PER_ORBITAL * rank, fitting, size)
    transforms = _PASSES * PASS * rank * math.prod(basis.shape)

    def work(count: int, evaluations: float) -> float:
        row = MULTIPLY_ADD * count**2 * entry / 8
        each = transforms + 2 * max(rank, 8) * row  # To read a matrix takes as long as eight rows.
        return 2 * count * row + evaluations * basis.cutoff * duration * each

    pays = work(size, _EVALUATIONS[0]) <= work(block, _EVALUATIONS[1])
    return size if size <= fitting and pays else block
