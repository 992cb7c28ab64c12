"""Batched real-time dynamics of mixed quantum states in the parallel transport gauge."""

from torchpt import models
from torchpt.equilibrium.kick import kick
from torchpt.equilibrium.thermal import thermal_state
from torchpt.errors import AccuracyWarning, ConvergenceError, GradientError
from torchpt.hamiltonian.grid import Grid
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.terms.custom import LocalField, MeanField
from torchpt.hamiltonian.terms.exchange import Exchange
from torchpt.hamiltonian.terms.kick import Kick
from torchpt.hamiltonian.terms.kinetic import Kinetic
from torchpt.hamiltonian.terms.matrix import Matrix
from torchpt.hamiltonian.terms.potential import Drive, Potential
from torchpt.methods.auto import Auto
from torchpt.methods.explicit import RK4, Exponential
from torchpt.methods.implicit import PTIM, SDIM, GaugeIM, PTGauss, VonNeumann
from torchpt.methods.splitting import Splitting
from torchpt.propagation.callbacks import Callback
from torchpt.propagation.propagate import propagate
from torchpt.propagation.result import Result
from torchpt.solvers.anderson import Anderson
from torchpt.state import State

__all__ = [
    "PTIM",
    "RK4",
    "SDIM",
    "AccuracyWarning",
    "Anderson",
    "Auto",
    "Callback",
    "ConvergenceError",
    "Drive",
    "Exchange",
    "Exponential",
    "GaugeIM",
    "GradientError",
    "Grid",
    "Hamiltonian",
    "Kick",
    "Kinetic",
    "LocalField",
    "Matrix",
    "MeanField",
    "PTGauss",
    "Potential",
    "Result",
    "Splitting",
    "State",
    "VonNeumann",
    "kick",
    "models",
    "propagate",
    "thermal_state",
]
