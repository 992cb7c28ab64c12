"""Matrices and potentials that are given as one function of time.

Each binds to two terms: its value at the start of the run, and its change since then. The first is
static, so methods find in it their frames, preconditioners and first steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.basis.sparse import Sparse
from torchpt.core import inputs, probes
from torchpt.core.layout import BatchLayout
from torchpt.core.user_function import UserFunction
from torchpt.fields.arrays import ArrayFunction, bind_array, for_tensors
from torchpt.fields.envelope import Envelope, refuse_moving_jumps
from torchpt.fields.variation import Check, Variation, weighted_sum, weights
from torchpt.hamiltonian import matrices, spins
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.sparse_function import SparseFunction, WeightedEntries
from torchpt.hamiltonian.term import BoundTerm, Constant, Context

_TRIED = 16  # times at which a function is checked before the run, beside those of the binding


def bind_matrix(
    binding: Binding, name: str, function: Callable[..., Any], spin: int | None, add_adjoint: bool
) -> list[BoundTerm]:
    """The terms of the Hermitian matrix `function(t)`, or of any such plus its adjoint."""
    size, value = binding.space.size, first_value(name, function, binding)
    if matrices.is_sparse(value):
        sparse = matrices.read_sparse(name, value, size, hermitian=False)
        if binding.keeps_sparse(sparse):
            return _bind_sparse(binding, name, function, spin, add_adjoint, inputs.is_single(value))

    def dense(t: Any) -> Any:
        matrix = _array(name, function(t))
        return matrix + matrix.conj().swapaxes(-1, -2) if add_adjoint else matrix

    inputs.as_square(name, _array(name, value), size)
    bound = bind_array(binding, name, dense, lambda shape: 2)
    check = hermitian_check(bound, binding)
    variation, first = variation_of(binding, bound, check, hermitian=True), bound.first()
    first = (first + first.mH) / 2
    static = binding.matrix(name, first.reshape(*bound.shape, size, size))
    change = _MatrixChange(variation, spin, bound, first, check)
    return [Constant(spins.only(binding.space, spin, static), "matrix"), change]


def _bind_sparse(
    binding: Binding,
    name: str,
    function: Callable[..., Any],
    spin: int | None,
    add_adjoint: bool,
    single: bool,
) -> list[BoundTerm]:
    user, _ = for_tensors(name, partial(_matrix, name, function), (), binding)
    bound = SparseFunction(user, binding.space.size, add_adjoint, _slack(user, single))
    bound = replace(bound, unit=_unit(user, binding, bound.norms))
    first = bound(torch.tensor(binding.times[:1], dtype=torch.float64, device=binding.device))
    with torch.no_grad():
        eps = torch.finfo(torch.float32 if single else torch.float64).eps
        noise = eps * torch.linalg.vector_norm(first.values, dim=1)
    weighted = WeightedEntries(bound, replace(first, values=first.values.detach()))
    change = _SparseChange(_tried(binding, name, Variation(weighted, noise)), spin, bound, first)
    static = binding.matrix(name, first)
    return [Constant(spins.only(binding.space, spin, static), "matrix"), change]


def bind_potential(
    binding: Binding, name: str, function: Callable[..., Any], spin: int | None
) -> list[BoundTerm]:
    """The terms of the potential `function(*coordinates, t)`."""
    basis = binding.space.basis

    def on_points(*arguments: Any) -> Any:
        values = _array(name, function(*arguments))
        return values if values.ndim else values + 0 * arguments[0]

    def event_dims(shape: tuple[int, ...]) -> int:
        return binding.point_axes(name, shape)

    bound = bind_array(binding, name, on_points, event_dims, basis.coordinates)
    check = partial(refuse_complex, name)
    variation, first = variation_of(binding, bound, check, hermitian=False), bound.first().real
    static = binding.potential(name, first.reshape(*bound.shape, -1))
    change = _PotentialChange(variation, spin, bound, first)
    return [Constant(spins.only(binding.space, spin, static), "potential"), change]


def first_value(name: str, function: Callable[..., Any], binding: BatchLayout) -> Any:
    """The matrix `function(t)` at the start, dense or sparse."""
    time = torch.tensor(binding.times[0], dtype=torch.float64, device=binding.device)
    with torch.no_grad():
        user, _ = for_tensors(name, partial(_matrix, name, function), (), binding)
        return user.as_given(time)


def variation_of(
    binding: Binding, function: ArrayFunction, check: Check, hermitian: bool
) -> Variation:
    """That of `function`, which it has checked at a few times."""
    return _tried(binding, function.function.name, Variation.of(function, check, hermitian))


def _tried(binding: Binding, name: str, variation: Variation) -> Variation:
    start, stop = binding.times[0], binding.times[-1]
    times = probes.irregular_times(start, stop, _TRIED * (start < stop), binding.device)
    with torch.no_grad():
        variation(torch.cat([times.new_tensor(binding.times)[:, None], times]))
    refuse_moving_jumps(name, variation.scanned, binding)
    return variation


def _matrix(name: str, function: Callable[..., Any], t: Any) -> Any:
    value = inputs.plain_matrix(function(t))
    return value if matrices.is_sparse(value) else _array(name, value)


def _array(name: str, value: Any) -> Any:
    """`value` as a dense tensor if it holds any, and otherwise as a NumPy array."""
    if isinstance(value, Tensor):
        return value.to_dense() if matrices.is_sparse(value) else value
    if hasattr(value, "full") or hasattr(value, "toarray"):
        return value.full() if hasattr(value, "full") else value.toarray()
    if isinstance(value, dict):
        raise ValueError(f"{name} returns a dict. Give a dict of functions, one for each spin.")
    if not _holds_tensor(value):
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.empty(0, object)
        if array.dtype.kind in "fc":
            return array
        return inputs.as_tensor(f"The value of {name[0].lower()}{name[1:]}", value).numpy()
    return inputs.as_tensor(name, value)


def _holds_tensor(value: Any) -> bool:
    nested = isinstance(value, list | tuple)
    return any(map(_holds_tensor, value)) if nested else isinstance(value, Tensor)


def _slack(function: UserFunction, single: bool) -> float:
    """As for a matrix that is given. Finite differences of a parameter change one entry."""
    return 1e-5 if function.captured else 1e-6 if single else 1e-9


@torch.no_grad()
def _unit(function: UserFunction, binding: Binding, norms: Callable[[Tensor], Tensor]) -> float:
    """The largest of its `norms` at some times of the run, if that is below 1.

    A defect is judged beside no less, since at one time a matrix may be nothing but rounding.
    """
    start, stop = binding.times[0], binding.times[-1]
    if start == stop or function.captured:
        return 1
    found = norms(probes.irregular_times(start, stop, _TRIED, binding.device))
    return min(found.nan_to_num(0).max().item() or 1, 1)


def hermitian_check(function: ArrayFunction, binding: Binding) -> Check:
    """That of its matrices. One product clears most: a weighted sum of m - m^H, which is zero."""
    name, slack = function.function.name, _slack(function.function, function.single)
    norms = partial(function, reduce=lambda values, _: values.abs().flatten(2).amax(2))
    unit = _unit(function.function, binding, norms)
    size, device = function.event[-1], function.members.device
    table = weights(torch.arange(size**2, device=device)).view(size, size, 2)
    real, imag = (x.triu() for x in table.unbind(-1))
    table = torch.stack([real - real.T, imag + imag.T], -1).flatten(0, 1)

    def check(values: Tensor, times: Tensor) -> None:
        values = values.detach()
        if not (weighted_sum(values.flatten(-2), table).abs() > slack * unit).any():
            return
        worst, largest = (x.abs().flatten(2).amax(2) for x in (values - values.mH, values))
        for row, entry in (worst > slack * largest.clamp(min=unit)).nonzero()[:1].tolist():
            time = times.expand_as(worst)[row, entry].item()
            raise matrices.not_hermitian(name, time, worst[row, entry].item())

    return check


def refuse_complex(name: str, values: Tensor, times: Tensor) -> None:
    """The `Check` of a potential."""
    if values.is_complex():
        wrong = (values.imag.abs() > 0).flatten(2).any(2)
        for time in times.expand_as(wrong)[wrong][:1].tolist():
            raise ValueError(
                f"{name} is complex at t={time:g}, which would make H non-Hermitian. "
                "Give real values."
            )


@dataclass(frozen=True)
class _Change(BoundTerm):
    """The change since the start, on one `spin` or on all blocks."""

    variation: Variation
    spin: int | None

    @property
    def envelopes(self) -> tuple[Envelope, ...]:
        return (self.variation,)


@dataclass(frozen=True)
class _MatrixChange(_Change):
    function: ArrayFunction
    first: Tensor  # (1, entries, Ng, Ng)
    check: Check
    name = "matrix"

    def _change(self, values: Tensor, times: Tensor) -> Tensor:
        self.check(values, times)
        if self.function.single or self.function.function.captured:  # the check allows these more
            values = (values + values.mH) / 2
        return values - self.first

    def operator(self, context: Context) -> Operator:
        change = _cast(self.function(context.t, self._change), context)
        return spins.only(context.density.space, self.spin, Operator(matrix=change[:, None]))


@dataclass(frozen=True)
class _SparseChange(_Change):
    function: SparseFunction
    first: Sparse
    name = "matrix"

    def operator(self, context: Context) -> Operator:
        change = self.function(context.t, self.first)
        operator = Operator(actions=(replace(change, values=_cast(change.values, context)),))
        return spins.only(context.density.space, self.spin, operator)


@dataclass(frozen=True)
class _PotentialChange(_Change):
    function: ArrayFunction
    first: Tensor  # (1, entries, *points)
    name = "potential"
    local = True

    def _change(self, values: Tensor, times: Tensor) -> Tensor:
        refuse_complex(self.function.function.name, values, times)
        return (values.real - self.first).flatten(2)

    def operator(self, context: Context) -> Operator:
        change, space = (
            _cast(self.function(context.t, self._change), context),
            context.density.space,
        )
        return spins.only(space, self.spin, space.potential(change[:, None]))


def _cast(values: Tensor, context: Context) -> Tensor:
    dtype = context.density.phi.dtype
    return values.to(dtype if values.is_complex() else dtype.to_real())
