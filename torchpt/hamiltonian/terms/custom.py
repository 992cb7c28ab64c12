"""The user's own terms: functions, or torch modules, of the density or of rho."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core import inputs
from torchpt.core.member_function import MemberFunction, bind_function
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Context, Coupling, Term
from torchpt.solvers.quadrature import gauss_legendre


@dataclass(frozen=True, eq=False)
class LocalField(Term):
    """A local potential `potential(n)` that depends on the electron density.

    `n` is `(*batch, Ng)`, per unit volume and summed over spin, and the potential has that shape.
    """

    potential: Callable[[Tensor], Tensor]

    def _bind(self, binding: Binding) -> BoundTerm:
        basis, name = binding.space.basis, "The local field"
        volume, points = basis.point_volume, math.prod(basis.point_shape)
        ramp = torch.linspace(1, 2, points, dtype=torch.float64, device=binding.device)
        example = ramp / (ramp.sum() * volume)
        function = bind_function(binding, name, self.potential, [example], 1)
        with torch.no_grad():
            shape = inputs.as_real(name, function.function(example)).shape
        if shape[-1:] != (points,):
            raise ValueError(f"{name} has shape {tuple(shape)}. Return (..., {points}).")
        return _LocalField(function, volume, binding.dtype == torch.complex128)


@dataclass(frozen=True, eq=False)
class MeanField(Term):
    """A Hermitian matrix `matrix(rho)`, both `(*batch, *blocks, Ng, Ng)`.

    A vector potential does not reach it. It is right in the velocity gauge only if it passes on
    the phases of rho, as a function that works entry by entry or reads the diagonal does.
    """

    matrix: Callable[[Tensor], Tensor]

    def _bind(self, binding: Binding) -> BoundTerm:
        space, name = binding.space, "The mean field"
        index = torch.arange(1, space.size + 1, dtype=torch.float64, device=binding.device)
        vector = torch.polar(index.sqrt(), index) / space.size
        example = (torch.outer(vector, vector.conj()) + torch.diag(1 / index)) / 2
        example = example.to(binding.dtype).expand(*space.blocks, -1, -1)
        function = bind_function(binding, name, self.matrix, [example], example.ndim)
        with torch.no_grad():
            inputs.as_hermitian(name, function.function(example), space.size)
        return _MeanField(function)


class _Custom(BoundTerm):
    nonlinear = True

    def energy(self, context: Context) -> Tensor:
        """The integral of Tr(V(c rho) rho) over c from 0 to 1.

        That is the energy of every V that has one. Gauss points in c^(1/3) make it exact for
        powers of rho in thirds, up to the seventh.
        """
        density = context.density
        total = density.phi.real.new_zeros(())
        for node, weight in gauss_legendre(12).pairs():
            scaled = Density(density.space, density.phi, node**3 * density.sigma)
            operator = self.operator(replace(context, density=scaled))
            total = total + 3 * node**2 * weight * density.mean(operator)
        return total


@dataclass(frozen=True)
class _LocalField(_Custom):
    function: MemberFunction
    volume: float
    double: bool
    name = "local_field"
    local = True

    @property
    def of_charge(self) -> Callable[[Tensor], Tensor]:
        direct = self.function.direct if self.volume == 1 and self.double else None
        return direct or self._potential

    def _potential(self, charge: Tensor) -> Tensor:
        return self.function(charge.double() / self.volume if self.volume != 1 else charge.double())

    def operator(self, context: Context) -> Operator:
        charge = context.density.total
        return context.density.space.potential(self._potential(charge).to(charge.dtype)[:, None])


@dataclass(frozen=True)
class _MeanField(_Custom):
    function: MemberFunction
    name = "mean_field"
    coupling = Coupling.EXEMPT

    def operator(self, context: Context) -> Operator:
        rho, space = context.density.matrix, context.density.space
        shape = (*space.blocks, space.size, space.size)
        value = self.function(rho.reshape(-1, *shape)).expand(-1, *shape)
        return Operator(matrix=value.to(rho.dtype).reshape(-1, math.prod(shape[:-2]), *shape[-2:]))
