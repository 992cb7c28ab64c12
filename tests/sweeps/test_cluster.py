import ipaddress
import os
import signal

import pytest

import torchpt as tp
from tests.output.reading import read_runs
from tests.runfile.files import GRID, RING, assert_same, load, run, write
from torchpt.output import storage
from torchpt.sweeps.runner import Runner

pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")
from torchpt.sweeps import cluster  # noqa: E402

TEXT = GRID.replace("[0.1, 0.2]", "[0.1, -1, 0.2, 0.3]") + RING.replace("a*sin", "sqrt(a)*sin")
TEXT += "[run]\nchunk = 2\n"


@pytest.fixture(scope="module")
def client():
    with cluster.connect(2, None, "cpu") as client:
        yield client


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    return run(folder, TEXT), read_runs(folder / "out/tensorboard")


def test_a_local_cluster_listens_only_on_loopback(client):
    processes = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
    sockets = [s for p in processes for s in p.net_connections() if s.status == "LISTEN"]
    assert {ipaddress.ip_address(s.laddr.ip).is_loopback for s in sockets} == {True}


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


def test_a_bad_address_is_refused(tmp_path):
    with pytest.raises(ValueError, match="No Dask scheduler answers"):
        run(tmp_path, TEXT, scheduler="tpc://127.0.0.1:1")


def test_each_worker_of_a_host_takes_another_gpu():
    workers = {f"{i}": {"name": f"w{i}", "host": host} for i, host in enumerate("abab")}
    assert cluster.gpu_slots(workers) == {"w0": 0, "w1": 0, "w2": 1, "w3": 1}
