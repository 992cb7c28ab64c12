"""The variables of `result.nc`, whose names a parameter or an operator may not reuse."""

from torchpt.analysis.invariants import STRUCTURE, TRACES

IONIC_FACTS = {
    "ion_charges": ("e", "atom"),
    "ionic_sum_rule": ("1",),
    "initial_ionic_current": ("bohr hartree / hbar", "axis"),
}  # Those of the `FACTS` that only a run with moving nuclei has.
FACTS = {
    "chemical_potential": ("hartree", "spin"),
    "kick_strength": ("1/bohr", "axis"),
    "kick_time": ("hbar/hartree",),
    "kick_sum_rule": ("1",),
    "initial_current": ("bohr hartree / hbar", "axis"),
    "cell_vectors": ("bohr", "lattice_vector", "axis"),
    "free_carriers": ("1",),
    "carrier_frequency": ("hartree",),
    **IONIC_FACTS,
}  # What a run file stores of each member beside its result: the unit, and then the axes.
RESERVED = (
    *("time", "axis", "spin", "kpoint", "orbital", "partner", "point", "part", "term", "level"),
    *("steps", "rejected", "iterations", "evaluations", "residual", "status", "failure"),
    *("error_estimate", "phi", "sigma", "grid_x", "grid_y", "grid_z", "frequency"),
    *("absorption", "harmonics", "lattice_vector", "atom", "mo", *STRUCTURE, *TRACES, *FACTS),
)
TOTALS = ("total_dipole", "total_current", "total_acceleration")
"""Observables whose names are taken only where they are recorded."""
