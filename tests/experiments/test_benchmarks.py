"""The benchmarks compare like with like. Nothing here asserts a time."""

import json

import pytest
import torch

import torchpt as tp
from experiments.benchmarks import (
    batching,
    cluster,
    everyday,
    gradients,
    jobs,
    peers,
    plane_waves,
    speed,
    transport,
    workloads,
)

# mu and the last Tr(x rho), from SciPy's DOP853 at rtol 1e-11 on a separate NumPy model.
KNOWN = {
    "lattice": (26.89298435, 752.6722172),
    "trap": (148.98271238, 299.786066),
    "metal": (1.07985545, 154.2443819),
    "ensemble": (0.26840566, 18.8371362),
}


@pytest.mark.parametrize("name", KNOWN)
def test_auto_meets_its_tolerance_on_each_workload(name):
    work = workloads.WORKLOADS[name]("cpu")
    mu, dipole = KNOWN[name]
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
    work = workloads.WORKLOADS[name]("cpu")
    work.times = work.times[:2] / (20 if name == "metal" else 1)
    theirs = tp.State(torch.tensor(peer(work, setting)()).mT, work.state.sigma, check=False)
    ours = work.propagate(tp.Auto(1e-8), keep_states=True).states
    assert tp.measures.density_error(ours[..., 1], work.state).max() > 1e-5
    assert tp.measures.density_error(theirs, ours).max() < 1e-7


@pytest.mark.parametrize("build", jobs.SIX + jobs.FURTHER, ids=lambda x: x.__name__)
def test_auto_and_the_script_agree_on_the_start_of_each_everyday_job(build):
    job = build()
    job.times = job.times[: len(job.times) // 8]
    assert everyday.error(everyday.auto(job).states, everyday.dop853(job, 1e-9)) < 3 * job.tolerance


def test_every_winner_of_the_speed_benchmark_met_its_target(tmp_path):
    found = speed.main(tmp_path, quick=True)["small"]
    for target in ("1e-04", "1e-07"):
        assert all(found[target][side]["error"] <= float(target) for side in ("best", "peer"))
    assert max(found["auto_error_over_tolerance"]) < 3
    assert json.loads((tmp_path / "speed-runs.json").read_text())["small"]


def test_pt_and_splitting_agree_with_rk4_on_a_small_cluster(tmp_path):
    found = cluster.main(tmp_path, quick=True)["lda"]
    assert max(found[name]["error"] for name in ("pt", "splitting")) <= cluster.TARGET


@pytest.mark.parametrize("module", [batching, gradients])
def test_the_other_benchmarks_give_finite_figures(module, tmp_path):
    assert all(0 < value < float("inf") for value in module.main(tmp_path, quick=True).values())


def test_both_sides_of_the_symmetry_benchmark_find_the_same_current():
    assert plane_waves.symmetry_gain("cpu", 4, 2)["current_differs_by"] < 1e-7


def test_the_crystal_race_is_at_its_tolerance(tmp_path):
    found = transport.main(tmp_path, quick=True)["silicon"]
    errors = found["auto"]["final_error"], found["fixed"]["error"], found["check"]["error"]
    assert all(0 < error < transport.TOLERANCE for error in errors)
