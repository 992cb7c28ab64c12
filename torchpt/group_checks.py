"""What `torchpt doctor` checks under torchrun: each kind of run on a group, against one process."""

import collections
import importlib.util
import math
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

import torchpt._public as tp
from torchpt.core import inputs
from torchpt.core.processes import Group, Processes

_TOLERANCE = 1e-5  # of the runs, which must agree to a tenth of it
_LARGE = 1 << 18  # numbers in a sum, like the density of a cell with some tens of atoms
_REPEATS = 20

Check = Callable[["Group | None", torch.device], list[Tensor]]
"""Gives the results of a run, which must not depend on the group."""


def _results(
    hamiltonian: tp.Hamiltonian, state: tp.State, end: float, *observables: str
) -> list[Tensor]:
    """The `observables`, and rho at the end."""
    result = tp.propagate(
        hamiltonian, state, [0, end / 2, end], method=tp.Auto(_TOLERANCE), observables=observables
    )
    return [*result.observables.values(), result.final.gather().density_matrix()]


def _model(mean_field: bool, group: "Group | None", device: torch.device) -> list[Tensor]:
    """A square lattice of two orbitals under light, with relaxation or a Hubbard term."""
    bond, site = torch.tensor([[-0.1, 0.05], [0.05, 0.1]]), torch.tensor([[-0.3, 0], [0, 0.3]])
    translations = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]
    model = tp.Hamiltonian.from_tight_binding(
        [[5, 0], [0, 5]],
        translations,
        torch.stack([site, *[bond] * 4]),
        kpoints=(23, 19),
        centres=[[0, 0], [2, 1]],
        group=group,
    )
    model = model + tp.Hubbard(0.1) if mean_field else model
    state = tp.thermal_state(model, 2, 20.0, device=device)
    model += tp.Field(tp.pulses.Sin2(0.1, 0.3, 20.0), (1, 0), given="A")
    model = model if mean_field else model + tp.Relaxation(200.0, 30.0, state=state)
    return _results(model, state, 20.0, "current", "energy")


def _crystal(group: "Group | None", device: torch.device) -> list[Tensor]:
    """Warm aluminium under light, at a cut-off that is too low for the material."""
    from ase.build import bulk

    with warnings.catch_warnings(action="ignore", category=tp.InputWarning):
        metal = tp.Hamiltonian.from_atoms(bulk("Al"), 3.0, kpoints=3, group=group)
    state = tp.thermal_state(metal, metal.electrons, 60.0, device=device)
    light = tp.Field(tp.pulses.Sin2(0.1, math.pi / 2, 4.0), (1, 0, 0), "velocity", given="A")
    return _results(metal + light, state, 4.0, "current", "energy")


def _checks() -> dict[str, Check]:
    found: dict[str, Check] = {
        "model, relaxation": partial(_model, False),
        "model, mean field": partial(_model, True),
    }
    return found | ({"plane waves": _crystal} if importlib.util.find_spec("ase") else {})


def description(processes: Processes, device: torch.device) -> list[tuple[str, str]]:
    """Rows for the table of the machine: who takes part, and how fast they exchange."""
    with processes.together():
        hosts = collections.Counter(processes.each(platform.node()))
        seconds = []
        for count in (1, _LARGE):
            values = torch.ones(count, dtype=torch.float64, device=device)
            processes.sum(values)  # which sets up the connections
            began = time.perf_counter()
            for _ in range(_REPEATS):
                processes.sum(values)[0].item()
            seconds.append((time.perf_counter() - began) / _REPEATS)
    backend = processes.backends.get(device.type, "gloo")
    return [
        ("group", f"{processes.size} process(es) on {len(hosts)} machine(s), by {backend}"),
        (
            "all-reduce",
            f"{1e3 * seconds[0]:.2g} ms for one number, {1e3 * seconds[1]:.2g} ms for 2 MB",
        ),
    ]


def examine(processes: Processes, device: torch.device) -> Iterator[tuple[str, str, bool]]:
    """Each check's name, its row of the table, and whether it has passed on every process.

    Each process compares the group's results with its own, so a faulty device is found too.
    """
    for name, check in _checks().items():
        try:
            with processes.together():
                alone, found = check(None, device), check(processes.group, device)
                apart = [
                    (x - y).abs().max() / y.abs().max() for x, y in zip(found, alone, strict=True)
                ]
                worst, rank = processes.gather(torch.stack(apart).max().to(inputs.CPU)).max(0)
        except ConnectionError:
            raise
        except Exception as fault:  # whatever it is, it is what the user came to find
            yield name, f"  {type(fault).__name__}: {fault}", False
        else:
            sound = bool(worst <= _TOLERANCE / 10)
            yield name, f"{worst:12.0e}" + f" on process {int(rank)}" * (not sound), sound
