import numpy as np
import pytest
import torch

import torchpt as tp
from tests.output.reading import read_runs
from tests.runfile.files import GRID, RING, assert_same, load, run, write
from torchpt.output import batch_log


def alone(a, w, points=8, rank=None, beta=2, step=0.05):
    terms = [tp.Kinetic(), tp.Potential(lambda x: x.cos() + a * (2 * x).sin())]
    terms.append(tp.Drive(torch.sin, lambda t: torch.sin(w * t)))
    hamiltonian = tp.Hamiltonian(tp.Grid(0, 2 * torch.pi, points), terms)
    state, times = tp.thermal_state(hamiltonian, 2, beta, rank), np.linspace(0, 0.4, 5)
    names = ["dipole", "density"]
    return tp.propagate(
        hamiltonian, state, times, method=tp.PTIM(step), observables=names
    ).observables


def test_a_product_in_any_chunks_equals_its_members_alone(tmp_path):
    data = run(tmp_path, GRID + RING)
    assert data.dipole.dims == ("a", "w", "time", "axis")
    assert (data.dipole.units, data.format_version, data.run_file) == ("bohr", 1, GRID + RING)
    for a, w in [(0.1, 3), (0.2, 1)]:
        np.testing.assert_allclose(data.dipole.sel(a=a, w=w), alone(a, w)["dipole"], atol=1e-10)
    assert_same(run(tmp_path, GRID + RING + "[run]\nchunk = 2", "chunked"), data, 1e-10)
    assert len(list((tmp_path / "chunked/checkpoints").iterdir())) == 3
    runs = read_runs(tmp_path / "chunked/tensorboard")
    assert len(runs) == 7
    mean = runs["mean"]["observables/energy"][1]
    np.testing.assert_allclose(mean, data.energy.mean(["a", "w"]), rtol=1e-6)
    assert runs["a=0.2,w=1"]["hparams"] == {"a": 0.2, "w": 1, "method": "PTIM(step=0.05)"}
    np.testing.assert_allclose(runs["a=0.2,w=1"]["observables/energy"][1], data.energy[1, 0], 1e-6)


def test_zipped_and_listed_sweeps_over_shapes(tmp_path):
    head = """
    parameters = { N = 5, w = "2*half" }
    sweep.zip = { a = [0.1, 0.2], half = { from = 1, to = 100, count = 2, scale = "log" } }
    sweep.list = [{ size = 8, h = 0.05 }, { size = 10, h = 0.1, N = 7 }, { size = 8, h = 0.05, N = 5 }]
    output.observables = ["dipole", "density", "occupations"]
    """  # noqa: E501
    text = RING.replace("points = 8", 'points = "size"').replace("0.05", '"h"')
    data = run(tmp_path, head + text.replace("beta = 2", 'beta = 8\nrank = "N"'))
    assert dict(data.status.sizes) == {"list": 3, "zip": 2}
    assert data.N.values.tolist() == [5, 7, 5]
    for entry, arguments in [(1, (10, 7, 8, 0.1)), (2, (8, 5, 8, 0.05))]:
        member, expected = data.isel(list=entry, zip=1), alone(0.2, 200, *arguments)
        np.testing.assert_allclose(member.density.dropna("x"), expected["density"], atol=1e-9)
        assert member.occupations.count() == 5 * arguments[1]
        assert member.grid_x[1] == pytest.approx(2 * np.pi / arguments[0])


def test_failed_members_are_listed_and_the_rest_kept(tmp_path):
    head = """
    sweep.list = [{}, { a = -1 }, { count = 9 }, { w = 0.25 }, { a = 4 }, { w = -1 }]
    parameters = { a = 1, count = 2, w = 9 }
    """
    text = RING.replace("a*sin", "sqrt(a)*sin").replace("electrons = 2", 'electrons = "count"')
    report = tp.run(
        write(tmp_path, head + text.replace("w*t", "t + 0*sqrt(w - t)")), tmp_path / "o"
    )
    data = load(tmp_path / "o")
    assert data.status.values.tolist() == [0, 5, 5, 2, 0, 5]
    assert report.failures[1].startswith("member 1 (a=-1, count=2, w=9): terms[2]: The potential")
    assert "9 electrons need 9 orbitals" in report.failures[2]
    assert report.failures[3].endswith(data.failure[3].item())
    assert "NaN or infinite by t=0.3" in data.failure[3].item()
    assert data.energy.count("time").values.tolist() == [5, 0, 0, 3, 5, 0]
    np.testing.assert_allclose(data.dipole[4], alone(2, 1)["dipole"], atol=1e-10)
    assert tp.resume(tmp_path / "o", until=0.6).failures == report.failures


def test_a_warning_names_the_member_of_the_sweep(tmp_path):
    head = "parameters = { a = 0.1, w = 1 }\nsweep.product.b = [50, 60, 70, 0.1]\nrun.chunk = 2\n"
    with pytest.warns(tp.AccuracyWarning, match=r"member 3 \(b=0.1\): rank=4 cuts off"):
        data = run(tmp_path, head + RING.replace("beta = 2", 'beta = "b"\nrank = 4'))
    assert "rank=4 cuts off" in data.warnings


def test_a_large_sweep_is_summarised_over_all_its_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(batch_log, "_SLAB", 2 * 42)
    head = GRID.replace("[1, 2, 3]", "{ from = 1, to = 9, count = 21 }") + "[run]\nchunk = 15\n"
    data = run(tmp_path, head + RING)
    runs = read_runs(tmp_path / "out/tensorboard")
    assert {"min", "median", "max", "histograms", "chunks", "picture"} < set(runs)
    assert runs["chunks"]["chunks/members"][0] == [14, 28, 42]
    steps, values = runs["median"]["observables/energy"]
    assert steps == [0, 100, 200, 300, 400]
    np.testing.assert_allclose(values, data.energy.median(["a", "w"]), rtol=1e-6)
    assert runs["table/a=0.2,w=9"]["final/energy"][1][0] == pytest.approx(
        data.energy[1, -1, -1].item()
    )
    traces = data[["trace", "trace2", "trace3"]]
    drifts = abs(traces - traces.isel(time=0)).assign(phi=data.orthogonality).to_array()
    a, w = drifts.max(["variable", "time"]).argmax(...).values()
    worst = runs[f"worst/a={data.a[a].item():g},w={data.w[w].item():g}"]
    np.testing.assert_allclose(worst["observables/energy"][1], data.energy[a, w], rtol=1e-6)


def test_curves_follow_the_file_s_unit_of_time_and_refused_members_get_their_cause(tmp_path):
    head = "parameters.w = 1\nsweep.product.a = { from = -1, to = 31, count = 33 }\n"
    text = RING.replace("stop = 0.4", 'stop = "4 as"').replace("a*sin", "sqrt(a)*sin")
    run(tmp_path, head + text)
    runs = read_runs(tmp_path / "out/tensorboard")
    assert runs["max"]["time/1k steps = 1 as"][0] == [0, 2419, 4000]  # 0.1 a.u. is 2.419 as
    assert b"NaN" in runs["failed/a=-1"]["failure"][1][0].item()


def test_no_tensor_is_made_on_the_default_device(tmp_path):
    text = GRID + RING + '[output]\noperators.width = "x^2"\nstates = "final"'
    with torch.device("meta"):
        run(tmp_path, text.replace("stop = 0.4", "stop = 0.2"))
        tp.resume(tmp_path / "out", until=0.4)
    np.testing.assert_allclose(load(tmp_path / "out").dipole[1, 2], alone(0.2, 3)["dipole"], 1e-10)
