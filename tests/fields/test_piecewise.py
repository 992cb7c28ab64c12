import math

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.systems import double, error, ring

X, GROUND = [[0, 1], [1, 0]], tp.State([[1], [0]], [[1]])


def upper(envelope, method=None):
    """sin^2 of the area under the envelope."""
    hamiltonian = tp.Hamiltonian.from_matrices(np.zeros((2, 2)), [(X, envelope)])
    return (
        tp.propagate(hamiltonian, GROUND, [0, 3], method=method)
        .final.density_matrix()[..., 1, 1]
        .real
    )


def test_values_with_batches_and_a_delay():
    pulse = tp.pulses.PiecewiseConstant([0, 1, 3], [[2, -1], [4, 5]], amplitude=2, delay=[0, 1])
    found = pulse(double([-0.5, 0.5, 1.5, 3.5, 4.5])[:, None])
    assert found.T.tolist() == [[0, 4, -2, 0, 0], [0, 0, 8, 10, 0]]
    with pytest.raises(ValueError, match=r"\(n \+ 1,\), the edges"):
        tp.pulses.PiecewiseConstant([0, 1], [2, 3])


def test_both_gauges_agree():
    pulse = tp.pulses.PiecewiseConstant(
        [0.1, 0.4, 0.9], [[1, -0.6], [-2, 1.2]]
    )  # A returns to zero
    free = tp.Hamiltonian(
        tp.Grid(-3, 3, 8, periodic=False), [tp.Kinetic(), tp.Potential(torch.cos)]
    )
    length, velocity = (
        tp.propagate(
            free + tp.Field(pulse, gauge=gauge), ring().state, [0, 1], method=tp.Auto(1e-8)
        )
        for gauge in ("length", "velocity")
    )
    assert error(length.final.density_matrix(), velocity.final.density_matrix()) < 3e-8


def test_the_gradient_in_the_levels_and_not_in_the_edges():
    levels, edges = double([0.2, 0.5]).requires_grad_(), double([0, 1, 3])
    value = upper(tp.pulses.PiecewiseConstant(edges, levels), tp.Auto(1e-9))
    (found,) = torch.autograd.grad(value, levels)
    torch.testing.assert_close(found, math.sin(2.4) * edges.diff())
    with pytest.raises(tp.GradientError, match="time of a jump"):
        upper(tp.pulses.PiecewiseConstant(edges.requires_grad_(), levels))


@pytest.mark.parametrize("method", [None, tp.PTIM(0.1)], ids=repr)
@pytest.mark.parametrize(
    "shape",
    [
        lambda t, end: torch.where(t < end, 0.4, 0.0),
        lambda t, end: 1 + torch.sign(end - t),
        lambda t, end: (t < end) / end,
        lambda t, end: (t / end).floor(),
        lambda t, end: torch.sin(end * t * 3).sign() * end,
        lambda t, end: 0.3 if t > end else 0.0,
    ],
)
def test_the_gradient_in_the_time_at_which_a_function_jumps_is_refused(shape, method):
    end = double(1.45).requires_grad_()
    with pytest.raises(tp.GradientError, match="time of a jump"):
        upper(lambda t: shape(t, end), method)


def test_fixed_jumps_and_moving_kinks_have_their_gradient():
    p = double([0.4, 1.5]).requires_grad_()
    value = upper(
        lambda t: p[0] * (t < 1) + torch.where(t < p[1], p[1] - t, 0), tp.Auto(max_step=0.5)
    )
    (found,) = torch.autograd.grad(value, p)
    torch.testing.assert_close(found, math.sin(2 * (0.4 + 1.125)) * double([1, 1.5]))
