"""The atomic units in the units of the files of other programs (CODATA 2018)."""

HARTREE = 27.211386245988  # in eV
BOHR = 0.529177210903  # in angstrom
