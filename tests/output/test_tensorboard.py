import io

import numpy as np
import pytest
import torch
from matplotlib.image import imread

import torchpt as tp
from tests.output.reading import read_runs
from tests.output.systems import small, times


def logged(folder, omega=(1.0, 2.0), method=None, extra=(), labels=None, **options):
    result = tp.propagate(
        *small(omega, extra),
        times(),
        method=method or tp.PTIM(0.05),
        observables=["dipole", "energy", "occupations", {"big": lambda s: s.phi}],
        callbacks=[tp.TensorBoard(folder, **options)],
        parameters={"omega": omega} if labels is None else labels,
        keep_states=True,
        on_failure="continue",
    )
    return result, read_runs(folder)


def test_each_member_has_a_run_with_its_curves_and_parameters(tmp_path):
    result, runs = logged(tmp_path)
    assert set(runs) == {"omega=1", "omega=2"}
    run = runs["omega=2"]
    assert run["hparams"] == {"omega": 2.0, "method": "PTIM(step=0.05)"}
    assert run["time/1k steps = 1 a.u."][0] == [0, 100, 200, 300, 400]
    expected = {
        "time": times(),
        "observables/dipole": result.observables["dipole"][1, :, 0],
        "observables/occupations/2": result.observables["occupations"][1, :, 2],
        "drift/trace3": (result.invariants["trace3"][1] - result.invariants["trace3"][1, 0]).abs(),
        "drift/orthogonality": result.invariants["orthogonality"][1],
        "solver/steps": [0, 2, 4, 6, 8],
    }
    for tag, values in expected.items():
        np.testing.assert_allclose(run[tag][1], values, rtol=1e-6)
    assert run["solver/iterations"][1][-1] == pytest.approx(result.stats["iterations"][1] / 8)
    assert max(run["solver/residual"][1]) == pytest.approx(result.stats["residual"][1].item())
    assert not any("big" in tag for tag in run)


def test_errors_against_a_finer_reference_and_the_estimate(tmp_path):
    reference = tp.propagate(*small(), times(count=9), method=tp.Auto(1e-9), keep_states=True)
    result, runs = logged(tmp_path, method=tp.PTIM(tolerance=1e-2), reference=reference)
    exact = reference.states.density_matrix()[0, ::2]
    error = (result.states.density_matrix()[0] - exact).norm(dim=(1, 2)) / exact.norm(dim=(1, 2))
    np.testing.assert_allclose(runs["omega=1"]["error/rho"][1], error, rtol=1e-5, atol=1e-13)
    np.testing.assert_allclose(runs["omega=1"]["error/estimate"][1], result.error_estimate[0], 1e-6)


def test_a_reference_that_does_not_fit_is_refused(tmp_path):
    coarse = tp.propagate(*small(), times(count=3), keep_states=True)
    for reference, message in [
        (coarse, "no state at t=0.1"),
        (coarse.states, "one state per save time"),
        (tp.propagate(*small(), times()), "keep_states=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            logged(tmp_path, reference=reference)


def test_a_large_batch_is_summarised(tmp_path):
    result, runs = logged(tmp_path, omega=np.linspace(1, 5, 40).tolist())
    assert {x.split("/")[0] for x in runs} == {
        "min",
        "median",
        "mean",
        "max",
        "histograms",
        "worst",
        "table",
        "picture",
    }
    energy = result.observables["energy"].numpy()
    for name in ("min", "median", "mean", "max"):
        expected = getattr(np, name)(energy, 0)
        np.testing.assert_allclose(runs[name]["observables/energy"][1], expected, rtol=1e-6)
    buckets = runs["histograms"]["observables/energy"][1][-1]
    assert buckets[:, 2].sum() == pytest.approx(40)
    assert buckets[-1, 1] == pytest.approx(energy[:, -1].max())


@pytest.mark.parametrize(
    ("saves", "steps", "legend"),
    [
        ([-2, 0, 0.1, 0.1001, 7], [-2000, 0, 100, 101, 7000], "1k"),
        ([0, 0.0015, 1], [0, 1500, 10**6], "1M"),
    ],
)
def test_the_step_is_the_time_and_no_save_is_lost(saves, steps, legend, tmp_path):
    hamiltonian, log = tp.Hamiltonian.from_matrices([[1]]), tp.TensorBoard(tmp_path)
    tp.propagate(hamiltonian, tp.State([[1]], [[1]]), saves, callbacks=[log])
    found = read_runs(tmp_path)["."][f"time/{legend} steps = 1 a.u."]
    assert (found[0], np.array(found[1])) == (steps, pytest.approx(saves))


def test_the_worst_and_the_failed_of_a_large_batch_can_be_found(tmp_path):
    omega, end = np.linspace(1, 10.75, 40), torch.full((40,), 9.0, dtype=torch.float64)
    end[4] = 0.15
    extra, method = [tp.Drive(torch.cos, lambda t: (end - t).sqrt())], tp.RK4(0.05)
    exact = tp.propagate(
        *small(omega, [tp.Drive(torch.cos, lambda t: (9 - t).sqrt())]), times(), keep_states=True
    )
    result, runs = logged(tmp_path, omega.tolist(), method, extra, reference=exact)
    errors = tp.measures.density_error(result.states, exact.states).amax(1).nan_to_num(0)
    worst = int(errors.argmax())
    run, row = (runs[f"{kind}/omega={omega[worst]:g}"] for kind in ("worst", "table"))
    np.testing.assert_allclose(
        run["observables/energy"][1], result.observables["energy"][worst], 1e-6
    )
    assert row["hparams"] == {
        "member": worst,
        "omega": omega[worst],
        "status": "worst",
        "method": repr(method),
    }
    assert row["largest/error/rho"][1][0] == pytest.approx(errors.max().item(), rel=1e-5)
    assert row["final/energy"][1] == run["observables/energy"][1][-1:]
    assert runs["failed/omega=2"]["observables/energy"][0] == [0, 100]
    assert b"NaN" in runs["failed/omega=2"]["failure"][1][0].item()
    assert sum(name.startswith("table/") for name in runs) == 40
    picture = imread(io.BytesIO(runs["picture"]["batch"][1][0][2]))
    assert (picture[..., :3] == [1, 0, 0]).all(-1).any()  # the cross of the failed member
    assert set(logged(tmp_path, overwrite=True)[1]) == {"omega=1", "omega=2"}
    assert len(list(tmp_path.iterdir())) == 2


def test_failed_members_are_counted_and_left_out(tmp_path):
    end = torch.tensor([9.0, 0.15, 9.0], dtype=torch.float64)
    bad = tp.Drive(torch.cos, lambda t: (end - t).sqrt())
    result, runs = logged(tmp_path, omega=(1.0, 2.0, 3.0), extra=[bad], max_runs=2)
    assert runs["max"]["failed"][1] == [0, 0, 1, 1, 1]
    last = result.observables["energy"][[0, 2], -1]
    assert runs["median"]["observables/energy"][1][-1] == pytest.approx(last.mean().item())
    assert runs["mean"]["observables/energy"][1][-1] == pytest.approx(last.mean().item())


def test_a_small_batch_has_its_mean_beside_its_members(tmp_path):
    result, runs = logged(tmp_path, omega=(1.0, 2.0, 7.0))
    assert set(runs) == {"omega=1", "omega=2", "omega=7", "mean"}
    steps, values = runs["mean"]["observables/energy"]
    assert steps == runs["omega=1"]["observables/energy"][0]
    np.testing.assert_allclose(values, result.observables["energy"].mean(0), rtol=1e-6)
    assert set(logged(tmp_path, overwrite=True)[1]) == {"omega=1", "omega=2"}


def test_lost_charge_is_not_shown_as_drift(tmp_path):
    loss = tp.Absorber(1.0, 1.0)
    grid = tp.Grid(-3, 3, 8, periodic=False)
    hamiltonian = tp.Hamiltonian(grid, [tp.Kinetic(), loss])
    result = tp.propagate(hamiltonian, small()[1], times(), callbacks=[tp.TensorBoard(tmp_path)])
    run = read_runs(tmp_path)["."]
    assert "drift/trace" not in run
    assert run["absorbed/trace"][1][-1] == pytest.approx(2 - result.invariants["trace"][-1].item())
    assert run["absorbed/trace"][1][-1] > 0.01


def test_names_stay_inside_the_folder_and_apart(tmp_path):
    _, runs = logged(tmp_path / "log", labels={"../../a": [1.0, 1.0 + 1e-9]})
    assert set(runs) == {"member=0,.._.._a=1", "member=1,.._.._a=1"}
    assert [path.name for path in tmp_path.iterdir()] == ["log"]


def test_other_logs_are_replaced_only_on_request(tmp_path):
    logged(tmp_path)
    (tmp_path / "omega=1" / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="overwrite=True"):
        logged(tmp_path, omega=(3.0, 4.0))
    assert set(logged(tmp_path, omega=(3.0, 4.0), overwrite=True)[1]) == {"omega=3", "omega=4"}
    assert (tmp_path / "omega=1" / "notes.txt").read_text() == "mine"
