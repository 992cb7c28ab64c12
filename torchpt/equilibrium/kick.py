"""A state just after an impulse."""

from torchpt.core.inputs import Values
from torchpt.core.state import Factors, State
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.terms.kick import BoundKick


def kick(hamiltonian: Hamiltonian, state: State, strength: Values) -> State:
    """Multiply the orbitals by exp(i strength . x).

    `strength` is a number in 1D and one value per axis otherwise, and may carry batch axes.
    For a solid, whose orbitals reach the periodic boundary, add the term `Kick` to H instead.
    """
    survey = Binding(hamiltonian._space)
    survey.vector("strength", strength)
    batch = hamiltonian._batch_with(state, **survey.shapes)
    binding = Binding(hamiltonian._space, batch, state.phi.dtype, state.phi.device)
    impulse = BoundKick(0.0, binding.position(binding.vector("strength", strength)), None)
    factors = Factors.of(state, batch, hamiltonian.blocks)
    return Factors(impulse(factors.phi), factors.sigma).state(batch, hamiltonian.blocks)
