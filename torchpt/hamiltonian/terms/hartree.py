"""The classical interaction of the electron density with itself."""

from dataclasses import dataclass

from torch import Tensor

from torchpt.basis.convolution import Convolution
from torchpt.basis.interaction import AnyKernel, Interaction
from torchpt.basis.operator import Operator
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Context, Term


@dataclass(frozen=True, eq=False)
class Hartree(Term):
    """The potential given by the integral of K(|x - y|) n(y) over y.

    Args:
        kernel: One of `kernels`, or a function that takes distances `(n,)` to `(*batch, n)`.
        images: Which periodic images interact: "nearest", "none" or "all". The default is "all"
            for `kernels.Coulomb`, with a neutralising background, and otherwise "nearest".
            Open axes never have images.
    """

    kernel: AnyKernel
    images: str | None = None

    def _bind(self, binding: Binding) -> BoundTerm:
        interaction = Interaction.of(binding, binding.space, "Hartree", self.kernel, self.images)
        return _Hartree(Convolution.of(interaction, binding.dtype.to_real()))


@dataclass(frozen=True)
class _Hartree(BoundTerm):
    convolution: Convolution
    name = "hartree"
    nonlinear = True
    local = True
    long_range = True

    def operator(self, context: Context) -> Operator:
        return context.density.space.potential(self.convolution(context.density.total)[:, None])

    def energy(self, context: Context) -> Tensor:
        charge = context.density.total
        return (charge * self.convolution(charge)).sum(1) / 2
