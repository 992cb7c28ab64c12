"""The local density approximation: Slater exchange and Perdew-Wang correlation."""

from dataclasses import dataclass

from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core.inputs import Values
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Context, Term
from torchpt.hamiltonian.xc import pw92
from torchpt.hamiltonian.xc.functional import FLOOR, cube_root, slater_potential


@dataclass(frozen=True, eq=False)
class LDA(Term):
    """Local exchange and correlation on a 3D grid, each scaled by its fraction.

    With spin="none" all electrons have the same spin, so the gas is fully polarized.
    """

    exchange: Values = 1.0
    correlation: Values = 1.0

    def _bind(self, binding: Binding) -> BoundTerm:
        grid = binding.space.grid("LDA")
        if grid.ndim != 3:
            raise ValueError(
                f"LDA is the functional of the 3D electron gas, and this grid is {grid.ndim}D. "
                "Use Exchange(kernel), or give your own functional as LocalField(potential)."
            )
        exchange = binding.scalar("exchange", self.exchange)[:, None, None]
        correlation = binding.scalar("correlation", self.correlation)[:, None, None]
        return _LDA(exchange, correlation, grid.volume_element)


@dataclass(frozen=True)
class _LDA(BoundTerm):
    exchange: Tensor
    correlation: Tensor
    volume: float
    name = "xc"
    nonlinear = True
    local = True

    def operator(self, context: Context) -> Operator:
        exchange, _, correlation = self._pieces(context.density)
        potential = self.exchange * exchange + self.correlation * correlation
        space, dtype = context.density.space, context.density.by_spin.dtype
        return space.potential(potential.to(dtype))

    def energy(self, context: Context) -> Tensor:
        exchange, correlation, _ = self._pieces(context.density)
        each = 0.75 * self.exchange * exchange + self.correlation * correlation
        return (context.density.by_spin * each).sum((1, 2)).to(context.density.by_spin.dtype)

    def _pieces(self, density: Density) -> tuple[Tensor, Tensor, Tensor]:
        """The exchange potential, and the correlation's energy per electron and its potential."""
        n = (density.by_spin.double() / self.volume).clamp(min=FLOOR)
        root, spin = cube_root(n), density.space.spin
        exchange = slater_potential(root, spin != "restricted")
        if spin == "none":
            return exchange, *pw92.fit(root, pw92.PW92.polarized)
        return exchange, *pw92.correlation(n, root)
