"""The peers of the open-system benchmarks solve the equation that their job states."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from experiments.benchmarks import open_jobs, open_peers
from experiments.benchmarks.open_jobs import Coefficient, dense

pytestmark = pytest.mark.slow


def _last_member(job):
    """rho at the end, from the master equation as a textbook writes it."""

    def slope(t, flat):
        rho = flat.reshape(job.size, -1)
        h = dense(job.h0) + sum(np.ravel(f(t))[-1] * dense(x) for x, f in job.drives)
        total = -1j * (h @ rho - rho @ h)
        for jump, rate in ((dense(x), np.ravel(f(t))[-1]) for x, f in job.jumps):
            loss = jump.conj().T @ jump
            total += rate * (jump @ rho @ jump.conj().T - (loss @ rho + rho @ loss) / 2)
        return total.ravel()

    start = (job.start @ job.start.conj().T).ravel() + 0j
    run = solve_ivp(slope, job.times[[0, -1]], start, "DOP853", rtol=1e-10, atol=1e-12)
    return run.y[:, -1].reshape(job.size, -1)


JOBS = [open_jobs.drawn(seed, 0.02) for seed in (1, 4, 6, 11)]
JOBS += [open_jobs.readout(4), open_jobs.cavities(2), open_jobs.ising(3)]


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.name)
def test_scipy_s_scripts_solve_the_master_equation(job):
    exact = _last_member(job)
    for name, peer in open_peers.peers(job).items():
        if name.startswith("scipy"):
            found = peer(job, 1e-8)()
            assert abs(found.states[-1][-1] - exact).max() < 1e-6, name
            for key, matrix in job.observables.items():
                assert abs(found.values[key][-1, -1] - np.trace(dense(matrix) @ exact)) < 1e-5


def test_a_peer_gets_a_tolerance_that_meets_the_error_and_is_not_far_tighter():
    job = open_jobs.ising(3)
    exact = open_peers.reference(job)
    found = open_peers.loosest(open_peers.scipy_liouvillian, job, exact)()
    assert job.tolerance / 30 < open_peers.error(found, exact) <= job.tolerance


def test_torchpt_is_given_the_same_hamiltonian_and_start():
    swept = open_jobs.drawn(4, 0.02)
    constant = swept.drives[0][0], Coefficient(np.linspace(0, 1, swept.members))
    job = replace(swept, drives=[*swept.drives, constant], jumps=[])
    found = open_peers.of_result(open_peers.torchpt_call(job, 1e-7)())
    exact = open_peers.reference(job)
    assert open_peers.error(found, exact) < 1e-6
    assert abs(found.values["z"] - exact.values["z"]).max() < 1e-5
