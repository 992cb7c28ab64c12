"""Trajectories of the nuclei as extended XYZ files, in ASE's units: angstrom, eV and dalton."""

import math
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from scipy import constants

from torchpt.atoms.extra import require
from torchpt.atoms.structure import ASE_VELOCITY, DALTON
from torchpt.core import inputs
from torchpt.core.constants import BOHR
from torchpt.hamiltonian.ehrenfest import moving_nuclei
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.output import storage
from torchpt.propagation.result import Result

__all__ = ["write_xyz"]

SERIES = ("positions", "velocities", "forces", "energy", "work")
"""The observables that are written, where there are any."""
_EV = constants.value("Hartree energy in eV")
_FS = constants.value("atomic unit of time") / constants.femto


def write_xyz(
    path: str | os.PathLike[str],
    hamiltonian: Hamiltonian,
    result: Result,
    member: int | tuple[int, ...] = (),
) -> None:
    """Write the nuclei of one `member` of `result`, at each save time, as extended XYZ.

    The run must have recorded "positions", or kept its states. Any "velocities", "forces",
    "energy" and "work" are written too.
    """
    batch, index = tuple(result.status.shape), member if isinstance(member, tuple) else (member,)
    if len(index) != len(batch) or not all(-n <= i < n for i, n in zip(index, batch, strict=True)):
        raise ValueError(
            f"member is {member!r}, and the result is a batch of shape {batch}. Give one index for "
            "each of its axes."
        )
    kept = {name: getattr(result.states, name, None) for name in SERIES[:2]}
    found = kept | {name: result.observables[name] for name in SERIES if name in result.observables}
    if found["positions"] is None:
        raise ValueError("The result has no positions. Record the observable 'positions'.")
    series = {name: x[index].numpy(force=True) for name, x in found.items() if x is not None}
    masses = masses_of(hamiltonian, batch)[index]
    write(Path(path), hamiltonian, masses, result.times.numpy(), series, "Trajectory")


@torch.no_grad()
def masses_of(hamiltonian: Hamiltonian, batch: tuple[int, ...]) -> np.ndarray:
    """In daltons, `(*batch, atoms)`. An infinite one is replaced by that of its atom."""
    if hamiltonian._ions is None:
        raise ValueError("A trajectory needs the atoms of a Hamiltonian made by from_atoms.")
    own = hamiltonian._ions.structure.masses.expand(*batch, -1)
    if (
        nuclei := moving_nuclei(hamiltonian._bind(batch, torch.complex128, inputs.CPU))
    ) is not None:
        inverse = nuclei.inverse_masses.expand(math.prod(batch), -1).reshape(own.shape)
        own = inverse.reciprocal().where(inverse > 0, own)
    return own.numpy() / DALTON


def write(
    path: Path,
    hamiltonian: Hamiltonian,
    masses: np.ndarray,
    times: np.ndarray,
    series: Mapping[str, np.ndarray],
    title: str,
) -> None:
    """`series` are `(time, ...)` in atomic units. Times after a failure are left out."""
    assert hamiltonian._ions is not None
    structure, frames = hamiltonian._ions.structure, []
    cell, pbc = structure.cell.vectors * BOHR, not structure.isolated
    for save in np.flatnonzero(np.isfinite(series["positions"]).all((1, 2))):
        now = {name: values[save] for name, values in series.items()}
        atoms = require("ase").Atoms(structure.symbols, now["positions"] * BOHR, cell=cell, pbc=pbc)
        atoms.set_masses(masses)
        atoms.info |= {"title": title, "time_fs": times[save] * _FS}
        atoms.info |= {name: float(now[name]) * _EV for name in ("energy", "work") if name in now}
        if "velocities" in now:
            atoms.set_velocities(now["velocities"] / ASE_VELOCITY)
        if "forces" in now:
            atoms.set_array("forces", now["forces"] * _EV / BOHR)
        frames.append(atoms)
    with storage.replacing(path) as partial, partial.open("w", encoding="utf-8") as file:
        require("ase.io").write(file, frames, format="extxyz")
