"""Which core potentials go with a Gaussian basis set, and whether a molecule lacks them."""

import re
import warnings
from typing import Any

import numpy as np

# Families of basis sets whose core potentials PySCF keeps under another name.
_FAMILIES = {
    r"(?:aug)?ccp(?:wc)?v.zpp": "cc-pvdz-pp",
    r"(ccecp(?:he|reg|28|36)?).*": r"\1",
    r"bfd.*": "bfd",
    r"(?:ma)?def2.*": "def2-svp",
    r"qavgvszps": "ecpqvszp",
}
# The share of the 1s energy -Z^2 / 2 that a basis must reach to describe the core. All-electron
# sets in PySCF's library reach 0.68 or more up to gold, and most valence sets less than 0.4.
_LEAST_CORE = 0.45


def defines(name: str, element: str) -> bool:
    """Whether PySCF's library has a core potential of this name for `element`."""
    from pyscf import gto

    load = gto.basis.load_pseudo if is_gth(name) else gto.basis.load_ecp
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return bool(load(name, element))
        except (RuntimeError, KeyError, TypeError, OSError):  # the ways of "there is none"
            return False


def is_gth(name: str) -> bool:
    return "gth" in name.lower()


def default_ecp(basis: str, element: str) -> str | None:
    """The name of the core potential that `basis` was made for, if it has one for `element`."""
    name = re.sub("[-_ ]", "", basis.lower()).removeprefix("unc")
    for family, ecp in _FAMILIES.items():
        if match := re.fullmatch(family, name):
            name = match.expand(ecp)
            break
    return name if not is_gth(name) and defines(name, element) else None


def lacking(mol: Any) -> list[str]:
    """The elements of a PySCF molecule that have all their electrons, in a valence-only basis."""
    from pyscf import gto
    from scipy.linalg import pinvh

    found = []
    for index in {mol.atom_symbol(i): i for i in range(mol.natm)}.values():
        label, element = mol.atom_symbol(index), mol.atom_pure_symbol(index)
        charge = mol.atom_charge(index)
        if charge < 3 or mol.atom_nelec_core(index) or label not in mol._basis:
            continue
        name = mol.basis.get(label) if isinstance(mol.basis, dict) else mol.basis
        by_name = isinstance(name, str) and (is_gth(name) or default_ecp(name, element))
        shells = {element: [shell for shell in mol._basis[label] if shell[0] == 0]}
        if not by_name and shells[element]:
            atom = gto.M(atom=[(element, (0, 0, 0))], basis=shells, spin=None, verbose=0)
            core = atom.intor("int1e_kin") + atom.intor("int1e_nuc")
            inverse = pinvh(atom.intor("int1e_ovlp"), rtol=1e-10)
            lowest = np.linalg.eigvals(inverse @ core).real.min()
            if lowest < -_LEAST_CORE * charge**2 / 2:
                continue
        found.append(element)
    return found
