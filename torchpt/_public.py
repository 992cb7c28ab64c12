"""The public names, which users reach as attributes of `torchpt`."""

from torchpt import models
from torchpt.analysis import bounds, diagnostics, measures, spectra
from torchpt.analysis.calculator import ase_calculator
from torchpt.basis import kernels
from torchpt.basis.grid import Grid
from torchpt.core.errors import AccuracyWarning, ConvergenceError, GradientError, InputWarning
from torchpt.core.state import State
from torchpt.equilibrium.bands import band_energies
from torchpt.equilibrium.kick import kick
from torchpt.equilibrium.reduced.reduce import reduce_basis
from torchpt.equilibrium.thermal import thermal_state
from torchpt.fields import pulses
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.terms.absorber import Absorber
from torchpt.hamiltonian.terms.custom import LocalField, MeanField
from torchpt.hamiltonian.terms.exchange import Exchange
from torchpt.hamiltonian.terms.field import Field
from torchpt.hamiltonian.terms.hartree import Hartree
from torchpt.hamiltonian.terms.hubbard import Hubbard
from torchpt.hamiltonian.terms.kick import Kick
from torchpt.hamiltonian.terms.kinetic import Kinetic
from torchpt.hamiltonian.terms.lda import LDA
from torchpt.hamiltonian.terms.lindblad import Lindblad
from torchpt.hamiltonian.terms.matrix import Matrix
from torchpt.hamiltonian.terms.nuclei import Nuclei
from torchpt.hamiltonian.terms.potential import Drive, Potential
from torchpt.hamiltonian.terms.relaxation import Relaxation
from torchpt.methods.auto import Auto
from torchpt.methods.exponential.adams import Adams
from torchpt.methods.exponential.lawson import Exponential
from torchpt.methods.implicit.methods import PTIM, SDIM, GaugeIM, PTGauss, VonNeumann
from torchpt.methods.runge_kutta import RK4
from torchpt.methods.splitting.stepper import Splitting
from torchpt.molecules import from_pyscf
from torchpt.output.checkpoint import Checkpoint
from torchpt.output.cube import write_cube
from torchpt.output.tensorboard import TensorBoard
from torchpt.output.xyz import write_xyz
from torchpt.propagation.callbacks import Callback
from torchpt.propagation.propagate import propagate
from torchpt.propagation.propagator import propagator
from torchpt.propagation.result import Result
from torchpt.solvers.anderson import Anderson
from torchpt.sweeps.api import resume, run

__all__ = [
    "LDA",
    "PTIM",
    "RK4",
    "SDIM",
    "Absorber",
    "AccuracyWarning",
    "Adams",
    "Anderson",
    "Auto",
    "Callback",
    "Checkpoint",
    "ConvergenceError",
    "Drive",
    "Exchange",
    "Exponential",
    "Field",
    "GaugeIM",
    "GradientError",
    "Grid",
    "Hamiltonian",
    "Hartree",
    "Hubbard",
    "InputWarning",
    "Kick",
    "Kinetic",
    "Lindblad",
    "LocalField",
    "Matrix",
    "MeanField",
    "Nuclei",
    "PTGauss",
    "Potential",
    "Relaxation",
    "Result",
    "Splitting",
    "State",
    "TensorBoard",
    "VonNeumann",
    "ase_calculator",
    "band_energies",
    "bounds",
    "diagnostics",
    "from_pyscf",
    "kernels",
    "kick",
    "measures",
    "models",
    "propagate",
    "propagator",
    "pulses",
    "reduce_basis",
    "resume",
    "run",
    "spectra",
    "thermal_state",
    "write_cube",
    "write_xyz",
]
