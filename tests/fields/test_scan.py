import math

import pytest
import torch

from torchpt.fields.scan import scan

CPU = torch.device("cpu")


def edges(function):
    return scan(function, 0, 10, CPU)[3]


def test_every_jump_of_a_square_wave_on_a_carrier_is_found():
    found = edges(lambda t: torch.sin(3 * t) + 0.01 * torch.sin(50 * t + 1).sign())
    exact = [(k * math.pi - 1) / 50 for k in range(1, 160)]
    assert sorted(found[0].tolist()) == pytest.approx(exact, abs=1e-13)


def test_edges_do_not_depend_on_the_size_of_the_batch():
    kinks = torch.linspace(0, 10, 1025, dtype=torch.float64)[1:-1]
    found = edges(lambda t: (t - kinks).abs())
    assert (found.amin(1) - kinks).abs().max() < 1e-12


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_smooth_functions_have_no_edges(dtype):
    omega = torch.linspace(0, 400, 41, dtype=torch.float64)
    assert edges(lambda t: torch.sin(omega * t + 1).to(dtype).double()).numel() == 0
