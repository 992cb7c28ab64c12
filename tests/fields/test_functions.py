"""A user's function of time or of the state is called for many times, and only as needed."""

import math

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.systems import double, matrices
from torchpt.core.batch import take
from torchpt.core.layout import BatchLayout
from torchpt.fields.envelope import bind_envelope

A, W = double([[0.5], [1.0], [2.0]]), double([1.0, 2.0, 3.0, 4.0])


def bound(function, batch=(3, 4)):
    layout = BatchLayout(batch, torch.complex128, torch.device("cpu"), [0, 1, 2])
    return bind_envelope(layout, "f", function)


@pytest.mark.parametrize(
    ("function", "pointwise"),
    [
        (lambda t: A * torch.sin(W * t) ** 2, True),
        (lambda t: A / A.max() * torch.exp(-((t - W.mean()) ** 2)) / W.roll(1), True),
        (lambda t: torch.where(t > A, 2**t, t.clamp(max=W / 4)), True),
        (lambda t: (1 - t) * torch.tensor([[1.0], [2.0], [3.0]]).double(), True),
        (lambda t: t * W.numpy(), False),
        (lambda t: A * torch.sin((W * t)[..., None] * W).sum(-1), False),
    ],
)
@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_some_members_get_their_own_values_at_their_own_times(function, pointwise):
    envelope, members = bound(function), torch.tensor([1, 6, 7, 11])
    times = torch.linspace(0.1, 2, 20, dtype=torch.float64).view(5, 4)

    def singly(t, member):
        return function(t).expand(3, 4).flatten()[member]

    expected = double([list(map(singly, row, members)) for row in times])
    assert envelope.pointwise == pointwise
    torch.testing.assert_close(take(envelope, members)(times), expected)
    torch.testing.assert_close(take(envelope, members[:1])(times[:, :1]), expected[:, :1])


def test_members_that_share_an_entry_and_their_times_share_the_work():
    sizes = []

    def function(t):
        sizes.append(t.numel())
        return torch.sin(A * t)

    with torch.no_grad():
        envelope = bound(function, (3, 500))
        times = torch.arange(20.0).double()[:, None] + torch.arange(1500) % 2
        found = envelope(times)
    torch.testing.assert_close(found, torch.sin(A.repeat_interleave(500) * times))
    assert sizes[-1] < times.numel() / 50


def test_a_series_that_is_written_for_one_time_is_called_for_many():
    calls, case = [], matrices(coupling=0)

    def series(t):
        calls.append(t)
        return (torch.sin(W * t) / W).sum()

    def run(drive):
        hamiltonian = case.hamiltonian + tp.Matrix(np.diag(np.arange(6.0)), drive)
        return tp.propagate(hamiltonian, case.state, [0, 30]).final

    plain = run(lambda t: sum(torch.sin(k * t) / k for k in range(1, 5)))
    assert tp.measures.density_error(run(series), plain) < 2e-6
    assert len(calls) < 200


@pytest.mark.parametrize("keep_states", [False, True])
def test_a_function_as_an_observable_is_called_for_many_saves(keep_states):
    calls, times = [], np.linspace(0, 3, 1201)

    def upper(t, state):
        calls.append(t)
        return t * state.density_matrix()[..., 1, 1].real

    rabi = tp.Hamiltonian.from_matrices(double([1, 2])[:, None, None] * double([[0, 1], [1, 0]]))
    options = {"observables": {"p": upper}, "keep_states": keep_states}
    found = tp.propagate(rabi, tp.State([[1], [0]], [[1]]), times, **options).observables["p"]
    assert abs(found.numpy() - times * np.sin([[1], [2]] * times) ** 2).max() < 1e-5
    assert len(calls) < 30


def test_a_slow_observable_is_named_once_with_its_remedy():
    times, rabi = np.linspace(0, 3, 2501), tp.Hamiltonian.from_matrices([[0, 1], [1, 0]])
    observables = {"p": lambda state: math.sqrt(state.density_matrix()[1, 1].real.item())}
    with pytest.warns(
        tp.InputWarning, match="'p' cannot take many times.*torch operations"
    ) as said:
        found = tp.propagate(rabi, tp.State([[1], [0]], [[1]]), times, observables=observables)
    assert len(said) == 1
    assert abs(found.observables["p"].numpy() - np.sin(times)).max() < 1e-5
