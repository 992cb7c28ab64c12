import numpy as np
import pytest
import torch

import torchpt as tp
from tests.hamiltonian.tools import atom, close, span
from tests.systems import error, every_method, ring


@pytest.mark.parametrize("method", every_method(step=0.02), ids=repr)
def test_the_lost_charge_leaves_sigma_and_is_counted(method):
    case, x = ring(), np.arange(8) * np.pi / 4
    loss = 1.5 * (1 - np.minimum(x, 2 * np.pi - x) / 2).clip(0) ** 2
    hermitian = case.dense
    case.dense = lambda t, rho: hermitian(t, rho) - 1j * np.diag(loss)
    case.hamiltonian += tp.Absorber(2, 1.5)
    times = [0, 0.2, 0.4]
    result, exact = case.run(times, method, observables=["ionised_charge"]), case.exact(times)
    tolerance = 2e-3 if isinstance(method, tp.PTIM | tp.SDIM | tp.GaugeIM | tp.VonNeumann) else 1e-5
    assert error(result.states.density_matrix(), exact) < tolerance
    left = np.trace(exact, axis1=1, axis2=2).real
    assert left[-1] < 0.85 * left[0]
    close(result.states.sigma.diagonal(dim1=-2, dim2=-1).sum(-1).real, left, tolerance)
    close(result.observables["ionised_charge"], left[0] - left, tolerance)
    assert result.invariants["orthogonality"].max() < 1e-8


@pytest.mark.parametrize("periodic", [True, False])
def test_an_outgoing_packet_is_swallowed_and_not_reflected(periodic):
    grid = tp.Grid(-40, 40, 160, periodic)
    (x,) = grid.coordinates
    packet = torch.exp(-x * x / 36 + 1.5j * x)
    hamiltonian = tp.Hamiltonian(grid, [tp.Kinetic(), tp.Absorber(20, [0, 1])], "restricted")
    state = tp.State((packet / packet.norm())[:, None], [[1]])
    result = tp.propagate(
        hamiltonian,
        state,
        span(0, 60, 2),
        method=tp.Splitting(0.2, order=2),
        observables=["ionised_charge"],
    )
    close(result.observables["ionised_charge"][:, -1], [0, 2], 1e-4)


@pytest.mark.parametrize(
    ("absorber", "options", "message"),
    [
        (tp.Absorber([4, 16], 1), {}, "fills the grid"),
        (tp.Absorber(0, 1), {}, "width must be positive"),
        (tp.Absorber(4, [1, -1]), {}, "create charge"),
        (tp.Absorber(4, 1), {"periodic": True, "kpoints": 2}, "no boundary"),
    ],
)
def test_bad_absorbers_are_refused(absorber, options, message):
    with pytest.raises(ValueError, match=message):
        atom(absorber, **options)
