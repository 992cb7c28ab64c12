"""What is measured in the bands of a tight-binding model: the levels of H(k + A).

Which vectors span a degenerate level is arbitrary, and nothing here depends on it.
"""

from torch import Tensor

from torchpt.analysis import current as motion
from torchpt.analysis.observable import Moment, Observable
from torchpt.solvers.levels import Levels
from torchpt.solvers.small import product

_CURRENT = "bohr hartree / hbar"


def populations(moment: Moment) -> Tensor:
    """Those of all bands, `(B, K, n)`. The members of a degenerate level each have its mean."""
    levels = Levels.of(moment.system.bands(moment.t, moment.density))
    vectors = levels.vectors
    each = (vectors.conj() * product(moment.density.matrix, vectors)).real.sum(-2)
    return levels.means(each)


def intraband_current(moment: Moment) -> Tensor:
    """That of the part of rho within the levels: their populations times their velocities."""
    return _current_of(moment, within=True)


def interband_current(moment: Moment) -> Tensor:
    """That of the coherences between the levels."""
    return _current_of(moment, within=False)


def _current_of(moment: Moment, within: bool) -> Tensor:
    system, rho = moment.system, moment.density.matrix
    if system.bloch is None:
        raise ValueError(
            "The currents within and between bands need a tight-binding or Wannier model, and "
            f"this Hamiltonian is {system.space.basis.description}. Record 'current'."
        )
    levels = Levels.of(hamiltonian := system.bands(moment.t, moment.density))
    part = levels.backward(levels.forward(rho) * (levels.tied == within))
    return motion.of_bands(system, moment.t, part, hamiltonian)


def vector_potential(moment: Moment) -> Tensor:
    """A(t), with the steps of the kicks so far."""
    potential, axes = moment.system.vector_potential, moment.system.space.axes("A field")
    return potential(moment.t) if potential else moment.t.new_zeros(1, axes)


OBSERVABLES = {
    "intraband_current": Observable(intraband_current, _CURRENT, ("axis",)),
    "interband_current": Observable(interband_current, _CURRENT, ("axis",)),
    "vector_potential": Observable(vector_potential, "hbar / (e bohr)", ("axis",)),
}
