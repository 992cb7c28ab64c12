import math

import pytest
import torch

import torchpt as tp


def oscillator(time, strength=0.3):
    """Its frequency is 1/2, so a kick k gives the dipole 2 k sin(t / 2) and the current k."""
    terms = [tp.Kinetic(), tp.Potential(lambda x: x**2 / 8), tp.Kick(strength, time=time)]
    hamiltonian = tp.Hamiltonian(tp.Grid(-8, 8, 32, periodic=False), terms)
    return hamiltonian, tp.thermal_state(hamiltonian, 1, math.inf)


class Keep(tp.Callback):
    def on_save(self, run, frame):
        if frame.time == 1:
            self.state = frame.state


@pytest.mark.parametrize("gradient", [False, True])
def test_a_kick_does_not_act_again_on_any_state_saved_just_after_it(gradient):
    strength = torch.tensor([0.3, 0.3], dtype=torch.float64, requires_grad=gradient)
    hamiltonian, start = oscillator(1, strength)
    keep = Keep()
    first = tp.propagate(hamiltonian, start, [0, 1], keep_states=True, callbacks=[keep])
    longer = tp.propagate(hamiltonian, start, [0, 1, 1.5], keep_states=True)
    again = tp.propagate(hamiltonian, first.final, [1]).final
    saved = [first.final[0], first.states[1, -1], first.states[..., -1].to("cpu"), keep.state[1]]
    with torch.no_grad():
        for state in [*saved, longer.states[:, 1], again, first.states[:, 0]]:
            result = tp.propagate(hamiltonian, state, [1, 2], observables=["dipole"])
            assert result.observables["dipole"][:, -1] == pytest.approx(
                0.6 * math.sin(0.5), abs=1e-4
            )
        with pytest.raises(ValueError, match="have had the kick"):
            tp.propagate(hamiltonian, first.states[0], [1, 2])


@pytest.mark.parametrize("method", [tp.Splitting(0.15), tp.Auto()], ids=repr)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("index", [1, 3, 6, 7])
def test_a_kick_that_misses_a_save_time_by_rounding_acts_just_before_it(index, dtype, method):
    times = (0.3 * torch.arange(8, dtype=dtype)).double()
    hamiltonian, start = oscillator(round(0.3 * index, 1), 0.01)
    result = tp.propagate(hamiltonian, start, times, method=method, observables=["current"])
    assert result.observables["current"][index - 1 : index + 1, 0] == pytest.approx(
        [0, 0.01], abs=1e-5
    )
