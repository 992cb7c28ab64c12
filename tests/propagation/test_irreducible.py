"""The irreducible k-points give the results of the whole mesh, and are used only when they do."""

import functools
import math

import pytest
import torch
from ase.build import bulk

import torchpt as tp
from tests.crystals import PULSE, aluminium, crystal, ground, random_state, silicon
from tests.hamiltonian.tools import close
from tests.systems import double, error

LIGHT = tp.Field(PULSE, (0, 0, 1), "velocity")
NAMES = ["current", "energy", "density", "forces", "occupations", "excited_charge"]
CRYSTALS = {
    "diamond": (silicon(), {"kpoints": 3, "xc": "pbe"}, math.inf),
    "shifted zincblende": (bulk("AlP", "zincblende", 5.4), {"kpoints": 2, "kshift": 0.5}, math.inf),
    "hexagonal": (bulk("Al", "hcp", 2.9, 1.63), {"kpoints": (3, 3, 2)}, 100.0),
    "magnetic hybrid": (aluminium(), {"kpoints": 2, "xc": "pbe0", "spin": "polarized"}, 100.0),
}


class Count(tp.Callback):
    def on_start(self, run):
        self.blocks = run.setup.stepper.system.space.stored

    def on_save(self, run, frame):
        self.last = frame.state


def blocks_used(hamiltonian, state, method=None):
    count = Count()
    tp.propagate(hamiltonian, state, [0], method=method or tp.RK4(0.1), callbacks=[count])
    return count.blocks


@pytest.mark.parametrize("name", CRYSTALS)
def test_states_and_runs_are_those_of_the_whole_mesh(name):
    structure, options, beta = CRYSTALS[name]
    fixed = {"magnetization": 0.3} if "spin" in options else {}
    observables = [*NAMES, {"own": lambda state: state.density_matrix()[..., 0, 1]}]
    runs, counts = [], [Count(), Count()]
    for symmetry, count in zip((False, True), counts, strict=True):
        hamiltonian = crystal(structure, 1.5, symmetry=symmetry, **options)
        state = ground(hamiltonian, beta, **fixed)
        driven = hamiltonian + LIGHT + tp.Kick((0, 0, 0.05), 0.2)
        settings = {"observables": observables, "keep_states": True, "callbacks": [count]}
        runs.append(tp.propagate(driven, state, [0, 0.4], method=tp.RK4(0.2), **settings))
    whole, part = runs
    assert counts[1].blocks < counts[0].blocks
    assert error(part.states.density_matrix(), whole.states.density_matrix()) < 1e-6
    assert error(counts[1].last.density_matrix(), whole.final.density_matrix()) < 1e-6
    close(part.invariants["trace2"], whole.invariants["trace2"], 1e-6)
    for key, series in whole.observables.items():
        close(part.observables[key], series, 1e-6)


@functools.cache
def diamond():
    hamiltonian = crystal(silicon(), 1.5, kpoints=4)
    return hamiltonian, ground(hamiltonian)


def test_silicon_has_eight_irreducible_points_and_eighteen_under_light():
    hamiltonian, state = diamond()
    assert blocks_used(hamiltonian, state) == 8
    assert blocks_used(hamiltonian + LIGHT, state) == 18
    moved = tp.propagate(hamiltonian + LIGHT, state, [0, 0.5], method=tp.RK4(0.25)).final
    assert blocks_used(hamiltonian, moved) == 18  # the state remembers the direction


def test_whatever_breaks_the_symmetry_keeps_the_whole_mesh():
    hamiltonian, state = diamond()
    tilt = tp.Potential(lambda x, y, z: 1e-9 * (x + 2 * y * y + 3 * z**3))
    for term in [
        tp.Kick((1e-6, 2e-6, 3e-6), time=5),
        tp.Field(PULSE, [[0, 0, 1], [1, 2, 3]], "velocity"),
        tp.Field(PULSE, double([0, 0, 1]).requires_grad_(), "velocity"),
        tilt,
        tp.LocalField(torch.sin),
    ]:
        assert blocks_used(hamiltonian + term, state) == 64
    assert blocks_used(hamiltonian, random_state(hamiltonian)) == 64
    assert blocks_used(hamiltonian, state, tp.GaugeIM(0.1, gauge=0.5)) == 64
    sites = double([[[0, 0, 0], [2.565] * 3], [[0, 0, 0], [2.6, 2.5, 2.45]]])
    assert blocks_used(crystal(silicon(), 1.5, kpoints=4, positions=sites), state) == 64


@pytest.mark.filterwarnings("ignore::torchpt.AccuracyWarning")
def test_a_rank_that_splits_a_level_is_solved_on_the_whole_mesh():
    hamiltonian = crystal(aluminium(), 2, kpoints=2)
    state = ground(hamiltonian, 20.0, rank=3)
    levels = hamiltonian.matrix(rho=state.density_matrix()) @ state.phi
    close((levels - state.phi * state.energies[:, None]) @ state.sigma, 0.0, 1e-7)


@pytest.mark.parametrize("method", [tp.Auto(1e-5), tp.PTIM(0.5), tp.RK4(tolerance=1e-4)], ids=repr)
def test_errors_and_residuals_are_those_of_the_whole_mesh(method):
    """Every sum weights a k-point by its star, so the same steps and iterations follow."""
    state = ground(crystal(silicon(), 1.5, kpoints=2))
    whole, part = (
        tp.propagate(
            crystal(silicon(), 1.5, kpoints=2, symmetry=x) + LIGHT, state, [0, 1], method=method
        )
        for x in (False, True)
    )
    assert part.stats["steps"] == whole.stats["steps"]
    if isinstance(method, tp.RK4):
        close(
            part.invariants["orthogonality"] / whole.invariants["orthogonality"][-1],
            double([0, 1]),
            1e-2,
        )
    else:
        close(part.stats["residual"] / whole.stats["residual"], double(1), 0.05)
    if method.tolerance:
        close(part.error_estimate[-1] / whole.error_estimate[-1], double(1), 0.02)
