"""Turns the user's list of observables into one function of the state."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchpt.analysis.observables import Moment, lookup
from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core.batch import Batched, take
from torchpt.core.member_function import MemberFunction
from torchpt.core.state import Factors
from torchpt.core.user_function import UserFunction
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.bound import BoundHamiltonian

Observables: TypeAlias = Iterable[str | Mapping[str, Any]] | Mapping[str, Any]


@dataclass(frozen=True)
class Observer(Batched):
    """Each probe is the name of a built-in observable, an operator, or the user's function.

    `initial` starts the run. `levels` is the user's state, if the method has changed its factors.
    """

    probes: dict[str, str | Operator | MemberFunction]
    initial: Factors
    levels: Factors | None

    @classmethod
    def of(
        cls, observables: Observables, binding: Binding, initial: Factors, given: Factors
    ) -> "Observer":
        named: dict[str, Any] = {}
        for entry in [observables] if isinstance(observables, str | Mapping) else observables:
            if not isinstance(entry, str | Mapping):
                raise ValueError(f"The observable {entry!r} has no name. Give {{name: it}}.")
            named |= {entry: entry} if isinstance(entry, str) else dict(entry)
        probes = {key: _probe(key, item, binding, initial) for key, item in named.items()}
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
        if space.reduction and not all(isinstance(x, str) for x in self.probes.values()):
            state = space.unfold(state)
            whole = Density(space.whole, state.phi, state.sigma)
        for name, probe in self.probes.items():
            if isinstance(probe, str):
                values[name] = lookup(probe).measure(moment)
            elif isinstance(probe, Operator):
                values[name] = whole.mean(probe)
            else:
                values[name] = probe(t, *state.named().values())
        return {name: x.expand(len(state.phi), *x.shape[1:]) for name, x in values.items()}


def _probe(
    name: str, item: Any, binding: Binding, initial: Factors
) -> str | Operator | MemberFunction:
    label = f"The observable {name!r}"
    if isinstance(item, str):
        lookup(item)
        return item
    if callable(item):
        return _function(label, item, binding, initial)
    try:
        return binding.matrix(label, item)
    except RuntimeError as error:
        raise ValueError(
            f"{label} has batch axes that the run's batch {binding.batch} does not."
        ) from error


def _function(
    label: str, function: Callable[..., Any], binding: Binding, initial: Factors
) -> MemberFunction:
    """Wrap `function(state)` or `function(t, state)`, which always sees the whole batch."""
    batch, blocks, names = binding.batch or (), binding.space.blocks, list(initial.named())
    signature = inspect.signature(getattr(function, "forward", function))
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
