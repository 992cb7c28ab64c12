"""The benchmarks compare like with like. Nothing here asserts a time.

`make bench ARGS=--quick` runs each of them whole, and checks its figures.
"""

import functools
import json
import math
import re
import sys
from dataclasses import replace

import pytest
import torch

import torchpt as tp
from experiments.benchmarks import (
    batching,
    everyday,
    families,
    jobs,
    lattices,
    outside,
    peers,
    race,
    scaling,
    workloads,
)
from experiments.benchmarks.__main__ import main

pytestmark = pytest.mark.slow

# mu, an end, and the last member's Tr(x rho) then, from SciPy's DOP853 on a separate NumPy model.
KNOWN = {
    "lattice": (26.89298435, 1.0, 752.6722172),
    "trap": (148.98271238, 0.1, 299.7468391),
    "metal": (1.07985545, 8.0, 154.2443819),
    "ensemble": (0.26840566, 10.0, 18.8371362),
}


@functools.cache
def workload(name):
    """The ensemble keeps its range of pulses, with fewer members."""
    return workloads.ensemble("cpu", 8) if name == "ensemble" else workloads.workload(name, "cpu")


@pytest.mark.parametrize("name", KNOWN)
def test_auto_meets_its_tolerance_on_each_workload(name):
    work, (mu, end, dipole) = workload(name), KNOWN[name]
    work = replace(work, times=work.times[work.times < end + 1e-9])
    assert work.state.mu.item() == pytest.approx(mu, abs=1e-7)
    tight = work.propagate(tp.Auto(1e-6), observables=["dipole"], keep_states=True)
    assert tight.observables["dipole"].flatten()[-1].item() == pytest.approx(dipole, rel=1e-6)
    for tolerance in (1e-3, 1e-4):
        loose = work.propagate(tp.Auto(tolerance), keep_states=True)
        assert tp.measures.density_error(loose.states, tight.states).max() < 3 * tolerance


@pytest.mark.parametrize(
    ("name", "peer", "setting"),
    [
        ("lattice", peers.strang, 1e-4),
        ("metal", peers.dop853, 1e-8),
        ("ensemble", peers.dop853, 1e-8),
    ],
)
def test_the_peers_solve_the_same_problem(name, peer, setting):
    work = workload(name)
    work = replace(work, times=work.times[:2] / (20 if name == "metal" else 1))
    theirs = tp.State(torch.tensor(peer(work, setting)()).mT, work.state.sigma, check=False)
    ours = work.propagate(tp.Auto(1e-8), keep_states=True).states
    assert tp.measures.density_error(ours[..., 1], work.state).max() > 1e-5
    assert tp.measures.density_error(theirs, ours).max() < 1e-7


@pytest.mark.parametrize("build", jobs.SIX, ids=lambda x: x.__name__)
def test_auto_and_the_script_agree_on_the_start_of_each_everyday_job(build):
    job = build()
    job.times = job.times[: len(job.times) // 8]
    assert race.error(race.auto(job).states, race.dop853(job, 1e-9)) < 3 * job.tolerance


@pytest.mark.parametrize("seed", range(100, 100 + 2 * len(families.FAMILIES)))
def test_auto_and_the_scripts_agree_on_short_drawn_jobs(seed):
    job = families.drawn(seed, 0.001)
    exact = race.dop853(job, 1e-11)
    assert race.error(exact[..., -1, :, :], exact[..., 0, :, :]) > 10 * job.tolerance
    assert race.error(race.auto(job).states, exact) < 3 * job.tolerance
    if job.strang:
        assert race.error(job.strang(job.times, 1 + 400 // len(job.times)), exact) < 1e-4


def test_a_failed_benchmark_fails_the_command_and_the_others_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(scaling, "main", lambda *_: 1 / 0)
    monkeypatch.setattr(batching, "main", lambda *_: {"ratio": 2.0, "peer": {"skipped": "pw.x"}})
    assert main(["scaling", "batching", "--quick"]) == 1
    printed = capsys.readouterr().out
    assert re.search(r"^scaling .* FAILED with ZeroDivisionError", printed, re.MULTILINE)
    assert re.search(r"^batching .* ran; SKIPPED pw.x", printed, re.MULTILINE)
    assert main(["batching", "--quick"]) == 0
    (written,) = tmp_path.rglob("*.json")
    assert written == tmp_path / "runs/benchmarks-quick/batching.json"
    assert json.loads(written.read_text())["batching"]["ratio"] == 2


@pytest.mark.parametrize(("error", "status"), [(0.5, 0), (4.0, 1), (math.nan, 1)])
def test_a_quick_run_fails_on_a_wrong_figure(error, status, tmp_path, monkeypatch):
    monkeypatch.setattr(everyday, "main", lambda *_: {"job": {"error_over_tolerance": error}})
    assert main(["everyday", "--quick", "--out", str(tmp_path)]) == status


def test_only_the_missing_peers_are_named(tmp_path):
    needs = sys.executable, tmp_path, "no-such-program", tmp_path / "Si.UPF"
    assert outside.without_programs(*needs[:2], debian="espresso", quick=False) == {}
    assert outside.without_programs(*needs, debian="espresso", quick=False) == {
        "skipped": f"no-such-program, {needs[-1]}: not found (apt-get install espresso)"
    }
    assert outside.without_packages("numpy", quick=False) == {}
    assert outside.without_packages("numpy", "absent", quick=False)["skipped"].startswith("absent:")


def test_the_hubbard_script_is_timed_at_the_error_of_auto():
    found = lattices.dynamics(lattices.Quench(4, 2, swing=2.0, duration=0.5), "cpu", 1)
    assert found["error_over_tolerance"] < 3
    assert 0.03 < found["script_error_over_ours"] <= 1
