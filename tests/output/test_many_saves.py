"""Save times are passed and logged in bulk, with the outcome of doing so one by one."""

import numpy as np
import pytest

import torchpt as tp
from tests.output.reading import read_runs
from tests.output.systems import small, times
from tests.runfile.files import ONE, RING, run
from torchpt.output import events
from torchpt.propagation.run import Run


@pytest.fixture
def frames(monkeypatch):
    """The save times for which a frame is built."""
    made, frame = [], Run._frame
    monkeypatch.setattr(Run, "_frame", lambda *x: made.append(x[1]) or frame(*x))
    return made


@pytest.mark.parametrize("first", [-(2**40), -150, 0, 2**56])
def test_curves_written_as_arrays_are_read_back(first, tmp_path):
    table = np.random.default_rng(0).normal(size=(200, 3)) * [1, 1e-20, 1e20]
    table[70:, 1] = table[150:153] = np.nan
    table[3, 2] = 1e300
    steps, tags = first + 131 * np.arange(200), ["a", "b/\N{GREEK SMALL LETTER MU}", "c" * 200]
    events.EventFile(tmp_path, first).write_curves(steps.tolist(), tags, table)
    found = read_runs(tmp_path)["."]  # which would stop at a record with a wrong CRC
    table[3, 2] = np.inf
    for tag, column in zip(tags, table.T.astype(np.float32), strict=True):
        assert found[tag] == (steps[~np.isnan(column)].tolist(), column[~np.isnan(column)].tolist())


def test_a_run_file_builds_no_frames(frames, tmp_path):
    run(tmp_path, ONE + RING.replace("every = 0.1", "every = 0.004"))
    assert set(frames) == {0}  # of the trial
    assert read_runs(tmp_path / "out/tensorboard")["."]["time"][0] == list(range(0, 400_001, 4000))


def test_the_callbacks_of_torchpt_build_no_frames(frames, tmp_path):
    def logs(name, *more):
        callbacks = [tp.TensorBoard(tmp_path / name), tp.Checkpoint(tmp_path / f"{name}.pt"), *more]
        options = {"method": tp.PTGauss(tolerance=1e-5), "observables": ["dipole"]}
        tp.propagate(*small(), times(0.4, 80), callbacks=callbacks, progress=True, **options)
        return read_runs(tmp_path / name)

    bulk = logs("bulk")
    assert not frames
    assert bulk == logs("singly", tp.Callback())
    assert frames == list(range(80))
    wrapper, inner = tp.Callback(), tp.TensorBoard(tmp_path / "wrapped")
    wrapper.on_start, wrapper.on_save, wrapper.on_end = inner.on_start, inner.on_save, inner.on_end
    logs("beside", wrapper)
    assert bulk == read_runs(tmp_path / "wrapped")
    assert all(len(run["solver/residual"][0]) == 80 for run in bulk.values())
