"""Likely slips get a warning that names their key, and refusals point to the remedy."""

import warnings

import pytest

import torchpt as tp
from tests.runfile.files import write
from torchpt.runfile import lint
from torchpt.runfile.examples import examples
from torchpt.runfile.reader import RunFile, Source
from torchpt.sweeps.api import check

SOUND = """
parameters = { lambda = "800 nm", I = "1e13 W/cm^2", cells = 2 }
system = { type = "grid", lower = -8, upper = "4 Å", points = 16 }
state = { electrons = 1, temperature = "300 K" }
time = { stop = 200 }
run.checkpoint_every = "5 min"
terms = [
  { type = "kinetic" },
  { type = "kick", strength = 0.001, time = 3 },
  { type = "field", pulse = { file = "pulse.dat" } },
  { type = "field", pulse = "0.01 * sin(t)" },
  { type = "field", pulse = [
    { type = "gaussian", amplitude = "I", omega = "photon(lambda)", duration = 10, delay = 30 },
    { type = "sin2", amplitude = 0.01, omega = "400 nm", duration = "5 fs", phase = "90 deg" },
  ] },
]
"""


def said(folder, text, table="0 0\n10 0.1\n20 0.1\n30 0"):
    write(folder, table, "pulse.dat")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lint.warn(RunFile(Source.read(write(folder, text))))
    assert all(warning.category is tp.InputWarning for warning in caught)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", delay = 30", "", "terms[5].pulse.sum[1]: The pulse is already on at the start"),
        ("delay = 30", "delay = 300", "The pulse lies outside the run"),
        ('"90 deg"', "0, delay = -50", "already on"),
        ('{ type = "kinetic" },', "", "no kinetic energy"),
        ('.dat"', '.dat", delay = "5 fs"', "pulse.dat runs from t = 0 to 30"),
        ('.dat"', '.dat", delay = -15', "part of it comes before"),
        ("time = 3", "time = 300", "terms[2]: The kick's time is outside"),
        (
            '"800 nm"',
            "800",
            'photon(lambda) is 800 with no unit, which means atomic units. Write "8',
        ),
        ('"800 nm"', "0.8", "photon(lambda) is 0.8"),
        ('"400 nm"', "400", "omega is 400 with no unit"),
        ('"1e13 W/cm^2"', "1e13", "amplitude = 'I' is 1e+13"),
        ("parameters =", "sweep.product.I = [0.1, 1e14]\nparameters =", "is 1e+14"),
        ("0.01 * sin", "1e9 * sin", "terms[4].pulse: The field reaches an amplitude of 1e+09"),
        ('"300 K"', "300", "state.temperature: temperature is 300 with no unit"),
        ('"5 fs"', "5e-15", '"5e-15 s"'),
        ('"4 Å"', "4e-10", '"4e-10 m"'),
        ('"90 deg"', "90", '"90 deg"'),
    ],
    ids=lambda text: text[:20],
)
def test_a_slip_is_named_once(tmp_path, old, new, message):
    assert old in SOUND
    (only,) = said(tmp_path, SOUND.replace(old, new))
    assert message in only


def test_a_table_in_si_units_with_no_header(tmp_path):
    strong, short = sorted(said(tmp_path, SOUND, "0 0\n1e-15 1e9\n2e-15 0"), reverse=True)
    assert "amplitude of 1e+09" in strong
    assert "Check its delay and units" in short


def test_sound_files_are_quiet(tmp_path):
    own_units = """
    system = { type = "matrices", h0 = [[0, 0], [0, 5000]], position = [[0, 1], [1, 0]] }
    terms = [{ type = "field", pulse = { type = "continuous", amplitude = 1e3, omega = 5000 } }]
    state = { electrons = 1, temperature = 300 }
    time.stop = 0.01
    """
    meant = SOUND.replace("800 nm", "800 au").replace("300 K", "300 au")
    for text in (SOUND, own_units, meant, SOUND.replace('"800 nm"', "15118"), *examples().values()):
        assert said(tmp_path, text) == []


def test_check_warns_too(tmp_path):
    said(tmp_path, SOUND.replace(", delay = 30", ""))
    with pytest.warns(tp.InputWarning, match="peaks at its delay"):
        check(tmp_path / "run.toml", None, None)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("time = {", "method.step = 0.1\ntime = {", "give a type that has it: PTIM"),
        ("points = 16", "spacing = 0.5", "Give points, the length of the box over the spacing"),
        ("points = 16", "points = 16.5", "points is 16.5, where a whole number"),
        ("points = 16", 'points = "33/cells"', "points = '33/cells' is 16.5"),
        ("points = 16", "points = 16, electrons = 2", "Move it to [state]"),
        ("stop = 200", "stop = 200, step = 1", "Move it to [method]"),
        ('omega = "400', 'wavelength = "400', "Give omega, which also takes a wavelength"),
        ("amplitude = 0.01", "intensity = 1e13", "Give amplitude"),
        ('"5 fs"', '"5 fs", ramp = 3', "give a type that has it: trapezoid"),
        ("parameters =", 'sweep.product.g = ["length"]\nparameters =', "Only numbers can be swept"),
        ("parameters =", 'sweep.product.b = ["6-31g"]\nparameters =', "Only numbers can be swept"),
        ('"5 min"', '"often"', "Give seconds"),
    ],
    ids=lambda text: text[:20],
)
def test_a_refusal_points_to_the_remedy(tmp_path, old, new, message):
    said(tmp_path, SOUND)
    with pytest.raises(ValueError) as caught:  # noqa: PT011
        check(write(tmp_path, SOUND.replace(old, new)), None, None)
    assert message in str(caught.value)
