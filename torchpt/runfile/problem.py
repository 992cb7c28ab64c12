"""Builds the arguments of `propagate` for some members, and sets aside those that cannot start."""

import contextlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.analysis import diagnostics
from torchpt.core import inputs, memory, notes
from torchpt.core.errors import ConvergenceError
from torchpt.core.state import State
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.propagation.callbacks import Callback
from torchpt.propagation.propagate import propagate
from torchpt.propagation.result import Result
from torchpt.runfile import terms
from torchpt.runfile.envelopes import Continuous
from torchpt.runfile.nuclei import NucleiSpec, at_rest, ionic_facts
from torchpt.runfile.reader import RunFile
from torchpt.runfile.reduced import system_of
from torchpt.runfile.state import serving
from torchpt.runfile.text import naming
from torchpt.runfile.toml_table import Spec, build, walk
from torchpt.runfile.values import Scope

Start = Callable[[Scope], State]


@dataclass(frozen=True)
class BatchProblem:
    """A batch with one axis, along `members`.

    `facts` are the values to store beside its result. `unkicked` is the initial state before any
    kick, if a t1 relaxes to it.
    """

    file: RunFile
    members: np.ndarray
    hamiltonian: Hamiltonian
    state: State
    options: dict[str, Any]
    facts: dict[str, Tensor]
    unkicked: State | None

    @classmethod
    def of(
        cls,
        file: RunFile,
        members: np.ndarray,
        device: str,
        start: Start | None,
        unkicked: State | None = None,
    ) -> "BatchProblem":
        """`start`, if given, takes the place of the file's state and its kick.

        A t1 then relaxes to `unkicked`, or to an empty state in a trial, which takes no step.
        """
        document, scope = file.document, file.scope(members)
        scope.system = scope.unperturbed = system_of(file, members, device)
        ordered = _in_order(document.terms)
        late = {i: x for i, x in ordered if isinstance(x, terms.RelaxationSpec) and x.t1}
        for index, spec in (entry for entry in ordered if entry[0] not in late):
            with naming(f"terms[{index}]"):
                same, term = scope.unperturbed is scope.system, spec.build(scope)
                scope.system += term
                if not _is_perturbation(spec, scope):
                    scope.unperturbed = scope.system if same else scope.unperturbed + term
        with naming("method"):
            options = {"method": document.method.build(scope), "device": device}
        with naming("output"):
            options["observables"] = document.output.build(scope)
        options["keep_states"] = document.output.states == "all"
        options["dtype"] = getattr(torch, document.run.dtype)
        facts = _facts(file, scope)
        facts |= ionic_facts(scope.system, len(members), facts.get("kick_strength"))
        with naming("state"):
            if start is not None:
                state = start(scope)
                if late and unkicked is None:
                    state = state.gather()
                    unkicked = State(state.phi, torch.zeros_like(state.sigma), check=False)
            else:
                with serving(scope, document.terms, options["method"], file.times):
                    state = document.state.start(scope, document.system, device=device)
                facts |= _state_facts(state, scope, facts, len(members), options["observables"])
                unkicked = state if late else None
                state = document.state.kicked(scope, state)
            scope.system._batch_with(state)
        for index, relaxation in late.items():
            with naming(f"terms[{index}]"):
                scope.system += relaxation.build(scope, unkicked)
        facts = {
            k: x.expand(len(members), *x.shape[1:]).cpu().contiguous() for k, x in facts.items()
        }
        state = state._expanded(members.shape, scope.system.blocks)
        return cls(file, members, at_rest(scope.system), state, options, facts, unkicked)

    def propagate(self, times: Tensor, callback: Callback) -> Result:
        return propagate(
            self.hamiltonian,
            self.state,
            times,
            callbacks=[callback],
            on_failure="continue",
            parameters=self.file.sweep.labels(self.members),
            **self.options,
        )


def assemble(
    file: RunFile, members: np.ndarray, device: str, start: Start | None = None
) -> tuple[BatchProblem | None, dict[int, str]]:
    """The problem of those members that can start, and why each of the others cannot.

    One bad member makes the engine refuse its whole batch, so they are found by bisection.
    """
    refused: dict[int, str] = {}

    def attempt(some: np.ndarray) -> BatchProblem | None:
        try:
            with file.processes.together():
                return BatchProblem.of(file, some, device, start)
        except (ValueError, ConvergenceError, torch.linalg.LinAlgError) as error:
            if memory.ran_out(error):  # which is the machine's fault, not a member's
                raise
            if len(some) == 1:
                refused[int(some[0])] = str(error)
                return None
        with notes.collecting():  # those that start are built again, and then give their warnings
            for half in np.array_split(some, 2):
                attempt(half)
        return None

    with notes.collecting() as given:
        problem = attempt(members)
    # A warning of a batch that was refused would number its members wrongly.
    notes.repeat(x for x in given if problem is not None or notes.member(x) is None)
    rest = np.setdiff1d(members, list(refused))
    if problem is None and len(rest):
        problem = BatchProblem.of(file, rest, device, start)
    return problem, refused


def _in_order(specs: list[Spec]) -> list[tuple[int, Spec]]:
    """The numbered terms, with those that need a kinetic term put off until it has been added."""
    kinetic = next((i for i, x in enumerate(specs, 1) if type(x) is terms.TERMS["kinetic"]), 0)

    def place(entry: tuple[int, Spec]) -> float:
        index, spec = entry
        velocity = getattr(spec, "gauge", "") == "velocity" or getattr(spec, "given", "") == "A"
        return max(index, kinetic + 0.5) if velocity or isinstance(spec, terms.Kick) else index

    return sorted(enumerate(specs, 1), key=place)


def _is_perturbation(spec: Spec, scope: Scope) -> bool:
    """Whether the initial state is found without this term.

    A field in the velocity gauge stays: its A only moves the field-free state into that gauge.
    """
    in_length_gauge = isinstance(spec, terms.ElectricField) and spec.gauge_in(scope) == "length"
    return isinstance(spec, terms.Kick | NucleiSpec) or (in_length_gauge and scope.revision > 1)


def _state_facts(
    state: State, scope: Scope, facts: dict[str, Tensor], count: int, observables: Collection[str]
) -> dict[str, Tensor]:
    """What spectra need to know of the initial state, and its chemical potential."""
    found, hamiltonian = {}, scope.unperturbed
    if hasattr(state, "mu"):
        per_spin = state.mu.ndim > state.energies.ndim - len(hamiltonian.blocks) - 1  # type: ignore[attr-defined]
        found["chemical_potential"] = state.mu.expand(count, *[2] * per_spin)
    if "cell_vectors" in facts:
        found["free_carriers"] = diagnostics.free_carriers(hamiltonian, state).reshape(-1)
    signals = {name.removeprefix("total_") for name in observables}
    if "kick_strength" in facts and {"dipole", "current"} & signals:
        kick, start = tuple(facts["kick_strength"].T), scope.start
        with contextlib.suppress(ValueError):  # of a Hamiltonian that has no current
            total = diagnostics.kick_sum_rule(hamiltonian, state, kick, time=start)
            total = total + facts.get("ionic_sum_rule", total.new_zeros(1)).to(total.device)
            before = torch.atleast_2d(diagnostics.current_at(hamiltonian, state, start))
            found |= {"initial_current": before, "kick_sum_rule": total}
    return found


def _facts(file: RunFile, scope: Scope) -> dict[str, Tensor]:
    """What spectra need: any cell, the kick if there is only one, and a pulse's frequency."""
    document, facts = file.document, {}
    if (ions := scope.system._ions) is not None:
        facts["cell_vectors"] = torch.tensor(ions.structure.cell.vectors, device=inputs.CPU)[None]
    if (model := scope.system._space.tight_binding) is not None:
        facts["cell_vectors"] = torch.tensor(model.lattice_vectors, device=inputs.CPU)[None]
        facts["cell_measure"] = facts["cell_vectors"].new_tensor([model.volume])
    specs = [item for _, item in walk([document.terms])]
    kicks = [(k.strength, build(k.time, scope) or 0.0) for k in specs if isinstance(k, terms.Kick)]
    kicks += [(document.state.kick, scope.start)] if document.state.kick else []
    if len(kicks) == 1:
        strength = torch.stack(torch.broadcast_tensors(*build(kicks[0][0], scope)), -1)
        facts["kick_strength"] = strength.reshape(-1, strength.shape[-1])
        moment = strength.new_tensor([kicks[0][1]])
        saved = file.times[torch.isclose(file.times, moment, rtol=1e-9, atol=0)]
        facts["kick_time"] = saved[:1] if len(saved) else moment
    for pulse in [item for item in specs if isinstance(item, Continuous)][:1]:
        facts["carrier_frequency"] = scope.tensor(pulse.omega).reshape(-1)
    return facts
