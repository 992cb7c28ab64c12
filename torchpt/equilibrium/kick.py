"""A state just after an impulse, and how that compares with the state before it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchpt.basis.space import Space
from torchpt.core.algebra import combine, overlap
from torchpt.core.inputs import Values
from torchpt.core.layout import BatchLayout
from torchpt.core.state import Factors, State
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.vector_potential import BoundKick


def kick(hamiltonian: Hamiltonian, state: State, strength: Values) -> State:
    """Multiply the orbitals by exp(i strength . x).

    `strength` is a number in 1D and one value per axis otherwise, and may carry batch axes.
    For a solid, whose orbitals reach the periodic boundary, add the term `Kick` to H instead.
    """
    space, survey = hamiltonian._space, BatchLayout()
    if not space.basis.pointwise or space.basis.comoving:
        raise ValueError(
            "exp(i strength . x) is not periodic in a crystal. Use H + Kick(strength)."
        )
    survey.vector("strength", strength, axes := space.axes("A kick"))
    batch = hamiltonian._batch_with(state, **survey.shapes)
    vector = BatchLayout(batch, device=state.phi.device).vector("strength", strength, axes)
    impulse = BoundKick(0.0, space.position(vector, state.phi.dtype), None)
    factors = Factors.of(state, batch, space.blocks)
    after = factors.replace(phi=impulse(factors.phi))
    with torch.no_grad():
        system = hamiltonian._bind(batch, state.phi.dtype, state.phi.device).since(-math.inf)
        size = kick_size(space, factors, after)
        nonstationarity = motion(system, 0.0, factors) / motion(system, 0.0, after)
    shape = (*batch, *[1] * len(space.blocks))
    size, nonstationarity = (x.cpu().reshape(shape) for x in (size, nonstationarity))
    if state._history.kick_size is not None:
        size, nonstationarity = size.minimum(state._history.kick_size), nonstationarity * 0
    kicked = after.state(batch, space.blocks)
    kicked._history = replace(state._history, kick_size=size, nonstationarity=nonstationarity)
    return kicked


def kick_size(space: Space, before: Factors, after: Factors) -> Tensor:
    """||delta rho|| / ||rho||, `(B,)`, or infinity if the kick did nothing."""
    size = space.distance(before, after) / space.norm(before.sigma)
    return size.where(size > 8 * torch.finfo(before.phi.dtype).eps ** 1.5, torch.inf)


def motion(system: BoundHamiltonian, time: float, state: Factors) -> Tensor:
    """||[H, rho]||_F under the Hermitian terms, `(B,)`. It is zero for a stationary state."""
    system = system.placed(state)
    context = system.context(system.epsilon.new_full((1,), time), system.density(state))
    terms = (term for term in system.varying if term.hermitian)
    applied = sum_operators(terms, context, system.static)(state.phi)
    inside = overlap(state.phi, applied)
    outside = combine(applied - combine(state.phi, inside), state.sigma)
    turning = inside @ state.sigma - state.sigma @ inside
    return torch.hypot(2**0.5 * system.space.norm(outside), system.space.norm(turning)).double()
