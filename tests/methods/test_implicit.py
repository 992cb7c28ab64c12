"""PT-IM and SD-IM on the paper's two systems."""

import functools

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.systems import error, matrices
from torchpt.basis import grid_numerics

# Tr(x rho) at the last time, from SciPy's DOP853 at rtol 1e-11 on a plain NumPy model.
DIPOLES = {"lattice": 752.6722172, "trap": 299.786066}
# The largest relative Frobenius error of rho, at saves 0.1 apart up to an end, from a separate
# implementation of the paper's equations measured against that solver.
ERRORS = [
    ("lattice", 0.05, 1.0, 8.61e-3, 2.39e-2),
    ("lattice", 0.02, 0.2, 1.17e-3, 1.77e-3),
    ("lattice", 0.01, 0.2, 2.87e-4, 4.94e-4),
    ("trap", 0.05, 0.5, 6.06e-3, 1.70e-2),
    ("trap", 0.02, 0.2, 9.74e-4, 1.20e-2),
    ("trap", 0.01, 0.1, 1.04e-4, 3.95e-3),
]
MOST_ITERATIONS = {0.05: 12, 0.02: 12, 0.01: 7}


@functools.cache
def paper(model):
    lattice = model == "lattice"
    hamiltonian = tp.models.driven_lattice() if lattice else tp.models.yukawa_trap()
    state = tp.thermal_state(hamiltonian, 60, 1.453, rank=80, self_consistent=False)
    times = np.linspace(0, 1, 11) if lattice else np.linspace(0, 0.5, 6)
    run = functools.partial(tp.propagate, hamiltonian, state, keep_states=True)
    method = tp.Splitting(0.05) if lattice else tp.Exponential(0.1 / 28)
    return run, run(times, method=method, observables=["dipole"])


@pytest.mark.parametrize("model", DIPOLES)
def test_reference_has_the_independent_dipole(model):
    dipole = paper(model)[1].observables["dipole"][-1, 0].item()
    assert dipole == pytest.approx(DIPOLES[model], abs=5e-5 if model == "trap" else 1e-6)


@pytest.mark.parametrize(("model", "step", "end", "pt_error", "sd_error"), ERRORS)
def test_errors_and_iterations(model, step, end, pt_error, sd_error):
    run, reference = paper(model)
    saves = slice(round(10 * end) + 1)
    pt, sd = (run(reference.times[saves], method=kind(step)) for kind in (tp.PTIM, tp.SDIM))
    exact = reference.states[saves].density_matrix()
    assert error(pt.states.density_matrix(), exact) == pytest.approx(pt_error, rel=0.02)
    assert error(sd.states.density_matrix(), exact) == pytest.approx(sd_error, rel=0.02)
    assert pt.stats["residual"] <= 1e-10
    assert pt.stats["iterations"] <= MOST_ITERATIONS[step] * pt.stats["steps"]


@pytest.mark.slow
def test_invariants_of_the_papers_long_run_on_a_coarser_grid():
    hamiltonian = tp.models.driven_lattice(points_per_cell=16)
    state = tp.thermal_state(hamiltonian, 20, 1.453, rank=40)
    result = tp.propagate(hamiltonian, state, np.linspace(0, 4, 41), method=tp.PTIM(0.01))
    drift = {name: (x - x[0]).abs().max() for name, x in result.invariants.items()}
    assert 5e-7 < drift.pop("trace3") < 3e-6  # the paper: of order 1e-6
    assert max(drift.values()) < 1e-9


def test_the_papers_plain_mixing_solves_the_same_equations():
    plain = tp.Anderson(alpha=1.0, predictor=False)
    one, other = (matrices().run([0, 0.5], tp.PTIM(0.05, solver=s)) for s in (plain, None))
    torch.testing.assert_close(one.final.phi, other.final.phi, rtol=0, atol=1e-9)
    assert one.stats["iterations"] > other.stats["iterations"]


def test_nothing_is_renormalised():
    case = matrices()
    case.state = tp.State(1.01 * case.state.phi, case.state.sigma, check=False)
    for method in (tp.PTIM(0.05), tp.SDIM(0.05)):
        norms = torch.linalg.vector_norm(case.run([0, 0.5], method).final.phi, dim=0)
        torch.testing.assert_close(norms, torch.full_like(norms, 1.01), rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", [tp.PTIM, tp.SDIM, tp.PTGauss])
@pytest.mark.parametrize(
    "potential",
    [lambda x: 0.2 * torch.cos(x), lambda x: 8 * x**2, lambda x: -30 / torch.sqrt(x**2 + 0.1)],
    ids=["shallow", "walls", "well"],
)
def test_the_matrix_free_preconditioner_copes_with_deep_potentials(kind, potential, monkeypatch):
    terms = [tp.Kinetic(), tp.Potential(potential), tp.Drive(torch.sin, torch.sin)]
    hamiltonian = tp.Hamiltonian(tp.Grid(-4 * np.pi, 4 * np.pi, 256), terms)
    state = tp.thermal_state(hamiltonian, 3, np.inf)
    dense = tp.propagate(hamiltonian, state, [0, 0.3], method=kind(0.1))
    monkeypatch.setattr(grid_numerics, "DENSE_SIZE", 0)
    free = tp.propagate(hamiltonian, state, [0, 0.3], method=kind(0.1))
    assert error(free.final.density_matrix(), dense.final.density_matrix()) < 1e-9
    if kind is not tp.SDIM:  # with no span projected out, a deep well is resonant and takes longer
        assert free.stats["iterations"] <= 25 * free.stats["steps"]
