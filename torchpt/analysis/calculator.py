"""An ASE calculator for the ground state, so that ASE's optimisers can relax a structure."""

import functools
import inspect
import math
from typing import Any

import torch

from torchpt.atoms.extra import require
from torchpt.atoms.structure import BOHR
from torchpt.core import inputs
from torchpt.core.inputs import Device
from torchpt.core.state import Factors
from torchpt.equilibrium.thermal import thermal_state
from torchpt.hamiltonian.ehrenfest import forces
from torchpt.hamiltonian.hamiltonian import Hamiltonian

_EV = 27.211386245988  # per hartree (CODATA 2018)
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
    those of `Hamiltonian.from_atoms`, and the others those of `thermal_state`. The forces derive
    from the free energy. The density's grid is kept for as long as the cell is.
    """
    known = set(inspect.signature(Hamiltonian.from_atoms).parameters) - {"atoms", "positions"}
    for name in options.keys() - known:
        raise ValueError(f"A calculator takes no {name!r}. Choose from {sorted(known)}.")
    cutoff = inputs.positive_number("cutoff", cutoff)
    of_state = dict(zip(_OF_STATE, (beta, rank, magnetization, tolerance, device), strict=True))
    return _calculator_class()(cutoff=cutoff, **options, **of_state)


@functools.cache
def _calculator_class() -> Any:
    """Made at first use, because ASE is optional."""
    module = require("ase.calculators.calculator")

    class TorchPT(module.Calculator):  # type: ignore[name-defined]
        implemented_properties = ("energy", "free_energy", "forces", "magmom")
        discard_results_on_any_change = True
        _grid: tuple[Any, Any] = None, None

        def calculate(
            self, atoms: Any = None, properties: Any = (), system_changes: Any = ()
        ) -> None:
            super().calculate(atoms, properties, system_changes)
            options = {key: x for key, x in self.parameters.items() if key not in _OF_STATE}
            setting = self.atoms.cell.array.tolist(), options["cutoff"]
            if options.get("fft") is None and setting == self._grid[0]:
                options["fft"] = self._grid[1]
            hamiltonian = Hamiltonian.from_atoms(self.atoms, **options)
            self._grid = setting, hamiltonian.fft
            self.results = _results(hamiltonian, {key: self.parameters[key] for key in _OF_STATE})

    return TorchPT


@torch.no_grad()
def _results(hamiltonian: Hamiltonian, options: dict[str, Any]) -> dict[str, Any]:
    state = thermal_state(hamiltonian, hamiltonian.electrons, **options)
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
        "energy": _EV * energy,
        "free_energy": _EV * (energy - entropy / state.beta.item()),
        "forces": _EV / BOHR * forces(system, time, density)[0].cpu().numpy(),
        "magmom": (density.by_spin[0, 0] - density.by_spin[0, -1]).sum().item(),
    }
