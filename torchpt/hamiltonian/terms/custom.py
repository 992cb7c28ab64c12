"""The user's own terms: functions, or torch modules, of the density or of rho, and of the time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core import inputs
from torchpt.core.member_function import MemberFunction, bind_function
from torchpt.core.signature import takes_time
from torchpt.core.timed_function import bind_timed
from torchpt.fields.arrays import bind_array
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian import changing
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Context, Coupling, Term
from torchpt.solvers.quadrature import gauss_legendre


@dataclass(frozen=True, eq=False)
class LocalField(Term):
    """A local potential `potential(n)` or `potential(t, n)` of the electron density.

    `n` is `(*batch, Ng)`, per unit volume and summed over spin, and the potential has that shape.
    """

    potential: Callable[..., Tensor]

    def _bind(self, binding: Binding) -> BoundTerm:
        basis, name = binding.space.basis, "The local field"
        volume, points = basis.point_volume, math.prod(basis.point_shape)
        ramp = torch.linspace(1, 2, points, dtype=torch.float64, device=binding.device)
        example = ramp / (ramp.sum() * volume)
        function, timed, value = _bind_field(binding, name, self.potential, example, "(t, n)")
        if (shape := inputs.as_real(name, value).shape)[-1:] != (points,):
            raise ValueError(f"{name} has shape {tuple(shape)}. Return (..., {points}).")
        in_time = (_variation(binding, name, self.potential, example),) if timed else ()
        return _LocalField(function, in_time, volume, binding.dtype == torch.complex128)


@dataclass(frozen=True, eq=False)
class MeanField(Term):
    """A Hermitian matrix `matrix(rho)` or `matrix(t, rho)`, like rho `(*batch, *blocks, Ng, Ng)`.

    A vector potential does not reach it. It is right in the velocity gauge only if it passes on
    the phases of rho, as a function that works entry by entry or reads the diagonal does.
    """

    matrix: Callable[..., Tensor]

    def _bind(self, binding: Binding) -> BoundTerm:
        space, name = binding.space.whole, "The mean field"
        index = torch.arange(1, space.size + 1, dtype=torch.float64, device=binding.device)
        vector = torch.polar(index.sqrt(), index) / space.size
        example = (torch.outer(vector, vector.conj()) + torch.diag(1 / index)) / 2
        example = example.to(binding.dtype).expand(*space.blocks, -1, -1)
        function, timed, value = _bind_field(binding, name, self.matrix, example, "(t, rho)")
        inputs.as_hermitian(name, value, space.size)
        if not timed:
            return _MeanField(function, ())
        # The blocks are filled unevenly, or a field of the magnetization would show no change.
        shares = torch.arange(1, space.stored + 1, device=binding.device).view(*space.blocks, 1, 1)
        return _MeanField(function, (_variation(binding, name, self.matrix, example / shares),))


def _bind_field(
    binding: Binding, name: str, given: Callable[..., Any], example: Tensor, form: str
) -> tuple[MemberFunction, bool, Tensor]:
    """The bound function, whether it takes the time, and its value for the `example`."""
    if timed := takes_time(name, given, 1, 0, form):
        function = bind_timed(binding, name, given, example)
    else:
        function = bind_function(binding, name, given, [example], example.ndim)
    with torch.no_grad():
        return function, timed, function.function(*(x[0] for x in function.rest))


def _variation(binding: Binding, name: str, given: Callable[..., Any], example: Tensor) -> Envelope:
    """How `given(t, example)` changes with t, for adaptive steps to resolve."""

    def of_time(x: Tensor, t: Tensor) -> Tensor:
        value = given(t, x.as_subclass(Tensor))  # so it is never tried on a NumPy array
        return value if isinstance(value, Tensor) else inputs.as_tensor(name, value)

    def event_dims(shape: tuple[int, ...]) -> int:
        return min(example.ndim, len(shape))

    function, matrix = bind_array(binding, name, of_time, event_dims, [example]), example.ndim > 1
    real = partial(changing.refuse_complex, name)
    check = changing.hermitian_check(function, binding) if matrix else real
    return changing.variation_of(binding, function, check, hermitian=matrix)


@dataclass(frozen=True)
class _Custom(BoundTerm):
    """`in_time` holds how the `function` changes with t, if it takes the time."""

    function: MemberFunction
    in_time: tuple[Envelope, ...]
    nonlinear = True

    @property
    def envelopes(self) -> tuple[Envelope, ...]:
        return self.in_time

    def _value(self, t: Tensor, x: Tensor) -> Tensor:
        if not self.in_time:
            return self.function(x)
        count = max(len(t), len(x))
        return self.function(t.expand(count), x.expand(count, *x.shape[1:]))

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
    volume: float
    double: bool
    name = "local_field"
    local = True

    @property
    def of_charge(self) -> Callable[[Tensor], Tensor] | None:
        if self.in_time:
            return None
        direct = self.function.direct if self.volume == 1 and self.double else None
        return direct or self._potential

    def _potential(self, charge: Tensor) -> Tensor:
        return self.function(self._density(charge))

    def _density(self, charge: Tensor) -> Tensor:
        return charge.double() / self.volume if self.volume != 1 else charge.double()

    def operator(self, context: Context) -> Operator:
        charge = context.density.total
        potential = self._value(context.t, self._density(charge))
        return context.density.space.potential(potential.to(charge.dtype)[:, None])


@dataclass(frozen=True)
class _MeanField(_Custom):
    name = "mean_field"
    coupling = Coupling.EXEMPT

    def operator(self, context: Context) -> Operator:
        space = context.density.space
        rho = space.join(context.density.matrix.expand(-1, space.stored, -1, -1))
        shape = (*space.blocks, space.size, space.size)
        value = self._value(context.t, rho.reshape(-1, *shape)).expand(-1, *shape)
        value = value.to(rho.dtype).reshape(-1, math.prod(shape[:-2]), *shape[-2:])
        return Operator(matrix=space.keep(value))
