import math

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.hamiltonian.tools import atom, close, hartree_fock, span
from tests.systems import double
from torchpt import spectra

TIMES = span(0, 400, 2001)


def response(times, kick_time=0.0):
    """The dipole per unit kick of two lines, at 0.7 and 1.9 with strengths 1.5 and 0.5."""
    s = (times - kick_time).clamp(min=0)[:, None]
    return 1.5 * torch.sin(0.7 * s) / 0.7 + 0.5 * torch.sin(1.9 * s) / 1.9


def area(omega, values, low=0.0, high=math.inf):
    return torch.trapezoid(values * ((omega >= low) & (omega < high)), omega)


@pytest.mark.parametrize("window", [*spectra.WINDOWS, lambda u: 1 - 3 * u**2 + 2 * u**3])
def test_peaks_have_their_places_and_oscillator_strengths(window):
    omega, values = spectra.absorption(TIMES, 3 + 0.01 * response(TIMES), 0.01, window=window)
    close(omega[values.argmax()], 0.7, 3e-3)
    slack = 0.05 if window in ("none", "exponential") else 1e-4
    close(area(omega, values, 0, 1.3), 1.5, slack)
    close(area(omega, values, 1.3, 2.5), 0.5, slack)


def test_the_exponential_window_gives_lorentzians_at_any_frequencies():
    omega, rate = span(0.1, 1.2, 1200), math.log(1e4) / 400
    _, values = spectra.absorption(TIMES, response(TIMES), 1, window="exponential", omega=omega)
    alpha = sum(f / (w * w - (omega + 1j * rate) ** 2) for f, w in [(1.5, 0.7), (0.5, 1.9)])
    close(values, 2 / math.pi * omega * alpha.imag, 3e-3)


@pytest.mark.parametrize("kick_time", [30.0, 30.07])
def test_a_late_kick_need_not_fall_on_a_save_time(kick_time):
    times, omega = torch.cat([double([-5, 11]), 30 + TIMES]), span(0, 3, 50)
    late = spectra.absorption(
        times, 2 - response(times, kick_time), -1, kick_time=kick_time, omega=omega
    )
    close(late[1], spectra.absorption(TIMES, response(TIMES), 1, omega=omega)[1], 1e-2)


def test_the_spectrum_is_taken_along_each_members_kick():
    kicks = double([[0.1, 0], [0, -0.2], [0.3, 0.4]])
    dipole = response(TIMES) * (kicks * double([1, 3]))[:, None]
    omega, values = spectra.absorption(TIMES, dipole, kicks)
    close(area(omega, values), [2, 6, 2 * (0.36 + 3 * 0.64)], 1e-3)
    close(spectra.absorption(TIMES, dipole, tuple(kicks.T))[1], values, 0)


def test_an_interacting_atom_meets_the_sum_rule_whenever_and_however_hard_it_is_kicked():
    helium = atom(*hartree_fock(), charge=2, extent=10, points=40, spin="restricted")
    state, strength = tp.thermal_state(helium, 2, math.inf), [1e-3, 2e-3]
    times, options = span(0, 30, 151), {"method": tp.Exponential(0.1), "observables": ["dipole"]}
    early = tp.propagate(helium, tp.kick(helium, state, strength), times, **options)
    omega, values = spectra.absorption(times, early.observables["dipole"], strength)
    close(area(omega, values), 2.0, 0.002)
    assert values.min() > -1e-3 * values.max()
    close(values[0], values[1], 1e-4)

    times = span(0, 32, 161)
    late = tp.propagate(helium + tp.Kick(1e-3, 2.0), state, times, **options)
    close(
        spectra.absorption(times, late.observables["dipole"], 1e-3, kick_time=2.0)[1],
        values[0],
        1e-6,
    )


def test_the_power_of_a_pure_tone_and_parsevals_theorem():
    signal = torch.stack([3 * torch.cos(1.1 * TIMES), 4 * torch.sin(1.1 * TIMES + 0.2)], 1)
    close(spectra.harmonics(TIMES, signal, omega=1.1)[1] / (25 * 100**2), 1.0, 1e-6)
    omega, power = spectra.harmonics(TIMES + 7, signal)
    close(power[::40], spectra.harmonics(TIMES, signal, omega=omega[::40])[1], 1e-6)
    close(area(omega, power) / math.pi, 12.5 * 400 * 3 / 8, 1e-3)


def test_the_harmonic_cutoff_of_hydrogen_follows_the_three_step_law():
    """The plateau ends at Ip + 3.17 Up, plus the 0.32 Ip of Lewenstein's quantum correction."""
    frequency, amplitude = 0.057, double([0.06, 0.075, 0.09])
    cycle = 2 * math.pi / frequency
    field = tp.Field(tp.pulses.Trapezoid(amplitude, frequency, 4 * cycle, cycle))
    hydrogen = atom(field, tp.Absorber(40, 0.6), extent=110, points=512, periodic=True)
    state = tp.thermal_state(atom(extent=110, points=512, periodic=True), 1, math.inf)
    close(state.energies[0], -0.669777, 1e-5)
    times = span(0, 4 * cycle, 801)
    result = tp.propagate(
        hydrogen, state, times, method=tp.Splitting(0.14, order=2), observables=["acceleration"]
    )
    omega, power = spectra.harmonics(times, result.observables["acceleration"], window="blackman")
    ponderomotive = amplitude**2 / (4 * frequency**2)
    law = 0.669777 + 3.17 * ponderomotive
    inside = (omega > 0.669777) & (omega < law[:, None])
    plateau = torch.where(inside, power, torch.nan).nanmedian(1, keepdim=True).values
    cutoff = (omega * (power > plateau)).amax(1)
    assert (cutoff[-1] - cutoff[0]) / (ponderomotive[-1] - ponderomotive[0]) == pytest.approx(
        3.17, rel=0.1
    )
    close(cutoff, law + 0.32 * 0.669777, 2 * frequency)
    assert (power / plateau)[omega > law[:, None] + 15 * frequency].max() < 1e-3


def test_spectra_are_differentiable_and_keep_a_failed_member_to_itself():
    times, rng = span(0, 3, 12), np.random.default_rng(0)
    signal, strength = (double(rng.normal(size=s)).requires_grad_() for s in ((2, 12, 1), 2))

    def both(signal, strength):
        chosen = spectra.harmonics(times, signal, omega=double([0, 1.5]))[1]
        return torch.cat([spectra.absorption(times, signal, strength)[1], chosen], 1)

    assert torch.autograd.gradcheck(both, (signal, strength), fast_mode=True)
    broken = signal.detach().clone()
    broken[0, 5:] = math.nan
    with torch.device("meta"):
        found = spectra.absorption(times, broken, strength)[1]
    assert found[0].isnan().all()
    close(found[1], both(signal, strength)[1, :-2], 1e-14)


def test_single_precision_times_count_as_even():
    omega, values = spectra.absorption(TIMES.float(), response(TIMES).float(), 1)
    close(area(omega, values), 2.0, 1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": TIMES**1.01}, "not evenly spaced"),
        ({"times": TIMES.flip(0)}, "must increase"),
        ({"times": TIMES[:5], "dipole": response(TIMES[:5])}, "at least 8 times"),
        ({"times": TIMES[:1], "dipole": response(TIMES[:1])}, "at least 8 times"),
        ({"kick_time": 399.5}, "at least 8 times"),
        ({"kick_time": -1}, "kick_time is -1"),
        ({"kick_time": 400}, "kick_time is 400"),
        ({"dipole": response(TIMES).T}, "time, axes"),
        ({"strength": 0}, "strength is zero"),
        ({"dipole": response(TIMES).expand(-1, 3)}, "one per axis"),
        ({"dipole": response(TIMES).expand(2, -1, -1), "strength": [1, 2, 3]}, "do not broadcast"),
        ({"window": "hamming"}, "Unknown window"),
        ({"window": lambda u: 1.0}, "The window has shape"),
        ({"omega": [1, 20]}, "Save more often"),
    ],
)
def test_bad_series_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        spectra.absorption(**{"times": TIMES, "dipole": response(TIMES), "strength": 1} | changes)


def ringing(times):
    """The current of `response`."""
    return (1.5 * torch.cos(0.7 * times) + 0.5 * torch.cos(1.9 * times))[:, None]


def susceptibility(omega):
    return 1.5 / (0.7**2 - omega**2) + 0.5 / (1.9**2 - omega**2)


@pytest.mark.parametrize("moment", [0.0, 2.0, 2.13])
def test_the_dielectric_function_of_lorentz_and_drude(moment):
    omega, volume, since = span(0.1, 2.5, 49), double([[30.0], [60.0]]), TIMES - moment
    current = 0.01 * (ringing(since) + 0.8) * (since >= 0)[:, None] + 0.3 * (moment > 0)
    options = {"kick_time": moment, "omega": omega, "window": lambda u: torch.exp(-20 * u)}
    epsilon = spectra.dielectric(TIMES, current, 0.01, volume[:, 0], **options)[1]
    damped = omega + 20j / since[-1]
    exact = 1 + 4 * math.pi / volume * damped / omega * (susceptibility(damped) - 0.8 / damped**2)
    close(epsilon / exact, torch.ones_like(exact), 5e-3)
    assert (epsilon.imag > 0).all()


def test_an_insulator_loses_the_false_drude_pole_of_its_mesh():
    current, omega = 0.01 * (ringing(TIMES) + 0.3), double([0, 1e-9, 0.004, 0.2])
    options = {"insulator": True, "omega": omega, "window": "blackman"}
    epsilon = spectra.dielectric(TIMES, current, 0.01, 30, **options)[1]
    close(epsilon, (1 + 4 * math.pi / 30 * susceptibility(omega)).to(epsilon), 3e-3)
    grid, metal = spectra.dielectric(TIMES, current, 0.01, 30)
    close(metal[:50], spectra.dielectric(TIMES, current, 0.01, 30, omega=grid[:50])[1], 1e-7)
    assert metal[0].imag > 1000
    with pytest.raises(ValueError, match="insulator=True"):
        spectra.dielectric(TIMES, current, 0.01, 30, omega=omega)


def test_pade_gives_lorentzians_from_a_short_run_and_says_when_it_cannot():
    times = TIMES[:51]
    dipole = torch.stack([3 + 0.01 * response(times), math.nan * response(times)])
    omega, values = spectra.pade(times, dipole, 0.01, width=0.01)
    close(values[0], 2 / math.pi * omega * susceptibility(omega + 0.01j).imag, 2e-4)
    assert values[1].isnan().all()
    crowded = torch.sin(times[:, None] * (span(1, 60, 60) ** 2 * 0.618 % 12)).sum(1)
    with pytest.warns(tp.AccuracyWarning, match="has not settled"):
        spectra.pade(times, crowded, 1.0, width=0.01)


@pytest.mark.parametrize("omega", [None, [0.0, 1e-12, 0.3, 1.0]])
def test_the_conductivity_of_damped_carriers_in_a_magnetic_field(omega):
    # j_x + i j_y = j(0) exp(-(0.1 - 0.4 i) t), after kicks along (3, 4) between two saves.
    since, strength = (TIMES - 20.05).numpy(), double([[1e-3], [2e-3]]) * double([3, 4])
    turning = np.exp((0.4j - 0.1) * since) * (since > 0) * (strength.numpy() @ [[1], [1j]])
    current = 0.7 + np.stack([turning.real, turning.imag], -1)
    options = {"kick_time": 20.05, "window": "none", "omega": omega}
    omega, sigma = spectra.conductivity(TIMES, current, strength, [2, 4], **options)
    rate, low = 0.1 - 1j * omega.numpy()[:, None], omega.numpy() <= 1
    expected = (rate * [0.6, 0.8] + 0.4 * np.array([-0.8, 0.6])) / (rate**2 + 0.4**2)
    assert omega[0] == 0
    np.testing.assert_allclose(sigma[:, low], [expected[low] / 2, expected[low] / 4], atol=3e-3)


def test_an_insulators_constant_current_is_removed_and_its_hall_response_stays():
    current = torch.stack([torch.cos(2 * TIMES) + 0.3, torch.sin(2 * TIMES) + 0.2], -1)
    sigma = spectra.conductivity(TIMES, current, [1, 0], 1, insulator=True, omega=0)[1]
    np.testing.assert_allclose(sigma, [[0, 0.5]], atol=0.01)
    assert spectra.conductivity(TIMES, current, [1, 0], 1, omega=0)[1].real.min() > 10
