"""Turns the user's list of observables into one function of the state."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchpt.analysis.observables import Moment, lookup
from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.basis.sparse import Sparse
from torchpt.core import inputs
from torchpt.core.batch import Batched, take
from torchpt.core.member_function import MemberFunction
from torchpt.core.state import Factors
from torchpt.core.user_function import UserFunction
from torchpt.hamiltonian import matrices
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.bound import BoundHamiltonian

Observables: TypeAlias = Iterable[str | Mapping[str, Any]] | Mapping[str, Any]


@dataclass(frozen=True)
class Expectation(Batched):
    """Tr(A rho) for a user's matrix A. It is real if A is `hermitian` in all members."""

    operator: Operator
    hermitian: bool

    @classmethod
    def of(cls, label: str, value: Any, binding: Binding) -> "Expectation":
        value, size = inputs.plain_matrix(value), binding.space.size
        if not matrices.is_sparse(value):
            matrix, batch = inputs.as_square(label, value, size), binding.batch or ()
            _check_batch(label, matrix.shape[:-2], batch)
            hermitian = _is_hermitian(value, matrix.flatten(-2), (matrix - matrix.mH).flatten(-2))
            return cls(binding.matrix(label, value, hermitian), hermitian)
        sparse = matrices.read_sparse(label, value, size, hermitian=False)
        adjoint = sparse.adjoint()
        defect = Sparse.sum([sparse, replace(adjoint, values=-adjoint.values)])
        hermitian = not sparse.values.numel() or _is_hermitian(value, sparse.values, defect.values)
        # A term of H is made dense on a grid, for the phases of A. An observable has none.
        if binding.space.basis.pointwise and matrices.pays_as_sparse(sparse.values.numel(), size):
            return cls(binding._sparse(sparse, hermitian), hermitian)
        return cls(binding.matrix(label, value, hermitian), hermitian)

    def __call__(self, density: Density) -> Tensor:
        return density.mean(self.operator) if self.hermitian else density.trace(self.operator)


def _check_batch(label: str, own: Sequence[int], batch: Sequence[int]) -> None:
    pairs = zip_longest(reversed(own), reversed(batch), fillvalue=1)
    if 0 < len(batch) < len(own) or any(length not in (1, members) for length, members in pairs):
        raise ValueError(
            f"{label} has batch axes that the run's batch {batch} does not: {tuple(own)}. Give "
            "one matrix, or one for each member. Several observables each need their own name."
        )


def _is_hermitian(value: Any, entries: Tensor, defect: Tensor) -> bool:
    """Whether each matrix's `defect` is rounding beside its own `entries`, however small."""
    largest, worst = (x.detach().abs().amax(-1) for x in (entries, defect))
    return bool((worst <= inputs.hermitian_slack(value, entries) * largest).all())


@dataclass(frozen=True)
class Observer(Batched):
    """Each probe is the name of a built-in observable, a matrix, or the user's function.

    `initial` starts the run. `levels` is the user's state, if the method has changed its factors.
    """

    probes: dict[str, str | Expectation | MemberFunction]
    initial: Factors
    levels: Factors | None

    @staticmethod
    def named(observables: Observables) -> dict[str, Any]:
        """The user's `observables` by name."""
        named: dict[str, Any] = {}
        # A quantum object can be indexed, so it would pass for a list of its rows.
        lone = isinstance(observables, str | Mapping) or inputs.is_quantum_object(observables)
        for entry in [observables] if lone else observables:
            if not isinstance(entry, str | Mapping):
                raise ValueError(
                    f"An observable, a {type(entry).__name__}, has no name. Give {{name: it}}."
                )
            named |= {entry: entry} if isinstance(entry, str) else dict(entry)
        return named

    @classmethod
    def of(
        cls,
        named: Mapping[str, Any],
        binding: Binding,
        space: Space,
        initial: Factors,
        given: Factors,
    ) -> "Observer":
        """For states on `space`. The user's functions see the whole mesh, which `binding` has."""
        example = space.unfold(initial) if any(map(inputs.is_function, named.values())) else initial
        probes = {key: _probe(key, item, binding, example) for key, item in named.items()}
        return cls(probes, initial, None if given is initial else given)

    @property
    def functions(self) -> list[str]:
        """The names of the user's functions, which are called for all members at once."""
        return [name for name, probe in self.probes.items() if isinstance(probe, MemberFunction)]

    @property
    def built_in(self) -> list[str]:
        """The names of the others, which are measured at many times at once."""
        return [name for name in self.probes if name not in self.functions]

    def __call__(self, system: BoundHamiltonian, t: Tensor, state: Factors) -> dict[str, Tensor]:
        """Every observable as `(B, ...)`."""
        density, initial = system.density(state), self.levels or self.initial
        moment = Moment(system.placed(state), t, density, initial, state)
        values, space, whole = {}, system.space, moment.density
        if self.functions or (
            space.reduction and not all(isinstance(x, str) for x in self.probes.values())
        ):
            state = space.unfold(state)
            whole = Density(space.whole, state.phi, state.sigma) if space.reduction else whole
        for name, probe in self.probes.items():
            if isinstance(probe, str):
                values[name] = lookup(probe).measure(moment)
            elif isinstance(probe, Expectation):
                values[name] = probe(whole)
            else:
                values[name] = probe(t, *state.named().values())
        return {name: x.expand(len(state.phi), *x.shape[1:]) for name, x in values.items()}


def _probe(
    name: str, item: Any, binding: Binding, initial: Factors
) -> str | Expectation | MemberFunction:
    label = f"The observable {name!r}"
    if isinstance(item, str):
        lookup(item)
        return item
    if inputs.is_function(item):
        return _function(label, item, binding, initial)
    return Expectation.of(label, item, binding)


def _function(
    label: str, function: Callable[..., Any], binding: Binding, initial: Factors
) -> MemberFunction:
    """Wrap `function(state)` or `function(t, state)`, which always sees the whole batch."""
    batch, blocks, names = binding.batch or (), binding.space.blocks, list(initial.named())
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except ValueError as error:  # as for a compiled function, or QuTiP's QobjEvo
        raise ValueError(
            f"{label} is a {type(function).__name__}, whose arguments cannot be read. Give a "
            "fixed matrix, or a Python function f(state) or f(t, state)."
        ) from error
    timed = sum(p.default is p.empty for p in signature.parameters.values()) >= 2

    def call(t: Tensor, *parts: Tensor) -> Any:
        state = Factors(**dict(zip(names, parts, strict=True))).state(batch, blocks)
        return function(t.max(), state) if timed else function(state)

    time = torch.full((1,), binding.times[0], dtype=torch.float64, device=binding.device)
    examples = (time, *(x.detach() for x in initial.named().values()))
    user = UserFunction.probe(label, call, examples)
    with torch.no_grad():
        shape = tuple(user(*examples).shape)
    if shape[: len(batch)] != batch:
        raise ValueError(f"{label} has shape {shape}. It must start with the batch shape {batch}.")
    members = torch.arange(math.prod(batch), device=binding.device)
    return MemberFunction(user, len(shape) - len(batch), batch, members, take(examples, slice(1)))
