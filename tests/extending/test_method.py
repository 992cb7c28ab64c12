"""A method that the engine has never seen: Heun's, in the parallel transport gauge."""

from dataclasses import dataclass

import numpy as np
import pytest

import torchpt as tp
from tests.extending.test_classical_variable import Cavity, exact
from tests.systems import error, ring
from torchpt.methods.gauge import ParallelTransport
from torchpt.methods.method import Method
from torchpt.methods.runge_kutta import Explicit
from torchpt.methods.tableaus import Tableau

HEUN = Tableau(rows=[[], [1.0]], weights=[0.5, 0.5], nodes=[0, 1])


@dataclass(frozen=True, repr=False)
class Heun(Method):
    _general = True

    def _stepper(self, problem):
        return Explicit(problem.system, 2, 2, HEUN, gauge=ParallelTransport(), h=problem.time)


def test_it_has_order_two():
    case = ring()
    coarse, fine = (
        error(case.run([0, 0.5], Heun(step)).final.density_matrix(), case.exact([0, 0.5])[-1])
        for step in (0.01, 0.005)
    )
    assert coarse / fine == pytest.approx(4, rel=0.1)


def test_it_meets_a_tolerance_with_a_classical_variable():
    case, profile, times = ring(), np.cos(np.arange(8)), [0, 0.013, 0.3]
    hamiltonian, method = case.hamiltonian + Cavity(profile), Heun(tolerance=1e-3)
    rho = exact(case, profile, times)[0]
    run = tp.propagate(hamiltonian, case.state, times, method=method, keep_states=True)
    assert error(run.states.density_matrix(), rho) < 2e-3
    assert error(case.state.density_matrix(), rho[0]) < 1e-14
