"""Converges the molecule of a run file with PySCF."""

import functools
import importlib
import math
import warnings
from pathlib import Path
from typing import Any

from torchpt.core.errors import InputWarning
from torchpt.core.state import State
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.xc.definition import Definition, spelled_out
from torchpt.molecules import cores, from_pyscf
from torchpt.molecules.functional_check import check_functional


def functional(xc: str) -> str:
    """PySCF's code for `xc`. It is checked first, since libxc may end the process on a bad one."""
    try:
        importlib.import_module("pyscf")
    except ImportError as error:
        raise ImportError(
            "A molecule needs PySCF. Install torchpt with its extra [pyscf]."
        ) from error
    if xc.strip().lower() == "lda":
        warnings.warn(
            "For a molecule, xc='lda' is Slater exchange with no correlation, as in PySCF. Give "
            "'pw' for the LDA of crystals, or 'slater' if exchange alone is meant.",
            InputWarning,
            stacklevel=2,
        )
    code = spelled_out(xc)
    # PySCF adds the dispersion of a suffix, or refuses it.
    check_functional(code, has_dispersion=Definition.of(code).suffixed)
    return code


@functools.lru_cache(maxsize=1)
def converged(
    atoms: tuple[tuple[Any, ...], ...],
    unit: str,
    basis: str,
    ecp: tuple[tuple[str, str], ...],
    xc: str,
    charge: int,
    unpaired: int,
    unrestricted: bool,
    temperature: float,
    fix_spin: bool,
) -> tuple[Hamiltonian, State]:
    """`ecp` pairs elements, or "" for all, with the name of a core potential or with "none"."""
    from pyscf import dft, gto, scf

    if not 0 <= temperature < math.inf:
        raise ValueError(f"The temperature is {temperature:g}. Give 0 or a positive one.")
    for name in (basis, basis[3:], *dict(ecp).values()):
        if Path(name).is_file():
            raise ValueError(f"PySCF would read the file {name!r} in this folder. Move it away.")
    geometry = [(symbol.capitalize(), position) for symbol, *position in atoms]
    chosen = _core_potentials(sorted({symbol for symbol, _ in geometry}), basis, dict(ecp))
    options: dict[str, Any] = {"unit": unit, "charge": charge, "spin": unpaired, "verbose": 0}
    for element, name in chosen.items():
        if name != "none":
            options.setdefault("pseudo" if cores.is_gth(name) else "ecp", {})[element] = name
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Basis may be available")
            molecule = gto.M(atom=geometry, basis=basis, **options)
        lacking = [element for element in cores.lacking(molecule) if element not in chosen]
        two_spins = unrestricted or unpaired != 0
        if xc.lower() == "hf":
            mf = (scf.uhf.UHF if two_spins else scf.RHF)(molecule)
        else:
            mf = (dft.UKS if two_spins else dft.RKS)(molecule, xc=xc)
        if temperature:
            mf = scf.addons.smearing_(mf, sigma=temperature, method="fermi", fix_spin=fix_spin)
        if not lacking:
            mf.run(conv_tol=1e-11, conv_tol_grad=1e-8, max_cycle=200, chkfile=None)
    except (RuntimeError, KeyError, AssertionError, ValueError) as error:
        raise ValueError(
            f"PySCF refuses the molecule: {' '.join(str(error).split())}. Check the atoms, basis, "
            "xc, charge and unpaired electrons."
        ) from error
    if lacking:
        example = ', such as "gth-pbe"' * cores.is_gth(basis)
        raise ValueError(
            f"The basis {basis} has no core functions for {', '.join(lacking)}, and its core "
            f'potential is not known. Give ecp its name{example}, or "none" for all electrons.'
        )
    if not mf.converged:
        raise ValueError("PySCF did not converge. Check the geometry, or give it a temperature.")
    # It would warn of ecp = "none", which was asked for.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return from_pyscf(mf)


def _core_potentials(elements: list[str], basis: str, given: dict[str, str]) -> dict[str, str]:
    """The core potential, or "none", of each element for which the file or the basis names one."""
    given = {element.capitalize(): name for element, name in given.items()}
    chosen = {
        x: name for x in elements if (name := cores.default_ecp(basis, x)) and "" not in given
    }
    for element, name in given.items():
        if element and element not in elements:
            raise ValueError(f"ecp names {element}, which is not among the atoms. Remove it.")
        wanted = [element] if element else elements
        none = name.lower() == "none"
        found = {x: "none" if none else name for x in wanted if none or cores.defines(name, x)}
        if not found:
            raise ValueError(
                f"PySCF has no ecp {name!r} for {', '.join(wanted)}. Give a name such as "
                '"def2-svp", "lanl2dz", "ccecp" or "gth-pbe", or "none" for all electrons.'
            )
        chosen |= found
    return chosen
