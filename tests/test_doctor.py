"""`torchpt doctor` on the CPU, and on a simulated GPU that is sound or faulty."""

import re

import pytest
import torch

from tests.simulated_gpu import simulated_gpus
from torchpt import doctor


@pytest.fixture(autouse=True)
def _few_members(monkeypatch):
    monkeypatch.setattr(doctor, "_MEMBERS", 2)


def test_every_check_meets_its_known_answer(command):
    printed = command("doctor --device cpu")
    assert f"{len(doctor._checks())} checks passed on cpu. No GPU was tested." in printed
    assert torch.__version__.partition("+")[0] in printed


def test_a_gpu_is_compared_with_the_cpu_and_a_wrong_one_is_found(command, monkeypatch):
    checks = {name: doctor._checks()[name] for name in ("levels, dense", "eigh, complex64")}
    monkeypatch.setattr(doctor, "_checks", lambda: checks)
    eigh = torch.linalg.eigh

    def faulty(matrix):
        values, vectors = eigh(matrix)
        return values * (1 + 1e-6 * matrix.is_cuda), vectors

    with simulated_gpus():
        assert "2 checks passed on cuda." in command("doctor")
        monkeypatch.setattr(torch.linalg, "eigh", faulty)
        printed = command("doctor --device cuda:1", status=1)
    assert re.search(r"levels, dense .* 1e-06 .* FAILED\n", printed)
    assert "Failed on cuda:1: levels, dense. " in printed
