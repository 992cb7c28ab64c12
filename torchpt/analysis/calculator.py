"""An ASE calculator for the ground state, so that ASE's optimisers can relax a structure."""

import functools
import inspect
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch

from torchpt.atoms.extra import require
from torchpt.atoms.structure import neutral, total_charge
from torchpt.core import inputs
from torchpt.core.constants import BOHR, HARTREE
from torchpt.core.inputs import Device
from torchpt.core.state import Factors
from torchpt.equilibrium.thermal import thermal_state
from torchpt.hamiltonian.crystal import warn_of_jump
from torchpt.hamiltonian.ehrenfest import forces
from torchpt.hamiltonian.hamiltonian import Hamiltonian

_OF_STATE = ("beta", "rank", "magnetization", "tolerance", "device")


def ase_calculator(
    cutoff: float,
    *,
    beta: float = math.inf,
    rank: int | None = None,
    magnetization: float | None = None,
    tolerance: float = 1e-7,
    device: Device | None = None,
    **options: Any,
) -> Any:
    """A calculator of the energy, the free energy, the forces and the magnetic moment.

    Its results are in ASE's eV and angstrom, and its arguments in atomic units. The `options` are
    those of `Hamiltonian.from_atoms`, and the others those of `thermal_state`. Unless `spin` is
    given, it is polarized for atoms with initial magnetic moments, or with a `magnetization`. The
    sum of the atoms' initial charges is the charge of the cell.

    The forces derive from the free energy, at the beta that the state really has. The density's
    grid is kept while only the positions or moments change, so that the energy is smooth in them.
    """
    of_state = dict(zip(_OF_STATE, (beta, rank, magnetization, tolerance, device), strict=True))
    _check_names(options)  # ASE would take some for its own, such as `restart`
    return _calculator_class()(cutoff=cutoff, **options, **of_state)


def __getattr__(name: str) -> Any:
    """Let pickle find the calculator's class."""
    if name == "TorchPT":
        return _calculator_class()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


@functools.cache
def _calculator_class() -> Any:
    """Made at first use, because ASE is optional."""
    module = require("ase.calculators.calculator")

    class TorchPT(module.Calculator):  # type: ignore[name-defined]
        __qualname__ = "TorchPT"
        implemented_properties = ("energy", "free_energy", "forces", "magmom")
        discard_results_on_any_change = True
        _grid: tuple[Any, Any] = None, None
        _positions: Any = None

        def set(self, **changes: Any) -> Any:
            if "parameters" in changes:  # ASE's name for a file of them
                changes = module.Parameters.read(changes.pop("parameters")) | changes
            _check_names(changes)
            if "cutoff" in changes:
                changes["cutoff"] = inputs.positive_number("cutoff", changes["cutoff"])
            return super().set(**_plain(changes))

        def check_state(self, atoms: Any, tol: float = 1e-15) -> Any:
            """ASE's own comparison passes over `info`, which may hold the charge."""
            changes = super().check_state(atoms, tol)
            if not changes and total_charge(atoms) != total_charge(self.atoms):
                return ["initial_charges"]
            return changes

        def get_spin_polarized(self) -> bool:
            return _spin(self.atoms, self.parameters) == "polarized"

        def calculate(
            self, atoms: Any = None, properties: Any = (), system_changes: Any = ()
        ) -> None:
            self.results: dict[str, Any] = {}  # or a failure would leave those of other atoms
            super().calculate(atoms, properties, system_changes)
            atoms, given = self.atoms, _plain(self.parameters)
            options = {key: x for key, x in given.items() if key not in _OF_STATE}
            setting = _plain([atoms.cell.array, atoms.numbers, atoms.pbc, options])
            if options.get("fft") is None and setting == self._grid[0]:
                options["fft"] = self._grid[1]
            options |= {"spin": _spin(atoms, given), "positions": atoms.positions / BOHR}
            hamiltonian = Hamiltonian.from_atoms(neutral(atoms), **options)
            if setting == self._grid[0]:
                steps = np.stack([self._positions, options["positions"]])
                warn_of_jump(hamiltonian.terms, hamiltonian._space, steps)
            self._grid, self._positions = (setting, hamiltonian.fft), options["positions"]
            electrons = hamiltonian.electrons - total_charge(atoms)
            self.results = _results(hamiltonian, electrons, {x: given[x] for x in _OF_STATE})

    return TorchPT


def _check_names(names: Iterable[str]) -> None:
    known = {*inspect.signature(Hamiltonian.from_atoms).parameters, *_OF_STATE}
    known -= {"atoms", "positions", "group"}
    for name in sorted(set(names) - known):
        raise ValueError(f"A calculator takes no {name!r}. Choose from {sorted(known)}.")


def _plain(value: Any) -> Any:
    """A copy in the types of JSON, which ASE can compare and write to its files."""
    if isinstance(value, Mapping):
        return {key: _plain(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return (tuple if isinstance(value, tuple) else list)(map(_plain, value))
    if isinstance(value, os.PathLike):
        return os.path.abspath(os.path.expanduser(value))
    if isinstance(value, torch.device):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _spin(atoms: Any, parameters: Mapping[str, Any]) -> Any:
    if parameters.get("spin") is not None:
        return parameters["spin"]
    magnetic = atoms is not None and atoms.get_initial_magnetic_moments().any()
    return "polarized" if magnetic or parameters["magnetization"] is not None else "restricted"


@torch.no_grad()
def _results(hamiltonian: Hamiltonian, electrons: float, options: dict[str, Any]) -> dict[str, Any]:
    if electrons <= 0:
        raise ValueError("The atoms' initial charges leave no valence electrons. Lower their sum.")
    state = thermal_state(hamiltonian, electrons, **options)
    if state.phi.ndim > 2 + len(hamiltonian.blocks):
        raise ValueError("A calculator has no batch. Give one number for each of its arguments.")
    system = hamiltonian._bind((), state.phi.dtype, state.phi.device)
    density = system.density(Factors.of(state, (), hamiltonian.blocks))
    time = state.energies.new_zeros(1)
    energy = float(sum(system.energies(time, density).values()))
    filling = density.sigma.diagonal(dim1=-2, dim2=-1).real
    disorder = torch.special.entr(filling) + torch.special.entr(1 - filling)
    entropy = system.space.per_cell(disorder).sum().item()
    return {
        "energy": HARTREE * energy,
        "free_energy": HARTREE * (energy - entropy / state.beta.item()),
        "forces": HARTREE / BOHR * forces(system, time, density)[0].cpu().numpy(),
        "magmom": (density.by_spin[0, 0] - density.by_spin[0, -1]).sum().item(),
    }
