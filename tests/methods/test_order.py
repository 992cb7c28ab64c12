"""Each method against SciPy on the dense von Neumann equation."""

import math
from functools import partial

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.systems import error, matrices, ring

TIGHT = tp.Anderson(tolerance=1e-13)
TIMES = [0, 0.5, 1]


def observed_order(case, method, step):
    exact = case.exact(TIMES)
    errors = [
        error(case.run(TIMES, method(h)).states.density_matrix(), exact) for h in (step, step / 2)
    ]
    return math.log2(errors[0] / errors[1])


@pytest.mark.parametrize("method", [tp.PTIM, tp.SDIM, tp.VonNeumann])
def test_midpoint_rules_have_order_two(method):
    assert observed_order(matrices(), method, 0.05) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("build", "method", "order", "step"),
    [
        (matrices, partial(tp.PTGauss, solver=TIGHT), 4, 0.05),
        (matrices, partial(tp.PTGauss, solver=TIGHT), 6, 0.1),
        (matrices, tp.Exponential, 4, 0.05),
        (matrices, tp.Exponential, 8, 0.5 / 3),
        (matrices, tp.Adams, 4, 0.0125),
        (matrices, tp.Adams, 6, 0.0125),
        (ring, tp.Splitting, 2, 0.025),
        (ring, tp.Splitting, 4, 0.05),
        (ring, partial(tp.Splitting, stages=4), 2, 0.05),
        (ring, partial(tp.Splitting, stages=6), 4, 0.05),
        (ring, tp.Splitting, 6, 0.1),
    ],
)
def test_stated_order(build, method, order, step):
    found = observed_order(build(), partial(method, order=order), step)
    assert found == pytest.approx(order, abs=0.2)


def test_rk4_has_order_four():
    assert observed_order(matrices(), tp.RK4, 0.025) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize(("order", "step"), [(2, 0.025), (4, 0.05), (6, 0.1)])
def test_splitting_keeps_its_order_with_an_absorber_and_a_vector_potential(order, step):
    grid, state = tp.Grid(-3, 3, 8, periodic=False, stencil=2), ring().state
    terms = [tp.Kinetic(), tp.Potential(torch.cos), tp.LocalField(lambda n: 2 * n)]
    terms += [tp.Absorber(2.0, 1.0), tp.Field(tp.pulses.Continuous(1.0, 3.0), gauge="velocity")]

    def final(method):
        result = tp.propagate(tp.Hamiltonian(grid, terms), state, [0, 1], method=method)
        return result.final.density_matrix()

    exact = final(tp.Exponential(0.02, order=8))
    coarse, fine = (error(final(tp.Splitting(h, order=order)), exact) for h in (step, step / 2))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("order", [4, 6])
def test_gauss_methods_keep_the_midpoint_rules_invariants(order):
    result = matrices().run(np.linspace(0, 4, 5), tp.PTGauss(0.5, order=order, solver=TIGHT))
    drift = {name: (x - x[0]).abs().max() for name, x in result.invariants.items()}
    assert drift.pop("trace3") > 1e-9
    assert max(drift.values()) < 1e-12


def test_a_method_that_cannot_serve_says_why():
    with pytest.raises(ValueError, match="no Kinetic term"):
        matrices().run(TIMES, tp.Splitting(0.1))
    trap = tp.models.yukawa_trap(points_per_cell=2)
    with pytest.raises(ValueError, match="exchange term is not a local potential"):
        tp.propagate(trap, ring().state, TIMES, method=tp.Splitting(0.1))
    large = tp.Hamiltonian(tp.Grid(0, 1, 10_000), [tp.Kinetic()])
    state = tp.State(np.eye(10_000, 1), [[1]])
    for method in (tp.Exponential(0.1), tp.VonNeumann(0.1)):
        with pytest.raises(ValueError, match="10000"):
            tp.propagate(large, state, TIMES, method=method)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (tp.PTIM, "either step"),
        (partial(tp.PTIM, 0.1, tolerance=1e-9), "tp.Anderson"),
        (partial(tp.RK4, -0.1), "positive"),
        (partial(tp.RK4, math.nan), "positive"),
        (partial(tp.RK4, 0.1, max_step=1), "max_step"),
        (partial(tp.Splitting, 0.1, order=3), r"\(2, 4, 6\)"),
        (partial(tp.Adams, tolerance=1e-6), "fixed steps only"),
        (partial(tp.Auto, 0), "positive"),
        (partial(tp.Anderson, depth=-1), "depth"),
    ],
)
def test_options_that_do_not_apply_are_errors(build, message):
    with pytest.raises(ValueError, match=message):
        build()
