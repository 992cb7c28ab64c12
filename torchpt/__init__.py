"""Batched real-time dynamics of mixed quantum states in the parallel transport gauge."""

from torchpt import models
from torchpt.errors import AccuracyWarning, ConvergenceError, GradientError
from torchpt.hamiltonian.grid import Grid
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.terms.custom import LocalField, MeanField
from torchpt.hamiltonian.terms.exchange import Exchange
from torchpt.hamiltonian.terms.kick import Kick
from torchpt.hamiltonian.terms.kinetic import Kinetic
from torchpt.hamiltonian.terms.matrix import Matrix
from torchpt.hamiltonian.terms.potential import Drive, Potential
from torchpt.state import State

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "Drive",
    "Exchange",
    "GradientError",
    "Grid",
    "Hamiltonian",
    "Kick",
    "Kinetic",
    "LocalField",
    "Matrix",
    "MeanField",
    "Potential",
    "State",
    "models",
]
