"""The free memory under each kind of limit, and the heap that is kept during a run."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchpt as tp
from torchpt.core import memory
from torchpt.core.inputs import CPU


@pytest.mark.parametrize(
    ("entry", "root", "limit", "used", "unlimited"),
    [
        ("0::/job/step", ".", "memory.max", "anon", "max"),
        ("4:memory:/job/step", "memory", "memory.limit_in_bytes", "total_rss", str(2**63)),
    ],
)
def test_a_batch_job_s_limit_counts(entry, root, limit, used, unlimited, tmp_path, monkeypatch):
    (tmp_path / root / "job/step").mkdir(parents=True)
    for group, size in (("job", "9000"), ("job/step", unlimited)):
        (tmp_path / root / group / limit).write_text(size + "\n")
        (tmp_path / root / group / "memory.stat").write_text(f"file 4000\n{used} 2000\n")
    (tmp_path / "cgroup").write_text(f"3:cpu:/\n{entry}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available(CPU) == 7000


def test_what_torch_has_cached_on_a_gpu_counts_as_free(monkeypatch):
    answers = {"mem_get_info": (10**9, 10**10), "memory_reserved": 3e9, "memory_allocated": 2e9}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, answer=answer: answer)
    memory.require(1.9e9, torch.device("cuda:1"), "It", "Use less.")
    with pytest.raises(ValueError, match=r"2\.10 GB of memory, and 2\.00 GB is free on cuda:1"):
        memory.require(2.1e9, torch.device("cuda:1"), "It", "Use less.")


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="glibc's malloc")
def test_temporaries_fault_no_pages_under_dask_s_setting_and_ulimit_counts():
    script = """
import resource, psutil, torch, torchpt as tp
from torchpt.core import memory
def faults(size):
    before = resource.getrusage(0).ru_minflt
    for _ in range(30 if size < 1e7 else 5):
        torch.ones(size, dtype=torch.uint8)
    return resource.getrusage(0).ru_minflt - before
cpu = torch.device("cpu")
def share(size, plain):
    faults(size), faults(size)
    print(faults(size) / plain)
small, large = ((size, faults(size)) for size in (10**6, 4 * 10**7))
class Within(tp.Callback):
    def on_save(self, run, frame):
        share(*small)
tp.propagate(tp.Hamiltonian.from_matrices([[1]]), tp.State([[1]], [[1]]), [0], callbacks=[Within()])
with memory.reserve(4e7, 4e7, cpu, "It", "Use less."):
    share(*large)
limit = psutil.Process().memory_info().vms + 10**8
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(memory.available(cpu))
"""
    env = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=env)
    *shares, free = map(float, printed.split())
    assert max(shares) < 0.3
    assert free == pytest.approx(1e8, rel=0.05)


def _box(points, *terms):
    return tp.Hamiltonian(tp.Grid(0, 100, points), [tp.Kinetic(), *terms])


def _run(hamiltonian, saves=2, **options):
    state = tp.State(torch.eye(hamiltonian.size, 4), torch.eye(4))
    return tp.propagate(hamiltonian, state, np.linspace(0, 1, saves), **options)


MANY = np.linspace(0, 1, 10_000)
TOO_LARGE = {
    "kept states": (lambda: _run(_box(4096), 10_001, keep_states=True), r"2\.6\d GB.*keep_states"),
    "members": (lambda: _run(_box(4096, tp.Kick(MANY))), r"10\.\d\d GB.*fewer members"),
    "an observable": (lambda: _run(_box(4096), 40_000, observables=["density"]), "save times"),
    "levels": (lambda: tp.thermal_state(_box((64,) * 3), 200, np.inf), "200 levels.*grid"),
    "dense levels": (
        lambda: tp.thermal_state(
            _box(512, tp.Drive(torch.sin, lambda t: torch.tensor(MANY[::20]))), 1, 1
        ),
        "500 Hamiltonian.*fewer members",
    ),
    "a kick": (
        lambda: tp.kick(_box(64), tp.State(torch.eye(64), torch.eye(64)), MANY.repeat(2)),
        "fewer",
    ),
    "a grid": (lambda: _box((1000,) * 3), "32.00 GB.*coarser"),
    "H": (lambda: _box(10_000).matrix(), "smaller grid"),
    "rho": (
        lambda: tp.State(torch.eye(10_000, 1), [[1]]).density_matrix(),
        "1.60 GB.*phi and sigma",
    ),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_python_refuses_what_cannot_fit_with_its_size_and_a_remedy(name, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device: 10**9)
    work, words = TOO_LARGE[name]
    with pytest.raises(MemoryError, match=words) as caught:
        work()
    assert isinstance(caught.value, ValueError)
    assert "1.00 GB is free on cpu" in str(caught.value)
