"""What a GPU needs, checked on a CPU, and the comparison that runs where there is one."""

from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchpt as tp
from tests.systems import error, every_method, ring
from torchpt.methods.explicit.stepper import DOP853

ALL = pytest.mark.parametrize("method", every_method(0.02, 1e-5), ids=repr)
OBSERVABLES = ["dipole", "energy", "density", "occupations"]
READS = {"item", "tolist", "__bool__", "__float__", "__int__", "nonzero", "equal", "unique"}


def model(method, omega):
    build = tp.models.driven_lattice if isinstance(method, tp.Splitting) else tp.models.yukawa_trap
    return build(cells=1, points_per_cell=8, omega=omega, amplitude=1.0)


def end_for(method):
    """Two fixed steps. Adams must get beyond its start, and DOP853 must have an error to see."""
    return 0.1 if isinstance(method, tp.Adams) else 0.2 if isinstance(method, DOP853) else 0.04


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.counts[str(func)] += 1
        return func(*args, **(kwargs or {}))


class HostReads(torch.overrides.TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__ in READS
        return func(*args, **(kwargs or {}))


@ALL
def test_no_tensor_is_made_on_the_default_device(method):
    state, omega = ring().state, torch.tensor([1.0, 7.0], dtype=torch.float64, requires_grad=True)

    def run():
        options = {"method": method, "observables": OBSERVABLES}
        result = tp.propagate(model(method, omega), state, [0, end_for(method)], **options)
        energy = result.observables["energy"]
        return energy, torch.autograd.grad(energy.sum(), omega)[0]

    with torch.device("meta"):
        found = run()
    torch.testing.assert_close(found, run(), rtol=0, atol=0)


@ALL
def test_the_number_of_operations_does_not_grow_with_the_batch(method):
    counts, times = [], [0, end_for(method)]
    for copies in (20, 20, 200):
        hamiltonian, state = model(method, np.tile([1.0, 7.0], copies)), ring().state
        with Operations() as operations:
            tp.propagate(hamiltonian, state, times, method=method, observables=OBSERVABLES)
        counts.append(operations.counts.total())
    assert counts[2] <= counts[1]


@pytest.mark.parametrize("kind", [tp.PTIM, tp.SDIM, tp.PTGauss])
def test_at_most_one_host_read_per_iteration(kind):
    tallies = []
    for end in (0.25, 0.75):
        hamiltonian, state = model(None, [1.0, 1.0]), ring().state
        with HostReads() as reads:
            result = tp.propagate(hamiltonian, state, [0, end], method=kind(0.05))
        tallies.append(np.array([reads.count, result.stats["iterations"].max()]))
    reads, iterations = tallies[1] - tallies[0]
    assert 0 < reads <= iterations


def test_auto_device_is_one_that_exists():
    found = ring().run([0, 0.1], tp.RK4(0.1), device="auto").final.phi.device.type
    assert found == ("cuda" if torch.cuda.is_available() else "cpu")


@pytest.mark.cuda
@ALL
def test_cuda_equals_the_cpu(method):
    found = {}
    for device in ("cpu", "cuda"):
        omega = torch.tensor([1.0, 7.0], dtype=torch.float64, requires_grad=True)
        hamiltonian = model(method, omega)
        state = tp.thermal_state(hamiltonian, 2, 2.0, rank=6, device=device)
        result = tp.propagate(hamiltonian, state, [0, 0.3], method=method, observables=OBSERVABLES)
        assert result.final.phi.device.type == device
        result.observables["energy"].sum().backward()
        found[device] = result.final.density_matrix().detach().cpu(), omega.grad
    assert error(found["cuda"][0], found["cpu"][0]) < 1e-7
    torch.testing.assert_close(found["cuda"][1], found["cpu"][1], rtol=1e-5, atol=1e-9)
