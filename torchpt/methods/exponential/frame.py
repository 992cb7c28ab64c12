"""The linear part that exponential collocation integrates exactly.

Any choice gives the same solution. The closer it is to how H really moves the orbitals, the less
is left to iterate, and the longer a step can be.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.basis.resolvent import Eigenbasis
from torchpt.core import probes
from torchpt.core.algebra import combine, for_each_set, overlap, phase, squared_norm
from torchpt.core.batch import Batched, map_tensors, per_member
from torchpt.core.state import Factors
from torchpt.methods.problem import InitialProblem

_SMALL = 64  # up to this size, products and eigenvectors cost less than the calls that make them
_DEPHASINGS = 2  # rounds of averaging the mean field; it need not converge, only come near
_AT_REST = 0.02  # the standard deviation of an orbital's energy, over the spectrum's width


@dataclass(frozen=True)
class LinearPart(Batched):
    """H_0 = the static terms + `background`, by its eigenbasis.

    Attributes:
        turn: Takes the orbitals to the eigenvectors of Phi^H H_0 Phi at the start, `(B, K, N, N)`.
        energies: Their eigenvalues e, float64 `(B, K, N)`.
        rest: The size `(B,)` of what is left of H at the start.
        shifts: What the mean field adds to the frequency of each coefficient, `(B, K, N, Ng)`.
        occupations: The diagonal `(B, K, N, 1)` of the turned sigma, if that is all of it.
    """

    background: Operator
    basis: Eigenbasis
    turn: Tensor
    energies: Tensor
    rest: Tensor
    shifts: Tensor | None = None
    occupations: Tensor | None = None

    @property
    def frequencies(self) -> Tensor:
        """lambda_a - e_j + shift, float64 `(B, K N Ng)`."""
        gaps = self.basis.values[:, :, None].double() - self.energies[..., None]
        return (gaps if self.shifts is None else gaps + self.shifts).flatten(1)

    def turned(self, sigma: Tensor) -> Tensor:
        return self.turn.mH @ sigma @ self.turn

    def turns(self, taus: Tensor) -> Tensor:
        """exp(-i e tau) for `taus` `(..., B or 1)`, as `(..., B, K, N)`."""
        return phase(-taus[..., None, None] * self.energies)

    def enter(self, orbitals: Tensor) -> Tensor:
        """The coefficients of several sets of `orbitals`, `(C, B, K, N, Ng)`."""
        return for_each_set(self.basis.forward, combine(orbitals, self.turn)).contiguous()

    def leave(self, coefficients: Tensor, taus: Tensor) -> Tensor:
        """The inverse of `enter`, after times `taus` `(C, B or 1)` in the frame."""
        turns = self.turns(taus).to(coefficients.dtype)[..., None]
        turned = combine(turns * coefficients, self.turn.mH)
        return for_each_set(self.basis.backward, turned).contiguous()


def negated(background: Operator, phi: Tensor) -> Operator:
    """Minus `background`, as a potential and a matrix. With the varying terms it is H - H_0."""
    if background.kinetic or background.actions:
        background = Operator(matrix=background.dense(phi))
    return map_tensors(torch.neg, background)


@torch.no_grad()
def linear_part(problem: InitialProblem) -> LinearPart:
    """Choose H_0. It holds the initial mean field, unless the state will soon leave that."""
    system, state = problem.system, map_tensors(Tensor.detach, problem.state)
    background = map_tensors(Tensor.detach, problem.background)
    frame = _linear_part(problem, background, problem.eigenbasis)
    if not system.nonlinear:
        return frame
    start = frame.basis.forward(combine(state.phi, frame.turn))
    values, weights = frame.basis.values, start.abs().square()
    variance = (weights * (values[:, :, None] - frame.energies[..., None]).square()).sum(-1)
    width = values[..., -1] - values[..., 0]
    resting = system.space.max(variance.amax(-1) - (_AT_REST * width) ** 2) <= 0
    if state.phi.shape[-1] <= _SMALL and not resting.all():
        first = frame.background
        for _ in range(_DEPHASINGS):
            mean = _dephased(problem, frame.basis, state)
            mean = map_tensors(lambda x, y: torch.where(per_member(resting, x), x, y), first, mean)
            static, mean = system.space.collapse((system.static, mean))
            frame = _linear_part(problem, mean, Eigenbasis.of((static + mean).dense(state.phi)))
    if resting.any() and not all(term.local for term in system.terms if term.nonlinear):
        shifts = _shifts(problem, frame, state)
        shifts = shifts * per_member(resting, shifts)
        count = system.space.orbitals(shifts.shape[2])
        rest = frame.rest + system.space.sum(shifts.abs().mean(3)) / count
        frame = replace(frame, shifts=system.space.collapse(shifts), rest=rest)
    sigma = frame.turned(state.sigma)
    diagonal = sigma.diagonal(dim1=-2, dim2=-1)
    plain = (sigma - diagonal.diag_embed()).abs().max() < 100 * torch.finfo(sigma.dtype).eps
    if not system.space.across.all(plain):
        return frame
    return replace(frame, occupations=system.space.collapse(diagonal.real[..., None] + 0j))


def _linear_part(problem: InitialProblem, background: Operator, basis: Eigenbasis) -> LinearPart:
    phi = problem.system.space.collapse(problem.state.phi.detach())
    if phi.shape[-1] <= _SMALL:
        basis = Eigenbasis(basis.values, basis.vectors.to(phi.dtype))
    start = basis.forward(phi)
    inner = Eigenbasis.of(overlap(start, start * basis.values[:, :, None]))
    start = problem.state.phi.detach()
    left = torch.view_as_real(problem.background(start) - background(start))
    rest = problem.system.space.max(torch.linalg.vector_norm(left, dim=(-2, -1))).double()
    return LinearPart(background, basis, inner.vectors.to(phi.dtype), inner.values.double(), rest)


def _dephased(problem: InitialProblem, basis: Eigenbasis, state: Factors) -> Operator:
    """The mean field of the average over time of the state, as H_0 would move it."""
    start, system = basis.forward(state.phi), problem.system
    levels = (combine(start, state.sigma) * start.conj()).sum(-2)
    vectors = basis.vectors.mT.expand(*levels.shape, -1)
    return system.background(problem.time, system.density(Factors(vectors, levels.diag_embed())))


def _shifts(problem: InitialProblem, frame: LinearPart, state: Factors) -> Tensor:
    """How exchange lowers an excitation below its gap in H_0, by the attraction to its hole.

    Each orbital's shift is measured on one small step of it into the low empty levels.
    """
    system, basis = problem.system, frame.basis
    phi, sigma = combine(state.phi, frame.turn), frame.turn.mH @ state.sigma @ frame.turn
    start = basis.forward(phi)
    empty = 1 - start.abs().square().sum(-2, keepdim=True)
    gaps = (basis.values[:, :, None] - frame.energies[..., None]).abs().to(empty.dtype)
    floor = 0.01 * gaps.amax(-1, keepdim=True) + 1e-30
    step = empty.clamp(min=0) / (gaps + floor) * probes.chirp(gaps.shape[-2:], phi)
    size = torch.finfo(phi.dtype).eps ** (1 / 3)
    step = size * step / per_member(system.space.norm(step).clamp(min=1e-30), step)

    def response(change: Tensor) -> Tensor:
        moved = system.density(Factors(phi + basis.backward(change), sigma))
        return basis.forward(system.background(problem.time, moved)(phi) - frame.background(phi))

    linear = (response(step) - 1j * response(1j * step)) / 2
    mean = (step.conj() * linear).sum(-1).real / squared_norm(step, 1).clamp(min=1e-30)
    return (mean[..., None] * empty).double()
