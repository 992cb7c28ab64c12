"""A state just after an impulse."""

from torchpt.core.inputs import Values
from torchpt.core.layout import BatchLayout
from torchpt.core.state import Factors, State
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.vector_potential import BoundKick


def kick(hamiltonian: Hamiltonian, state: State, strength: Values) -> State:
    """Multiply the orbitals by exp(i strength . x).

    `strength` is a number in 1D and one value per axis otherwise, and may carry batch axes.
    For a solid, whose orbitals reach the periodic boundary, add the term `Kick` to H instead.
    """
    space, survey = hamiltonian._space, BatchLayout()
    if not space.basis.pointwise:
        raise ValueError(
            "exp(i strength . x) is not periodic in a crystal. Use H + Kick(strength)."
        )
    survey.vector("strength", strength, axes := space.axes("A kick"))
    batch = hamiltonian._batch_with(state, **survey.shapes)
    vector = BatchLayout(batch, device=state.phi.device).vector("strength", strength, axes)
    impulse = BoundKick(0.0, space.position(vector, state.phi.dtype), None)
    factors = Factors.of(state, batch, space.blocks)
    kicked = Factors(impulse(factors.phi), factors.sigma).state(batch, space.blocks)
    kicked._history = state._history
    return kicked
