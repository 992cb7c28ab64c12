import numpy as np
import pytest
import xarray

from tests.runfile.files import write
from torchpt.postprocess import spectrum

TRAP = """
sweep.product = { w = [0.5, 1.0], when = [0, 2] }
system = { type = "grid", lower = -7, upper = 7, points = 28 }
terms = [
  { type = "kinetic" },
  { type = "potential", v = "(w*x)^2 / 2" },
  { type = "kick", strength = "0.01*w", time = "when" },
]
state.electrons = 1
time = { stop = 60.1, every = 0.25 }
output = { observables = ["current"], tensorboard = false }
"""
TWO_LEVELS = """
sweep.product.E = [0.001, 0.002]
system = { type = "matrices", h0 = [[0, 0], [0, 2.6]], position = [[0, 1], [1, 0]] }
terms = [{ type = "field", pulse = { type = "sin2", amplitude = "E", omega = 1, duration = 50 } }]
state.electrons = 1
time = { stop = 50, every = 0.5 }
"""


def test_an_oscillator_absorbs_at_its_frequency(command, figures, tmp_path, monkeypatch):
    monkeypatch.setattr(spectrum, "_SLAB", 300)
    write(tmp_path, TRAP)
    command("run run.toml --out out")
    assert "warning" not in command("spectrum out --up-to 54.4eV --at when=2")
    strength = xarray.load_dataset(tmp_path / "out/spectrum.nc").absorption
    np.testing.assert_allclose(strength.integrate("frequency"), 1, atol=2e-3)
    np.testing.assert_allclose(strength.idxmax("frequency"), [[0.5, 1]] * 2, atol=0.03)
    x, y = figures["absorption"].axes[0].lines[1].get_data()
    assert x[y.argmax()] == pytest.approx(27.2, abs=0.6)


def test_a_weak_field_is_scattered_at_its_own_frequency(command, figures, tmp_path):
    write(tmp_path, TWO_LEVELS)
    command("run run.toml --out out")
    assert "warning" not in command("spectrum out --window none")
    power = xarray.load_dataset(tmp_path / "out/spectrum.nc").harmonics.interp(frequency=1)
    polarizability = 2 * 2.6 / (2.6**2 - 1)
    np.testing.assert_allclose(power, (polarizability * power.E * 50 / 4) ** 2, rtol=0.01)
    assert figures["harmonics"].axes[0].get_xlabel() == "harmonic order"


OSCILLATOR = """
system = { type = "matrices", h0 = [[0, 0], [0, 0.5]], position = [[0, 1], [1, 0]] }
terms = [{ type = "kick", strength = 0.001, time = %s }]
state.electrons = 1
time = { stop = 200, every = %g }
output = { observables = ["%s"], tensorboard = false }
"""


def test_a_kick_on_a_rounded_save_time_or_between_two(command, figures, tmp_path):
    text = "sweep.product.when = [0.9, 1.8, 1.0]\n"  # 3 * 0.3 and 6 * 0.3 fall just short
    write(tmp_path, text + (OSCILLATOR % ('"when"', 0.3, "current")).replace("200", "60"))
    command("run run.toml --out out")
    assert "warning" not in command("spectrum out/result.nc")
    strength = xarray.load_dataset(tmp_path / "out/spectrum.nc").absorption
    np.testing.assert_allclose(strength.integrate("frequency"), 1, atol=2e-3)  # 2 omega |x_01|^2


@pytest.mark.parametrize(
    ("every", "signal", "messages"),
    [
        (2, "dipole", {"": None, "--up-to 100eV": "100eV, which the spectrum cannot reach"}),
        (8, "dipole", {"": "misses its sum rule by 157%"}),  # 0.5 lands on -0.285
        (14, "dipole", {"": "misses its sum rule by 90%"}),  # and here on +0.051
        (8, "current", {"": "sum rule"}),
    ],
)
def test_saves_that_are_too_sparse(command, figures, tmp_path, every, signal, messages):
    write(tmp_path, OSCILLATOR % (0, every, signal))
    command("run run.toml --out out")
    for option, message in messages.items():
        said = command(f"spectrum out {option}")
        assert (message in said and "time.every" in said) if message else "warn" not in said


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("every = 0.5", "every = 4", "The pulse's frequency is 1 hartree"),
        ("[0, 2.6]]", "[0, 6]]", "has not died away"),
    ],
)
def test_harmonics_beyond_the_saves(command, figures, tmp_path, old, new, message):
    sudden = TWO_LEVELS.replace('"sin2"', '"continuous", phase = 1').replace(", duration = 50", "")
    write(tmp_path, sudden.replace(old, new))
    command("run run.toml --out out")
    assert message in command("spectrum out")


def test_a_pade_spectrum_finds_a_line_in_one_period(command, figures, tmp_path):
    write(tmp_path, (OSCILLATOR % (0, 0.5, "dipole")).replace("200", "12"))
    command("run run.toml --out out")
    command("spectrum out --pade 0.01 --units Ha")
    omega, strength = figures["absorption"].axes[0].lines[0].get_data()
    exact = 2 / np.pi * omega * (1 / (0.25 - (omega + 0.01j) ** 2)).imag
    np.testing.assert_allclose(strength, exact, atol=1e-3)
    assert "takes the place of --window" in command("spectrum out --pade --window hann", 2)
    assert "needs a crystal" in command("spectrum out --kind dielectric", 2)
