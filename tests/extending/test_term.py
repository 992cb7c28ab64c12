"""A term that the engine has never seen is swept, equilibrated and propagated."""

from dataclasses import dataclass

import numpy as np
import torch

import torchpt as tp
from tests.systems import Case, error, ring
from torchpt.hamiltonian.term import BoundTerm, Term


@dataclass(frozen=True, eq=False)
class ThreeBody(Term):
    """The potential strength n^2, for the electrons n on each point."""

    strength: object

    def _bind(self, binding):
        return _ThreeBody(binding.cast(binding.scalar("strength", self.strength)))


@dataclass(frozen=True)
class _ThreeBody(BoundTerm):
    strength: torch.Tensor
    name, nonlinear, local = "three_body", True, True

    def operator(self, context):
        density = context.density
        return density.space.potential((self.strength[:, None] * density.total**2)[:, None])

    def energy(self, context):
        return self.strength * (context.density.total**3).sum(1) / 3


def test_it_moves_as_the_dense_equation_does():
    case, strengths = ring(coupling=0), [2.0, 5.0]
    found = tp.propagate(case.hamiltonian + ThreeBody(strengths), case.state, [0, 1]).final
    for member, strength in enumerate(strengths):

        def dense(t, rho, strength=strength):
            return case.dense(t, rho) + np.diag(strength * rho.diagonal().real ** 2)

        exact = Case(None, case.state, dense).exact([0, 1])[-1]
        assert error(found[member].density_matrix(), exact) < 3e-6


def test_its_thermal_state_stands_still():
    hamiltonian = ring(coupling=0, amplitude=0).hamiltonian + ThreeBody(2.0)
    state = tp.thermal_state(hamiltonian, 2, 3.0)
    run = tp.propagate(hamiltonian, state, [0, 1], observables=["energy_three_body", "density"])
    assert error(run.final.density_matrix(), state.density_matrix()) < 3e-6
    charge = state.density_matrix().diagonal().real
    assert abs(run.observables["energy_three_body"][0] - 2 * (charge**3).sum() / 3) < 1e-10
