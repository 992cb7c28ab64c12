"""ASE's constraints, as the directions in which each atom may move."""

from typing import Any

import numpy as np

from torchpt.atoms.extra import require

_ON_SINGLE_ATOMS = ("FixAtoms", "FixCartesian", "FixScaled", "FixedLine", "FixedPlane")


def free_directions(atoms: Any) -> np.ndarray:
    """The orthogonal projector `(atoms, 3, 3)` on the directions that each atom may take.

    Each constraint is shown a unit step along every Cartesian axis. What it takes away from those
    steps spans the directions that it forbids.
    """
    normal = np.zeros((len(atoms), 3, 3))
    for constraint in filter(_is_served, atoms.constraints):
        wanted = atoms.positions + np.eye(3)[:, None]
        allowed = wanted.copy()
        if max(abs(constraint.index + 0.5), default=0) > len(atoms):
            raise ValueError(f"{constraint} names an atom past the last. Count them from 0.")
        for positions in allowed:
            constraint.adjust_positions(atoms, positions)
        removed = (wanted - allowed).transpose(1, 2, 0)
        normal += removed.swapaxes(1, 2) @ removed
    values, vectors = np.linalg.eigh(normal)
    return ((vectors * (values < 1e-10)[:, None]) @ vectors.swapaxes(1, 2)).round(14)


def unserved_constraints(atoms: Any) -> list[str]:
    """The names of the constraints that tie atoms to one another, or add forces."""
    return [type(x).__name__ for x in atoms.constraints if not _is_served(x)]


def as_constraints(free: np.ndarray) -> list[Any]:
    """The inverse of `free_directions`, in Cartesian constraints, which hold in any cell."""
    module, found = require("ase.constraints"), []
    for atom, (values, vectors) in enumerate(zip(*np.linalg.eigh(free), strict=True)):
        match round(values.sum()):
            case 0:
                found.append(module.FixAtoms([atom]))
            case 1:
                found.append(module.FixedLine(atom, vectors[:, 2]))
            case 2:
                found.append(module.FixedPlane(atom, vectors[:, 0]))
    return found


def _is_served(constraint: Any) -> bool:
    module = require("ase.constraints")
    return isinstance(constraint, tuple(getattr(module, name) for name in _ON_SINGLE_ATOMS))
