"""The `[state]` of a run file: a thermal state, or one that is written out."""

import math
from contextlib import AbstractContextManager
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import StrictBool, model_validator
from torch import Tensor

from torchpt.core import inputs, probes
from torchpt.core.state import State
from torchpt.equilibrium import aim
from torchpt.equilibrium.kick import kick
from torchpt.equilibrium.thermal import thermal_state
from torchpt.runfile import terms, units
from torchpt.runfile.arrays import Array, array
from torchpt.runfile.system_spec import SystemSpec
from torchpt.runfile.systems import Molecule
from torchpt.runfile.toml_table import PerAxis, Spec, build
from torchpt.runfile.values import (
    Energy,
    FixedNumber,
    Number,
    Scope,
    Value,
    Wavenumber,
    Whole,
    value_of,
)

_WRITTEN = ({"phi", "sigma"}, {"ket"}, {"density_matrix"})  # the keys of each way to write one out
_SAMPLES = 256  # of a field, beside the save times, to find its peak


class StateSpec(Spec):
    electrons: Number | None = None
    beta: Annotated[Value, value_of("inverse energy")] | None = None
    temperature: Energy | None = None
    rank: Whole | None = None
    self_consistent: StrictBool | None = None
    magnetization: Number | None = None
    tolerance: FixedNumber | None = None
    guess: Annotated[Array, array("number", 1, 2, 3, 4)] | None = None
    statistics: Literal["fermi", "boltzmann"] | None = None
    ket: Annotated[Array, array("number", 1, 2, 3)] | None = None
    density_matrix: Annotated[Array, array("number", 2, 3, 4, sparse=True)] | None = None
    phi: Annotated[Array, array("number", 2, 3, 4)] | None = None
    sigma: Annotated[Array, array("number", 2, 3, 4)] | None = None
    kick: PerAxis[Wavenumber] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_fields_set - {"kick"}
        for keys in (keys for keys in _WRITTEN if keys & given and keys != given):
            if len(keys) > 1:
                raise ValueError("Give both phi and sigma, and with them nothing but a kick.")
            raise ValueError(f"{min(keys)} is the whole state. Give nothing with it but a kick.")
        if {"beta", "temperature"} <= given:
            raise ValueError("Give either beta or temperature.")
        return self

    @property
    def is_written(self) -> bool:
        return any(keys <= self.model_fields_set for keys in _WRITTEN)

    @property
    def counts_electrons(self) -> bool:
        """Whether it says how many there are. A Gibbs state has one."""
        return self.electrons is not None or self.statistics == "boltzmann" or self.is_written

    def inverse_temperature(self, scope: Scope) -> Any:
        if self.temperature is not None:
            return 1 / scope.tensor(self.temperature)
        return math.inf if self.beta is None else scope.tensor(self.beta)

    def is_thermal(self, system: SystemSpec) -> bool:
        """Whether `thermal_state` makes it, and neither the file nor PySCF."""
        keys = self.model_fields_set - {"kick"}
        return not self.is_written and (bool(keys) or not isinstance(system, Molecule))

    def start(self, scope: Scope, system: SystemSpec, **options: Any) -> State:
        """The state before any kick. `options` go to `thermal_state`."""
        if self.phi is not None and self.sigma is not None:
            return State(
                _in_blocks("phi", self.phi, scope, 2), _in_blocks("sigma", self.sigma, scope, 2)
            )
        if self.ket is not None:
            return State.from_ket(_columns(self.ket, scope))
        if self.density_matrix is not None:
            rho = _in_blocks("density_matrix", self.density_matrix, scope, 2)
            return State.from_density_matrix(rho)
        if not self.is_thermal(system):
            return system.state(scope)
        if self.guess is not None:
            _check_guess(self.guess, scope)
        options = self.arguments(scope, "beta", "temperature", "kick") | options
        own, given = system.filling(scope), getattr(self.electrons, "source", None)
        if given is None or (
            scope.revision > 1 and given == units.Quantity(own.get("electrons", 0))
        ):
            options = own | options
        beta = self.inverse_temperature(scope)
        return thermal_state(scope.unperturbed, beta=beta, time=scope.start, **options)

    def kicked(self, scope: Scope, state: State) -> State:
        return kick(scope.system, state, build(self.kick, scope)) if self.kick else state


def serving(
    scope: Scope, specs: list[Spec], method: Any, times: Tensor
) -> AbstractContextManager[None]:
    """The context in which a state is converged as far as a run with these terms needs."""
    between = probes.irregular_times(float(times[0]), float(times[-1]), _SAMPLES, inputs.CPU)
    sizes = [times.new_tensor([math.inf])]
    for spec in specs if scope.system._ions is not None else ():  # others converge fully anyway
        if isinstance(spec, terms.Kick):
            parts = torch.broadcast_tensors(*build(spec.strength, scope))
            sizes.append(torch.stack(parts, -1).norm(dim=-1).flatten())
        elif isinstance(spec, terms.ElectricField):
            field = spec.strength(scope, torch.cat([times[:, None], between]))
            sizes.append(torch.atleast_2d(field).abs().amax(0))
    known = torch.cat(sizes)
    return aim.for_run(method.tolerance or math.inf, float(known[known > 0].min()))


def _in_blocks(name: str, given: Array, scope: Scope, axes: int) -> Any:
    """Its array, if that has the system's blocks before its own `axes`.

    Otherwise the members' axis could be taken for a block.
    """
    if given.rank(scope) != (wanted := axes + len(scope.system.blocks)):
        what = "vector" if axes == 1 else "matrix"
        raise ValueError(f"{name} needs {wanted} axes: any blocks, then the {what}.")
    return given.build(scope)


def _columns(ket: Array, scope: Scope) -> Tensor:
    """The ket as phi. A text file holds it as one column or one row."""
    values = ket.build(scope)
    if ket.rank(scope) == 2 and not scope.system.blocks and 1 in values.shape[-2:]:
        return values.flatten(-2)[..., None]
    return _in_blocks("ket", ket, scope, 1)[..., None]


def _check_guess(guess: Array, scope: Scope) -> None:
    """Refuse axes that would be taken for those of a batch."""
    space = scope.system._space
    if guess.rank(scope) - (space.spins - 1) not in (1, len(space.basis.point_shape)):
        rows = ", in one row for each spin" * (space.spins == 2)
        raise ValueError(
            f"guess has {guess.rank(scope)} axes. Give the electrons on each site{rows}."
        )
