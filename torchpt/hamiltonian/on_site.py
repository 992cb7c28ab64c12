"""The structure of an interaction between the electrons on one site."""

from abc import abstractmethod

from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.hamiltonian.term import BoundTerm, Context


class OnSite(BoundTerm):
    """The potential f(t) `of_spins`(n), where f is its one envelope, or 1 if it has none.

    Explicit steps tabulate f and spare the calls around `operator`, and `thermal_state` looks for
    states whose electrons alternate from site to site.
    """

    nonlinear = True
    local = True

    @abstractmethod
    def of_spins(self, electrons: Tensor) -> Tensor:
        """The map from `Density.by_spin` to the potential, both `(B, spins, points)`."""

    def potential(self, context: Context) -> Tensor:
        """V on the points, `(B, spins, points)`."""
        potential = self.of_spins(context.density.by_spin)
        for envelope in self.envelopes:
            potential = potential * envelope(context.t).to(potential.dtype)[:, None, None]
        return potential

    def operator(self, context: Context) -> Operator:
        return context.density.space.potential(self.potential(context))
