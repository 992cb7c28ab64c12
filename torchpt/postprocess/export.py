"""`torchpt export`: a run's density and its change as cube files, and its nuclei as XYZ."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
import xarray

from torchpt.core.state import State
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.output import xyz
from torchpt.output.cube import Cube
from torchpt.postprocess import selection
from torchpt.runfile.nuclei import NucleiSpec
from torchpt.runfile.problem import BatchProblem
from torchpt.runfile.reader import RunFile
from torchpt.sweeps import chunk, division
from torchpt.sweeps.folder import MARK, Folder, check_replaceable
from torchpt.sweeps.report import open_result

_MOST_FILES = 2000  # a cube takes megabytes, and a sweep times all its saves could fill a disk


def export(out: Path, at: list[str], time: list[str], spacing: str | None) -> list[Path]:
    """Write the trajectories of the members that `at` leaves, and their cubes at each `time`."""
    folder, written = selection.run_folder(out), []
    step = 0.25 if spacing is None else selection.quantity("--spacing", spacing, "length")
    with open_result(folder.result) as whole, folder.writing():
        file, numbers = selection.run_file(folder), selection.member_numbers(whole)
        chosen = numbers.where(whole["status"] == 0).isel(selection.nearest(whole, at)).values
        members, saves = chosen[np.isfinite(chosen)].astype(int), _saves(whole["time"].values, time)
        if not len(members):
            raise ValueError(f"No member of {out} that was asked for has reached the end.")
        moving = any(isinstance(term, NucleiSpec) for term in file.document.terms)
        if moving and not (time or "density" in whole or "phi" in whole):
            saves = []
        if (count := len(members) * (2 * len(saves) + moving)) > _MOST_FILES:
            raise ValueError(
                f"That is {count:,} files, and the limit is "
                f"{_MOST_FILES:,}. Pick members with --at, or fewer times."
            )
        for member in members.tolist():
            place = dict(zip(numbers.dims, np.unravel_index(member, numbers.shape), strict=True))
            data = whole.isel(place)
            if moving:
                name = "trajectory" + f"-member{member}" * (numbers.size > 1) + ".xyz"
                written.append(_trajectory(folder.trajectories / name, file, data, member))
            if not saves:
                continue
            start, *cubes = _cubes(folder, file, data, member, saves, step)
            for save, cube in zip(saves, cubes, strict=True):
                if moving:
                    cube = cube.moved(data["positions"].values[save, : len(cube.atoms)])
                label = f"member{member}-" * (numbers.size > 1) + f"{save:05d}.cube"
                about = f"{file.sweep.describe(member)} at t = {file.times[save]:g} a.u."
                for name, values in (
                    ("density", cube.values),
                    ("change", cube.values - start.values),
                ):
                    check_replaceable(path := folder.cubes / f"{name}-{label}")
                    folder.cubes.mkdir(exist_ok=True)
                    replace(cube, values=values).write(path, f"{MARK}: {name} of {about}")
                    written.append(path)
    return written


def _trajectory(path: Path, file: RunFile, data: xarray.Dataset, member: int) -> Path:
    check_replaceable(path)
    scope = file.scope(np.array([member]))
    scope.system = file.document.system.build(scope)
    nuclei = next(x for x in file.document.terms if isinstance(x, NucleiSpec)).build(scope)
    masses = xyz.masses_of(scope.system + nuclei, (1,))[0]
    data = data.isel(atom=slice(len(masses)))  # without the padding up to the largest in the sweep
    series = {name: data[name].values for name in xyz.SERIES if name in data}
    path.parent.mkdir(exist_ok=True)
    title = f"{MARK}: {file.sweep.describe(member)}"
    xyz.write(path, scope.system, masses, data["time"].values, series, title)
    return path


def _saves(times: np.ndarray, wanted: list[str]) -> list[int]:
    """The indices of the save times nearest to those `wanted`, or of the last."""
    if "all" in wanted:
        return list(range(len(times)))
    moments = [selection.quantity("--time", text, "time") for text in wanted] or [times[-1]]
    slack = 0.01 * np.ptp(times)
    for moment in (x for x in moments if not times[0] - slack <= x <= times[-1] + slack):
        raise ValueError(
            f"--time is {moment:g} a.u., and the run lasts from {times[0]:g} to {times[-1]:g}."
        )
    return sorted({int(np.abs(times - moment).argmin()) for moment in moments})


def _cubes(
    folder: Folder, file: RunFile, data: xarray.Dataset, member: int, saves: list[int], step: float
) -> Iterator[Cube]:
    """The density of one member at the start, and then at each of `saves`."""
    hamiltonian = file.document.system.build(file.scope(np.array([member])))
    frame = Cube.around(hamiltonian, step)
    started = cache(partial(_problem, folder, file, member))
    if "phi" in data and file.document.is_reduced:  # in the basis that its chunk shares
        hamiltonian = started().hamiltonian
    molecule = hamiltonian._space.basis.atomic_orbitals is not None
    for save in (0, *saves):
        if "density" in data and not molecule:
            values = data["density"][save].values[tuple(map(slice, frame.values.shape))]
            yield replace(frame, values=values)
        elif "phi" in data and ("time" in data["phi"].dims or save == data.sizes["time"] - 1):
            state = _state(data.isel(time=save), hamiltonian)
            yield frame.filled(hamiltonian, state)
        elif "phi" in data and save == 0:
            problem = started()
            yield frame.filled(hamiltonian, problem.state[problem.members.tolist().index(member)])
        else:
            raise ValueError(
                f"The run kept no density at t = {file.times[save]:g}. Run it with "
                + 'output.observables = ["density"], or ' * (not molecule)
                + 'output.states = "final" for the last time or "all" for any.'
            )


def _state(data: xarray.Dataset, hamiltonian: Hamiltonian) -> State:
    """The stored state, without the padding up to the largest in the sweep."""
    own = {"kpoint": slice(hamiltonian._space.cells), "point": slice(hamiltonian.size)}
    data = data[["phi", "sigma"]].isel(own, missing_dims="ignore").fillna(0)
    phi, sigma = (torch.tensor(data[name].values, dtype=torch.float64) for name in ("phi", "sigma"))
    return State(torch.view_as_complex(phi), torch.view_as_complex(sigma), check=False)


def _problem(folder: Folder, file: RunFile, member: int) -> BatchProblem:
    """That with which a member started, as its chunk holds it, or else solved for again."""
    manifest = folder.read()[0]
    chunks = division.chunks(file.sweep.groups(), manifest.sizes)
    index = next(i for i, x in enumerate(chunks) if member in x)
    if (record := folder.load(index, manifest)) is not None:
        return chunk.stored_problem(file, record, "cpu")
    members = chunks[index] if file.document.is_reduced else np.array([member])
    return BatchProblem.of(file, members, "cpu", None)
