"""Molecules, from PySCF's mean-field objects. PySCF is imported only when one is converted."""

from torchpt.molecules.bridge import from_pyscf

__all__ = ["from_pyscf"]
