import os
import shutil
import signal
import warnings
from types import SimpleNamespace

import psutil
import pytest
import torch

import torchpt as tp
from tests.output.reading import read_runs
from tests.runfile.files import GRID, ONE, RING, assert_same, load, run, write
from tests.wannier.files import SAMPLES
from torchpt.core import memory
from torchpt.output import storage
from torchpt.runfile import state as state_table
from torchpt.sweeps.runner import Runner

distributed = pytest.importorskip("distributed")
from torchpt.sweeps import cluster, workers  # noqa: E402

TEXT = GRID.replace("[0.1, 0.2]", "[0.1, -1, 0.2, 0.3]") + RING.replace("a*sin", "sqrt(a)*sin")
TEXT = TEXT.replace("stop = 0.4", "stop = 0.2") + "[run]\nchunk = 2\n"


@pytest.fixture(scope="module")
def client(forks):
    forked = cluster.dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
    with forked, cluster.connect(2, None, "cpu") as local:
        yield local.client


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    return run(folder, TEXT), read_runs(folder / "out/tensorboard")


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return run(tmp_path_factory.mktemp("one"), ONE + RING)


def test_a_local_cluster_listens_only_on_loopback(client):
    processes = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
    listed = getattr(psutil.Process, "net_connections", None) or psutil.Process.connections
    sockets = [s for p in processes for s in listed(p) if s.status == "LISTEN"]
    assert {s.laddr.ip for s in sockets} == {"127.0.0.1"}
    assert len(sockets) >= 8  # each server's own, and the web pages of scheduler and workers


def test_workers_get_the_files_of_a_wannier_model(client, tmp_path):
    text = """
    sweep.product.T1 = ["1 fs", "2 fs"]
    system = { type = "wannier90", seed = "bn", kpoints = 3 }
    terms = [{ type = "kick", strength = [0.01, 0, 0] }, { type = "relaxation", t1 = "T1" }]
    state.electrons = 2
    time = { stop = 4, every = 2 }
    output = { observables = ["current", "populations"], tensorboard = false }
    run.chunk = 1
    """
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    spread = run(tmp_path, text, "spread", scheduler=client.scheduler.address)
    assert_same(spread, run(tmp_path, text))


def test_a_signal_brings_the_chunks_home(client, tmp_path, monkeypatch, request):
    old = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, old))
    endless = TEXT.replace("step = 0.05", "step = 1e-6")
    wait = cluster.distributed.wait

    def interrupt_when_busy(*arguments):
        if any("run_chunk" in str(stack) for stack in client.call_stack().values()):
            monkeypatch.undo()
            signal.raise_signal(signal.SIGINT)
        wait(*arguments)

    monkeypatch.setattr(cluster.distributed, "wait", interrupt_when_busy)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, endless, scheduler=client.scheduler.address)
    records = map(storage.load, tmp_path.glob("out/checkpoints/*.pt"))
    assert max(r["checkpoint"]["snapshot"]["time"] for r in records if r["checkpoint"]) > 0


def test_a_worker_of_another_version_is_left_out(client, expected, tmp_path):
    odd = min(client.nthreads())
    patch = "from torchpt.output import formats, storage; storage.release = {}".format
    client.run(exec, patch("lambda: '0.0.1'"), {}, workers=[odd])
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    try:
        with pytest.warns(UserWarning, match=f"left out. Worker {odd}: It has torchpt 0.0.1"):
            assert_same(run(tmp_path, TEXT, scheduler=client.scheduler.address), expected[0])
    finally:
        client.run(exec, patch("formats.release"), {})
    after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert after[odd] - before[odd] <= 1  # it may hold the run file's bytes


def test_a_killed_worker_loses_and_doubles_nothing(client, expected, tmp_path, monkeypatch):
    keep, finished, victims = Runner._keep, [], list(client.run(os.getpid).values())

    def keep_and_kill(self, index, record, data):
        keep(self, index, record, data)
        if record["until"] is not None:
            finished.append(index)
            if len(finished) == 3:
                os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(Runner, "_keep", keep_and_kill)
    file = write(tmp_path, TEXT + "checkpoint_every = 0.01")
    report = tp.run(file, tmp_path / "out", scheduler=client.scheduler.address)
    assert (sorted(finished), len(victims)) == (list(range(6)), 1)
    assert list(report.failures) == [3, 4, 5]
    assert_same(load(tmp_path / "out"), expected[0])
    assert read_runs(tmp_path / "out/tensorboard") == expected[1]


def test_a_worker_starts_in_a_fresh_interpreter(alone, tmp_path):
    assert_same(run(tmp_path, ONE + RING, workers=1), alone)


def test_a_bad_address_is_refused(tmp_path):
    with pytest.raises(ValueError, match="No Dask scheduler answers"):
        run(tmp_path, TEXT, scheduler="tpc://127.0.0.1:1")


@pytest.fixture
def threads():
    """A cluster inside this process, with no workers yet."""
    quiet = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, scheduler_kwargs=quiet, **options
    ) as local:
        yield local


def test_a_cluster_with_no_workers_says_so_and_runs_once_one_joins(threads, alone, tmp_path):
    said = []

    def start_one(message, *_):
        said.append(str(message))
        threads.scale(1)

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = start_one
        assert_same(run(tmp_path, ONE + RING, scheduler=threads.scheduler_address), alone)
    assert sum("has no workers" in message for message in said) == 1


def test_a_worker_with_no_gpu_fails_no_member(threads, alone, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    options = {"device": "cuda", "scheduler": threads.scheduler_address}
    joining = SimpleNamespace(warn=lambda *_, **__: threads.scale(1))  # once it is missed
    monkeypatch.setattr(workers, "warnings", joining)
    for out in ("late", "early"):
        with pytest.raises(OSError, match=r"No worker can run.*no such CUDA GPU"):
            run(tmp_path, ONE + RING, out, **options)
    monkeypatch.undo()
    assert not (tmp_path / "early").exists()
    tp.resume(tmp_path / "late", device="cpu")
    assert_same(load(tmp_path / "late"), alone)


def test_a_worker_out_of_memory_leaves_its_members_to_others(threads, alone, tmp_path, monkeypatch):
    threads.scale(2)
    threads.wait_for_workers(2)
    solve, full = state_table.thermal_state, {0, 1}

    def solve_or_not(*arguments, **options):
        if "self_consistent" not in options and distributed.get_worker().name in full:
            try:
                torch.empty(2**60, dtype=torch.uint8)
            except RuntimeError as error:  # as a user's function is blamed for it
                raise ValueError("The potential failed") from error
        return solve(*arguments, **options)

    monkeypatch.setattr(state_table, "thermal_state", solve_or_not)
    with pytest.raises(OSError, match="1 chunks could not be run"):
        run(tmp_path, ONE + RING, scheduler=threads.scheduler_address)
    for name in (0, 1):
        full = {name}
        (tmp_path / "out/checkpoints/chunk-000000.pt").unlink(missing_ok=True)
        assert not tp.resume(tmp_path / "out", scheduler=threads.scheduler_address).failures
        assert_same(load(tmp_path / "out"), alone)


def test_each_worker_of_a_host_takes_another_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(memory, "available", lambda device: 60 if device.type == "cuda" else 600)
    monkeypatch.setattr(workers.heap, "share_among_threads", lambda: None)
    present = {f"{i}": {"host": host, "nthreads": 1} for i, host in enumerate("abab")}

    def on_each(function, *arguments, workers, on_error):
        unlimited = SimpleNamespace(memory_limit=None)
        stubs = (SimpleNamespace(address=x, memory_manager=unlimited) for x in workers)
        return {stub.address: function(*arguments, stub) for stub in stubs}

    scheduler = SimpleNamespace(identity=None)
    client = SimpleNamespace(sync=lambda *_, **__: {"workers": present}, run=on_each)
    client.scheduler = scheduler
    known = workers.Workers(client, "cuda")
    assert [x.device for x in known.usable().values()] == ["cuda:0", "cuda:0", "cuda:1", "cuda:1"]
    assert known.usable()["0"].free == {"cpu": 300, "cuda": 60}
    present["9"] = present.pop("0")
    assert known.usable()["9"].device == "cuda:0"
