"""Moves a crystal's run to its irreducible k-points. `Space.unfold` is the way back."""

from dataclasses import replace

import torch

from torchpt.core.batch import tensors
from torchpt.hamiltonian import symmetry
from torchpt.hamiltonian.ehrenfest import at_state
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.methods.problem import InitialProblem
from torchpt.propagation.observer import Observer


def reduced(
    hamiltonian: Hamiltonian, problem: InitialProblem, observer: Observer, tolerance: float | None
) -> tuple[InitialProblem, Observer]:
    """The problem and its observer on fewer k-points, or as they are if that would change them.

    A gradient may ask about a change that has less symmetry, so it keeps the whole mesh.
    """
    system, state, ions = problem.system, problem.state, hamiltonian._ions
    graph = torch.is_grad_enabled() and any(x.requires_grad for x in tensors((system, observer)))
    if ions is None or not hamiltonian._reducible or graph:
        return problem, observer
    # What the state lacks of the symmetry is lost, and may be a weak signal that is wanted.
    least = 1e-7 if state.phi.dtype == torch.complex128 else 1e-5
    slack = least if tolerance is None else min(tolerance, max(least, tolerance / 100))
    if (reduction := symmetry.for_run(ions, system, state, slack)) is None:
        return problem, observer
    space = system.space.reduced(reduction)
    part = replace(problem.bind(hamiltonian._on(space)), kicks=system.kicks).since(problem.span[0])
    part, state = at_state(part, state), space.fold(state)
    return replace(problem, system=part, state=state), replace(observer, initial=state)
