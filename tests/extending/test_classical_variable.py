"""A classical variable that the engine has never seen: one mode of a cavity."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchpt as tp
from tests.systems import error, ring
from torchpt.basis.operator import Operator
from torchpt.core.batch import map_tensors, per_member
from torchpt.hamiltonian.bound import Classical
from torchpt.hamiltonian.term import Constant, Term

OMEGA, START = 4.0, (0.3, 0.0)


@dataclass(frozen=True, eq=False)
class Cavity(Term):
    """H gains q W for a potential W, and d^2q/dt^2 = -omega^2 q - Tr(rho W)."""

    profile: object

    def _bind(self, binding):
        coupling = binding.space.potential(binding.on_points("profile", self.profile)[:, None])
        return _Cavity(coupling, torch.tensor([START], dtype=torch.float64, device=binding.device))


@dataclass(frozen=True)
class _Cavity(Classical):
    coupling: Operator
    initial: torch.Tensor  # q and dq/dt
    name = "cavity"

    def apply(self, system, y):
        effect = map_tensors(lambda x: x * per_member(y[:, 0].to(x.dtype), x), self.coupling)
        return system.with_terms((*system.terms, Constant(effect, self.name)))

    def slope(self, system, t, state, rate):
        q, p = state.classical[self.name].unbind(1)
        return torch.stack([p, -(OMEGA**2) * q - system.density(state).mean(self.coupling)], 1)

    def norm(self, error):
        return error[:, 0].hypot(error[:, 1] / OMEGA)

    def energy(self, system, t, state):
        return (OMEGA * self.norm(state.classical[self.name])) ** 2 / 2


def exact(case, profile, times):
    """rho and (q, dq/dt) at `times`, by SciPy on the dense equations."""

    def slope(t, flat):
        rho, (q, p) = flat[2:].reshape(len(profile), -1), flat[:2].real
        product = (case.dense(t, rho) + q * np.diag(profile)) @ rho
        force = -(OMEGA**2) * q - profile @ rho.diagonal()
        return np.r_[p, force, -1j * (product - product.conj().T).ravel()]

    start = np.r_[START, case.state.density_matrix().numpy().ravel()]
    y = solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-13).y.T
    return y[:, 2:].reshape(len(times), len(profile), -1), y[:, :2].real


@pytest.mark.parametrize("method", [tp.Auto(), tp.RK4(0.005)], ids=repr)
def test_it_moves_with_the_electrons(method):
    case, profiles, times = ring(), np.outer([1, 3], np.cos(np.arange(8))), [0, 0.1, 0.6]
    hamiltonian = case.hamiltonian + Cavity(profiles)
    found = tp.propagate(hamiltonian, case.state, times, method=method, keep_states=True).states
    for member, profile in enumerate(profiles):
        rho, y = exact(case, profile, times)
        assert error(found[member].density_matrix(), rho) < 3e-6
        assert abs(found[member]._classical["cavity"].numpy() - y).max() < 1e-5
