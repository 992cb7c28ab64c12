"""`Result.to_xarray`, and what a result, a state and a Hamiltonian print."""

import math

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.systems import double


def rabi(amplitude, **options):
    drive = [[0, 1], [1, 0]], tp.pulses.Continuous(amplitude, 0, math.pi / 2)
    hamiltonian = tp.Hamiltonian.from_matrices([[0, 0], [0, 0]], [drive])
    options = {"observables": {"upper": [[0, 0], [0, 1]]}} | options
    return tp.propagate(hamiltonian, tp.State([[1], [0]], [[1]]), [0, 0.5, 1], **options)


def test_values_are_selected_by_parameter_and_time():
    amplitude = double([0.5, 1, 2]).requires_grad_()
    data = rabi(amplitude, method=tp.RK4(0.02), keep_states=True).to_xarray()
    assert data.upper.dims == ("amplitude", "time")
    assert data.upper.sel(amplitude=2, time=0.5) == pytest.approx(math.sin(1) ** 2, abs=1e-6)
    assert data.phi.dims == ("amplitude", "time", "point", "orbital")
    assert data.steps.values.tolist() == [50] * 3


def test_grids_blocks_and_own_observables_have_named_axes():
    grid = tp.Grid((0, -1), (2, 1), (4, 3), periodic=(True, False))
    hamiltonian = tp.Hamiltonian(grid, [tp.Kinetic([1, 2])], "polarized", kpoints=2)
    state = tp.thermal_state(hamiltonian, 2, [[1], [2], [3]])
    own = {"n": "density", "dipole": lambda s: s.sigma[..., 0, 0], "time": "energy"}
    options = {"observables": ["current", "occupations", own], "method": tp.Splitting(0.1)}
    data = tp.propagate(hamiltonian, state, [0, 0.1], **options).to_xarray()
    assert data.n.dims == ("beta", "mass", "time", "x", "y")
    assert data.occupations.dims[3:] == ("spin", "kpoint", "orbital")
    assert data.dipole.dims[3:] == ("dipole_0", "dipole_1")
    assert (data.current.dims[3:], data.time_.units) == (("axis",), "hartree")
    assert data.y.values.tolist() == [-1, 0, 1]
    np.testing.assert_allclose(data.n.sum(["x", "y"]) * grid.volume_element, 2)


def test_labels_of_any_shape_become_coordinates():
    a, b = torch.meshgrid(double([1, 2]), double([1, 2, 3]), indexing="ij")
    labels = {"a": a, "upper": b, "product": a * b, "fixed": 7}
    data = rabi(a * b, parameters=labels).to_xarray()
    assert data.upper.dims == ("a", "upper_", "time")
    assert data.upper.sel(a=2, upper_=3).coords["product"] == 6
    assert rabi(a * b).to_xarray().upper.dims == ("member_0", "member_1", "time")
    assert rabi(1.0).to_xarray().upper.dims == ("time",)


def test_a_failure_is_in_the_dataset_and_in_the_repr():
    result = rabi([1.0, 1e200], method=tp.RK4(0.5), on_failure="continue")
    assert result.to_xarray().failure.values.tolist() == ["", result.failures[1,]]
    lines = [" ".join(line.split()) for line in repr(result).splitlines()]
    assert lines[1:3] == ["batch (2,) over amplitude", "times 3 from 0 to 1"]
    assert lines[-2:] == ["observables upper (2, 3)", "failed 1 of 2, see .failures"]
    assert "leading axes (2,), size 2, rank 1, Tr sigma 1," in repr(result.final)
    assert "Tr sigma nan" in repr(result.final[1])


def test_a_hamiltonian_names_its_terms_and_what_is_swept():
    text = repr(tp.models.driven_lattice(1, 8, omega=[1, 2]))
    assert text.startswith("Hamiltonian(Kinetic + Potential + Drive; Grid(")
    assert text.endswith("; size 8; batch (2,) over omega)")


def test_k_points_are_coordinates_and_leave_a_parameter_its_name():
    hoppings = double([1, 2])[:, None, None, None] * -torch.ones(2, 1, 1)
    chain = tp.Hamiltonian.from_tight_binding(2.0, [-1, 1], hoppings, kpoints=4)
    state = tp.thermal_state(chain, 1, 1.0)
    options = {"observables": ["populations"], "parameters": {"kx": [1, 2]}}
    data = tp.propagate(chain, state, [0, 0.1], **options).to_xarray()
    assert (data.populations.dims, data.kx_.units) == (("kx", "time", "kpoint", "level"), "1/bohr")
    expected = 1 / (1 + np.exp(-2 * data.kx * np.cos(2 * data.kx_)))
    np.testing.assert_allclose(data.populations[:, 1, :, 0], expected, atol=1e-9)
    assert "kx" not in tp.propagate(chain, state, [0, 0.1]).to_xarray()
