"""The sum rule, free carriers and signs of aliasing, against systems that are solved by hand."""

import math

import pytest
import torch

import torchpt as tp
from tests.hamiltonian.tools import close
from tests.systems import double


def test_the_sum_rule_of_two_levels_is_their_oscillator_strength():
    gaps = double([0.5, 2.0])
    h0 = gaps[:, None, None] * double([[0, 0], [0, 1]])
    H = tp.Hamiltonian.from_matrices(h0, position=[[0, 0.7], [0.7, 0]])
    found = tp.diagnostics.kick_sum_rule(H, tp.State([[1], [0]], [[1]]), [[1e-5], [-2e-5]], time=3)
    close(found, (2 * gaps * 0.7**2).expand(2, 2), 1e-8)


@pytest.mark.parametrize("periodic", [True, False])
def test_the_sum_rule_on_a_grid_counts_the_electrons(periodic):
    terms = [tp.Kinetic(), tp.Potential(lambda x: x**2 / 2)]
    H = tp.Hamiltonian(tp.Grid(-7, 7, 48, periodic=periodic), terms)
    moving = tp.kick(H, tp.thermal_state(H, 2, math.inf), 0.3)
    close(tp.diagnostics.kick_sum_rule(H, moving, 0.01), 2, 1e-8)


def test_free_carriers_are_the_holes_and_electrons_of_each_band():
    H = tp.Hamiltonian(tp.Grid(0, 1, 4), [tp.Kinetic()], "restricted", kpoints=2)
    filling = double([[[1, 0], [1, 0]], [[0.9, 0.0], [1, 0.1]]])
    state = tp.State(torch.eye(4, 2).expand(2, 2, 4, 2), filling.diag_embed())
    close(tp.diagnostics.free_carriers(H, state), [0, 0.2], 1e-14)


def line(every):
    """The absorption of one electron at omega = 0.5, from saves that are `every` apart."""
    times = torch.arange(0, 400, every, dtype=torch.float64)
    return tp.spectra.absorption(times, 2 * torch.sin(times / 2), 1.0)


def test_an_aliased_line_misses_the_sum_rule_or_is_negative():
    signs = tp.diagnostics.absorption_aliasing
    assert signs(*line(2)) == signs(*line(2), 1, volume=50) == []
    assert signs(*line(8), 1) == ["The spectrum misses its sum rule by 157%."]  # at -0.285
    assert signs(*line(8)) == ["Part of the absorption is negative."]
    assert signs(*line(8), 1, up_to=0.005) == []
    assert "plasma frequency, 2 hartree" in signs(*line(2), 1, volume=math.pi)[0]
    with pytest.raises(ValueError, match="returns them"):
        signs(line(2)[0], line(8)[1])


def test_harmonics_must_die_away_below_the_nyquist_frequency():
    times, signs = torch.arange(0, 200, 0.5).double(), tp.diagnostics.harmonics_aliasing
    assert signs(times, times.sin(), carrier=1) == []
    assert signs(times, times.sin(), carrier=[1, 3]) == ["The pulse's frequency is 3 hartree."]
    faint = times.sin() + 1e-4 * (6 * times).sin()
    assert signs(times, faint) == []
    assert "not died away" in signs(times, faint, observable="dipole")[0]
    with pytest.raises(ValueError, match="Use one of"):
        signs(times, faint, observable="energy")
