"""Every warning about a run file's system or state is in its result."""

import threading
import warnings

import pytest

import torchpt as tp
from tests.runfile.files import GRID, ONE, RING, load, run, write
from torchpt.core import notes
from torchpt.runfile import state as state_table
from torchpt.sweeps.runner import Runner

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
IN_CHUNKS = GRID + RING + "[run]\nchunk = %d\n"


@pytest.fixture
def warning_solver(monkeypatch):
    """Warns once of all members, and of each that has a = 0.2."""
    solve = state_table.thermal_state

    def solve_and_warn(hamiltonian, *arguments, **options):
        state = solve(hamiltonian, *arguments, **options)
        warnings.warn("of\nall", tp.InputWarning, stacklevel=1)
        diagonal = hamiltonian.matrix().diagonal(dim1=-2, dim2=-1).real.reshape(-1, 8)
        for place in (diagonal[:, 1] - diagonal[:, 7] > 0.3).nonzero()[:, 0].tolist():
            who = (place, f"member {place}") if len(diagonal) > 1 else ()
            warnings.warn(tp.InputWarning("a is large", *who), stacklevel=1)
        return state

    monkeypatch.setattr(state_table, "thermal_state", solve_and_warn)


EXPECTED = ["of all", *(f"member {m} (a=0.2, w={m - 2}): a is large" for m in (3, 4, 5))]


def lines(data):
    return data.attrs["warnings"].splitlines()


@pytest.mark.parametrize("size", [1, 2, 6])
def test_each_is_there_once_with_its_member_whatever_the_chunks(size, warning_solver, tmp_path):
    with pytest.warns(tp.InputWarning, match="a is large") as caught:
        assert lines(run(tmp_path, IN_CHUNKS % size)) == EXPECTED
    assert [str(x.message) for x in caught].count("of\nall") == 1


def test_they_outlast_a_stop_and_an_extension(warning_solver, tmp_path, monkeypatch):
    keep = Runner._keep

    def keep_and_stop(self, *arguments):
        keep(self, *arguments)
        raise InterruptedError

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "_keep", keep_and_stop)
        with pytest.raises(InterruptedError):
            run(tmp_path, IN_CHUNKS % 6 + "checkpoint_every = 0")
    for until in (None, 0.5):
        tp.resume(tmp_path / "out", until=until)
        assert lines(load(tmp_path / "out")) == EXPECTED


def test_they_come_back_from_the_threads_of_a_dask_worker(warning_solver, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        pytest.importorskip("dask").config.set(scheduler="threads"),  # or the worker's would stay
        distributed.LocalCluster(1, threads_per_worker=2, processes=False, **options) as cluster,
    ):
        data = run(tmp_path, IN_CHUNKS % 2, scheduler=cluster.scheduler_address)
    assert sorted(lines(data)) == sorted(EXPECTED)


def test_a_member_keeps_its_name_when_another_cannot_start(warning_solver, tmp_path):
    text = GRID + RING.replace("beta = 2", 'beta = "2 - 4*(w < 1.5)"')
    data = run(tmp_path, text)
    assert data.status.values.tolist() == [[5, 0, 0]] * 2
    assert lines(data) == [EXPECTED[0], *EXPECTED[2:]]


def test_a_slip_in_the_file_is_there_for_as_long_as_it_holds(tmp_path):
    write(tmp_path, ONE + RING + '[[terms]]\ntype = "kick"\nstrength = 0.1\ntime = 0.55')
    tp.run(tmp_path / "run.toml", tmp_path / "out")
    assert "kick's time is outside" in load(tmp_path / "out").warnings
    for until, expected in (None, True), (0.5, True), (0.6, False):
        tp.resume(tmp_path / "out", until=until)
        assert ("kick's time is outside" in load(tmp_path / "out").warnings) == expected


def test_threads_collect_their_own():
    barrier, found = threading.Barrier(2), {}

    def work(name):
        with notes.collecting() as given:
            barrier.wait()
            warnings.warn(name, tp.InputWarning, stacklevel=1)
            barrier.wait()
        found[name] = [str(note.message) for note in given]

    before, other = warnings.showwarning, threading.Thread(target=work, args=["b"])
    other.start()
    work("a")
    other.join()
    assert found == {"a": ["a"], "b": ["b"]}
    assert warnings.showwarning is before
