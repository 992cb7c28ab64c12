"""The variables of `result.nc`, whose names a parameter or an operator may not reuse."""

from torchpt.analysis.invariants import STRUCTURE, TRACES
from torchpt.propagation.recording.labelled import MOMENTA

IONIC_FACTS = {
    "ion_charges": ("e", "atom"),
    "ionic_sum_rule": ("1",),
    "initial_ionic_current": ("bohr hartree / hbar", "axis"),
}  # Those of the `FACTS` that only a run with moving nuclei has.
FACTS = {
    "cell_measure": ("bohr^3",),  # or less, for a sheet or a chain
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
    *("absorption", "harmonics", "lattice_vector", "atom", "mo", *STRUCTURE, *TRACES),
    *(name for name in FACTS if name != "cell_measure"),
)
OF_MODELS = ("cell_measure", "conductivity", *MOMENTA, *(f"grid_{name}" for name in MOMENTA))
"""The names that are taken only for a tight-binding or Wannier model."""
IF_RECORDED = (
    *("total_dipole", "total_current", "total_acceleration"),
    *("intraband_current", "interband_current", "vector_potential"),
)
"""Observables whose names are taken only where they are recorded."""
