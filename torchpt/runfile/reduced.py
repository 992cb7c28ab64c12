"""The reduced basis that a run file asks for: its reach, and its coarse ground state."""

import contextlib
import math
from collections.abc import Iterable

import numpy as np
import torch

from torchpt.core import inputs, notes
from torchpt.core.processes import ALONE
from torchpt.equilibrium import aim
from torchpt.equilibrium.reduced.reduce import Subspace, checked_crystal
from torchpt.hamiltonian import reach
from torchpt.hamiltonian.crystal import mesh_shift
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.runfile import terms
from torchpt.runfile.crystal import Crystal
from torchpt.runfile.reader import RunFile
from torchpt.runfile.system_spec import one_or_all
from torchpt.runfile.text import naming
from torchpt.runfile.toml_table import Spec, build, walk
from torchpt.runfile.values import Scope, Value

_REPRODUCIBLE = 1e-8  # The coarse state suits a run of this tolerance, so a resume finds its basis.
_LIGHT = terms.ElectricField, terms.Kick

Numbered = Iterable[tuple[int, Spec]]


def system_of(file: RunFile, members: np.ndarray, device: str) -> Hamiltonian:
    """The Hamiltonian of `members` without the `[[terms]]`, in any reduced basis."""
    spec, scope = file.document.system, file.scope(members)
    with naming("system"):
        scope.system = system = spec.build(scope)._over(file.processes)
    if isinstance(spec, Crystal) and spec.reduced is not None:
        system = _subspace(file, spec, scope, members, device).holding(system)
    system = system._over(ALONE if file.tried else file.processes)
    return spec.for_trial(system, scope) if isinstance(spec, Crystal) else system


def _subspace(
    file: RunFile, spec: Crystal, scope: Scope, members: np.ndarray, device: str
) -> Subspace:
    """The last one is kept, since chunks that differ only in their light have the same."""
    assert spec.reduced is not None
    document = file.document
    later = *_LIGHT, terms.RelaxationSpec
    others = [(i, x) for i, x in enumerate(document.terms, 1) if not isinstance(x, later)]
    scope.unperturbed = _with_terms(others, scope)
    with naming("system.reduced"):
        checked_crystal(scope.unperturbed)
    length = build(spec.reduced.reach, scope)
    length = _reach(file, members) if length is None else length
    used = walk([spec, document.state, [x for _, x in others]])
    names = sorted({name for _, x in used if isinstance(x, Value) for name in x.parameters})
    key = length, *(tuple(scope.values[name].flatten().tolist()) for name in names)
    if key not in file.subspaces:
        # The solve on the fine mesh gives the warnings that matter.
        with naming("state"), notes.collecting(), aim.for_run(_REPRODUCIBLE, math.inf):
            state = document.state.start(scope, spec, device=device, tolerance=None)
        with naming("system.reduced"):
            mesh = spec.mesh(scope), mesh_shift(one_or_all(spec.kshift, scope))
            size = build(spec.reduced.size, scope)
            found = Subspace.of(scope.unperturbed, state, *mesh, length, size, file.processes)
        file.subspaces.clear()
        file.subspaces[key] = found
    return file.subspaces[key]


def _with_terms(numbered: Numbered, scope: Scope) -> Hamiltonian:
    hamiltonian = scope.system
    for index, spec in numbered:
        with naming(f"terms[{index}]"):
            hamiltonian += spec.build(scope)
    return hamiltonian


def _reach(file: RunFile, members: np.ndarray) -> float:
    """The largest A of all that could share a chunk with `members`, so that no division shows.

    It covers the pulses to their ends, for a run that stops before those and is continued.
    """
    span = tuple(file.document.time.times(file.scope(members[:1]), [])[[0, -1]].tolist())
    light = [(i, x) for i, x in enumerate(file.document.terms, 1) if isinstance(x, _LIGHT)]
    with notes.collecting():  # which the members give when they are built
        crystal = file.document.system.build(file.scope(members[:1]))._sample()

        def largest(some: np.ndarray) -> float:
            scope = file.scope(some)
            scope.system = crystal
            lit = _with_terms(light, scope)
            system = lit._bind(lit.batch_shape, torch.complex128, inputs.CPU, span)
            whole = span[0], reach.settled(system, span)
            return reach.rounded_up(reach.largest_potential(system, whole).max().item())

        with contextlib.suppress(ValueError):  # of another member, which will be refused alone
            return largest(next(x for x in file.sweep.groups() if members[0] in x))
        return largest(members)
