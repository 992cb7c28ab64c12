"""Electron densities as Gaussian cube files, which VESTA, VMD, Avogadro and ASE read."""

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from torchpt.atoms.extra import require
from torchpt.basis.density import Density
from torchpt.core import inputs
from torchpt.core.state import Factors, State
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.output import storage

_MARGIN = 5.0  # bohr around a molecule, beyond which a neutral one has about 1e-3 electrons
_MOST_POINTS = 1 << 27


def write_cube(
    path: str | os.PathLike[str],
    hamiltonian: Hamiltonian,
    state: State,
    *,
    minus: State | None = None,
    spacing: float = 0.25,
) -> None:
    """Write the electron density of one member, in electrons per cubic bohr, as a cube file.

    Args:
        hamiltonian: Of a molecule, a crystal or a 3D grid. It gives the atoms and the points.
        minus: A state whose density is subtracted, such as the initial one.
        spacing: Of the points around a molecule, in bohr. Other systems have their own grid.
    """
    frame = Cube.around(hamiltonian, spacing).filled(hamiltonian, state)
    values = frame.values - (0 if minus is None else frame.filled(hamiltonian, minus).values)
    title = "Electron density" if minus is None else "Change of the electron density"
    replace(frame, values=values).write(Path(path), title)


@dataclass(frozen=True)
class Cube:
    """`values` at `origin` plus whole multiples of the rows of `steps`, all in bohr.

    `atoms` has a row for each: its atomic number, its charge without any core, and its position.
    """

    origin: np.ndarray
    steps: np.ndarray
    values: np.ndarray
    atoms: np.ndarray

    @classmethod
    def around(cls, hamiltonian: Hamiltonian, spacing: float) -> "Cube":
        """An empty cube with the atoms of `hamiltonian`, on its grid or in a box around them."""
        basis, ions, grid = hamiltonian._space.basis, hamiltonian._ions, hamiltonian.grid
        spacing = inputs.positive_number("spacing", spacing)
        if basis.atomic_orbitals:
            atoms = basis.atomic_orbitals.atoms()
            low, high = atoms[:, 2:].min(0) - _MARGIN, atoms[:, 2:].max(0) + _MARGIN
            counts = np.ceil((high - low) / spacing) + 1
            if counts.prod() > _MOST_POINTS:
                raise ValueError(f"A spacing of {spacing:g} bohr gives too many points. Raise it.")
            origin = (low + high - spacing * (counts - 1)) / 2
            return cls(origin, spacing * np.eye(3), np.zeros(counts.astype(int)), atoms)
        if ions is not None:
            positions = inputs.as_real("positions", ions.given).detach().cpu().numpy()
            if positions.size > 3 * len(ions.charges):
                raise ValueError("H is a batch of geometries. Build one for the member to write.")
            numbers = [require("ase.data").atomic_numbers[x] for x in ions.structure.symbols]
            atoms = np.column_stack([numbers, ions.charges, positions.reshape(-1, 3)])
            steps = ions.structure.cell.vectors / np.array(basis.point_shape)[:, None]
            return cls(np.zeros(3), steps, np.zeros(basis.point_shape), atoms)
        if grid is None or grid.ndim != 3:
            raise ValueError("A cube file needs a molecule, a crystal or a grid with three axes.")
        origin = np.array([axis[0].item() for axis in grid.axes])
        return cls(origin, np.diag(grid.spacing), np.zeros(grid.shape), np.zeros((0, 5)))

    @torch.no_grad()
    def filled(self, hamiltonian: Hamiltonian, state: State) -> "Cube":
        """This cube with the density of `state`, and its nuclei if they have moved."""
        hamiltonian._batch_with(state)
        space, batch = hamiltonian._space, state.phi.shape[: -2 - len(hamiltonian.blocks)]
        if math.prod(batch) != 1:
            raise ValueError(
                f"The state is a batch of shape {tuple(batch)}. Pick one, as in state[0]."
            )
        factors = Factors.of(state.to("cpu", torch.complex128), tuple(batch), space.blocks)
        density = Density(space, factors.phi, factors.sigma)
        if orbitals := space.basis.atomic_orbitals:
            points = self.origin + np.indices(self.values.shape).reshape(3, -1).T @ self.steps
            values = orbitals.density_at(points, space.per_cell(density.matrix.real)[0])
        else:
            values = density.total[0].numpy() / space.basis.point_volume
        cube = replace(self, values=values.reshape(self.values.shape))
        return cube if state.positions is None else cube.moved(state.positions.numpy(force=True))

    def moved(self, positions: np.ndarray) -> "Cube":
        """This cube with its atoms at `positions`."""
        return replace(self, atoms=np.column_stack([self.atoms[:, :2], positions.reshape(-1, 3)]))

    def write(self, path: Path, title: str) -> None:
        counts = (len(self.atoms), *self.values.shape)
        rows = [[n, *x] for n, x in zip(counts, (self.origin, *self.steps), strict=True)]
        lines = [f"{title}, per cubic bohr", "OUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z"]
        for count, *numbers in (*rows, *self.atoms):
            lines.append(f"{int(count):5d}" + "".join(f" {x:11.6f}" for x in numbers))
        # Each line along the last axis starts a row, and a row has up to six values.
        length = self.values.shape[2]
        form = "".join(" %12.5E" + "\n" * (i % 6 == 5 or i == length - 1) for i in range(length))
        values = np.where(abs(self.values) < 1e-99, 0, self.values).reshape(-1, length)
        with storage.replacing(path) as partial, partial.open("w", encoding="utf-8") as file:
            file.write("\n".join([*lines, ""]))
            file.writelines(form % tuple(line) for line in values)
