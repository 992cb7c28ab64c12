"""Small runs that take a group, or `None`, and give what must not depend on it."""

import math

import torch
from ase import Atoms

import torchpt as tp
from tests.crystals import aluminium, crystal, ground, silicon
from tests.output.reading import read_runs
from tests.tight_binding import models

LOOSE = tp.Auto(1e-4)  # The steps are the same, so the results agree far within that.
TIMES = [0, 0.7, 1.5, 3.0]
TOLERANCE = 1e-6


def light(direction=(1, 0, 0), amplitude=0.1):
    return tp.Field(tp.pulses.Sin2(amplitude, 2.0, math.pi), direction, "velocity", given="A")


def summary(hamiltonian, state, *observables, times=TIMES, **options):
    """The thermal `state` and a run from it."""
    result = tp.propagate(hamiltonian, state, times, observables=observables, **options)
    found = result.observables | {"rho": result.final.gather().density_matrix()}
    found |= {"trace": result.invariants["trace"], "first rho": state.gather().density_matrix()}
    if hasattr(state, "mu"):
        found["mu"] = state.mu
    if result.final.positions is not None:
        found["nuclei"] = result.final.positions
    return found | {"steps": result.stats["steps"], "method": repr(result.method)}


def warm_metal(group, kpoints=3, **options):
    hamiltonian = crystal(aluminium(), kpoints=kpoints, group=group)
    names = "current", "energy", "excited_charge", "acceleration", "density"
    options = {"method": LOOSE} | options
    return summary(hamiltonian + light(), ground(hamiltonian, 60.0), *names, **options)


def magnet(group):
    atoms = Atoms("H", cell=[2.6, 2.7, 2.8], pbc=True, magmoms=[1.0])
    hamiltonian = crystal(atoms, kpoints=(3, 2, 1), spin="polarized", xc="pbe", group=group)
    state = ground(hamiltonian, 100.0)
    names = "current", "energy", "spin_density"
    return summary(hamiltonian + light((1, 1, 0)), state, *names, method=LOOSE)


def moving_nuclei(group):
    hamiltonian = crystal(silicon((0.26, 0.26, 0.26)), 2.0, kpoints=2, group=group)
    moving = hamiltonian + tp.Nuclei(masses=300.0) + light((1, 1, 1))
    names = "forces", "energy", "work", "total_acceleration"
    return summary(moving, ground(hamiltonian, 100.0), *names, method=LOOSE)


def kicked(group):
    hamiltonian = crystal(silicon(), 2.0, kpoints=(3, 1, 1), group=group)
    state = ground(hamiltonian)
    found = summary(hamiltonian + tp.Kick((1e-2, 0, 0)), state, "current")
    found["sum rule"] = tp.diagnostics.kick_sum_rule(hamiltonian, state, (1e-2, 0, 0))
    return found | {"bands": tp.band_energies(hamiltonian, state, [[0.1, 0.2, 0.3]])}


def reduced(group, **options):
    coarse = crystal(aluminium(), 3.0, kpoints=2, group=group)
    hamiltonian = tp.reduce_basis(coarse, ground(coarse, 60.0), kpoints=4, reach=0.15)
    state, names = ground(hamiltonian, 60.0), ["current", "energy"]
    result = tp.propagate(hamiltonian + light(), state, TIMES, observables=names, **options)
    # The functions are fixed only up to signs and rotations, so rho is not compared.
    found = {"steps": result.stats["steps"], "leakage": result.stats["leakage"], "mu": state.mu}
    return result.observables | found


def model(group, size=3, mesh=(5, 3), terms=lambda state: [], before=(), beta=3.0, **options):
    drawn = models.drawn(1, size, mesh)
    spin = options.pop("spin", "restricted")
    hamiltonian = sum(before, drawn.hamiltonian(group=group, spin=spin))
    state = tp.thermal_state(hamiltonian, 2, beta)
    hamiltonian = sum(terms(state), hamiltonian + drawn.light().term())
    return summary(hamiltonian, state, *models.OBSERVED, "energy", **options)


def relaxation(state):
    return [tp.Relaxation(5.0, 2.0, state=state), tp.Kick((0.05, 0.0), time=1.0)]


def assert_agree(found, expected, tolerance=TOLERANCE / 10):
    """All processes have `found` the same bits, and those are `expected` within the `tolerance`."""
    for name, value in expected.items():
        if not isinstance(value, torch.Tensor):
            assert all(each[name] == value for each in found), name
            continue
        assert all(torch.equal(each[name], found[0][name]) for each in found), name
        assert found[0][name].shape == value.shape, name
        apart, size = ((x + 0.0).norm() for x in (found[0][name] - value, value))
        assert apart <= tolerance * max(size, 1), name


def assert_same_logs(*folders):
    found, expected = (read_runs(folder) for folder in folders)
    assert len({len([*folder.rglob("*tfevents*")]) for folder in folders}) == 1
    for run in (*found.values(), *expected.values()):
        run.pop("hparams", None)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-7)
