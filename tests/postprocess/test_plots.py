from html.parser import HTMLParser

import numpy as np
import pytest

from tests.runfile.files import GRID, ONE, RING, load, write
from torchpt.postprocess.display import Display
from torchpt.runfile.examples import examples

LABORATORY = """
sweep.product.I = { from = "1e10 W/cm^2", to = "1e14 W/cm^2", count = 9, scale = "log" }
system = { type = "grid", lower = "-0.3 nm", upper = "0.3 nm", points = 12 }
state.electrons = 1
method = { type = "Exponential", step = 0.5 }
time = { stop = "100 as", every = "25 as" }
output = { observables = ["dipole", "excited_charge", "density"], tensorboard = false }
terms = [
  { type = "kinetic" },
  { type = "potential", v = "x^2 / 2" },
  { type = "field", pulse = { type = "continuous", amplitude = "I", omega = "30 eV" } },
]
"""


def test_plots_are_maps_for_two_parameters_and_curves_for_one(command, figures, tmp_path):
    write(tmp_path, GRID + RING + '[output]\nobservables = ["dipole", "density"]')
    command("run run.toml --out out")
    data = load(tmp_path / "out")
    assert "trace3.png" in command("plot out")
    axes = figures["dipole"].axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("w", "a")
    np.testing.assert_array_equal(axes.collections[0].get_array(), data.dipole[..., -1, 0])
    assert "Give the folder" in command("plot run.toml", 2)
    command("plot out/result.nc --at a=0.19")
    axes = figures["dipole"].axes[0]
    assert figures["dipole"].axes[1].get_title() == "a = 0.2"
    t, envelope = figures["dipole"].axes[1].lines[2].get_data()
    np.testing.assert_allclose(envelope, np.sin(3 * t))
    np.testing.assert_array_equal([x.get_ydata() for x in axes.lines], data.dipole[1, ..., 0])
    np.testing.assert_array_equal(
        figures["density"].axes[0].lines[2].get_ydata(), data.density[1, 2, -1]
    )
    write(tmp_path, ONE + RING)
    command("run run.toml --out out --overwrite")
    assert not list((tmp_path / "out/plots").iterdir())
    command("plot out")
    assert len(figures["dipole"].axes[0].lines) == 1


def test_a_run_is_drawn_in_its_own_units_under_its_pulse(command, figures, tmp_path):
    write(tmp_path, LABORATORY)
    command("run run.toml --out out")
    command("plot out")
    data, (response, pulse, key) = load(tmp_path / "out"), figures["dipole"].axes
    assert (response.get_xlabel(), response.get_ylabel()) == ("time (as)", "dipole (nm)")
    np.testing.assert_allclose(response.lines[8].get_xdata(), [0, 25, 50, 75, 100])
    np.testing.assert_allclose(response.lines[8].get_ydata(), data.dipole[8, :, 0] * 0.0529177211)
    t, field = pulse.lines[8].get_data()  # 1e14 W/cm^2 is 27.449 V/nm, and hbar is 658.212 eV as
    np.testing.assert_allclose(field, 27.449 * np.sin(30 * t / 658.212), atol=1e-3)
    assert pulse.get_position().y0 > response.get_position().y1
    assert key.get_yscale() == "log"
    (final,) = figures["final-values"].axes
    assert (final.get_xscale(), final.get_yscale()) == ("log", "log")
    density, change = (x.collections[0].get_array() for x in figures["density-map"].axes[4:6])
    np.testing.assert_allclose(density.sum(0) * 0.05, 1)  # one electron, on points 0.05 nm apart
    np.testing.assert_allclose(change, density - density[:, :1])
    assert "unit of angle" in command("plot out --units deg", 2)


@pytest.mark.parametrize(
    ("name", "flag", "expected"),
    [
        ("lattice", None, {}),
        ("water", None, {}),
        ("water", "fs, EV", {"time": "fs", "energy": "eV"}),
        ("harmonics", None, {"time": "fs", "energy": "eV", "length": "angstrom", "field": "V/nm"}),
        (
            "silicon",
            "MV/cm",
            {"time": "fs", "energy": "eV", "length": "angstrom", "field": "MV/cm"},
        ),
        ("metal", "au,ps", {"time": "ps"}),
    ],
)
def test_the_flag_overrules_the_units_of_the_file(name, flag, expected):
    assert Display.of(examples()[name], flag).chosen == expected


def test_a_solid_density_is_cut_where_it_changes(command, figures, tmp_path):
    text = """
    system = { type = "grid", lower = -4, upper = 4, points = [6, 8, 10] }
    terms = [
      { type = "kinetic" },
      { type = "potential", v = "r^2 / 2" },
      { type = "kick", strength = [0, 0, 0.1] },
    ]
    state.electrons = 1
    method = { type = "Splitting", step = 0.25 }
    time.at = [0, 0.5]
    output = { observables = ["density"], tensorboard = false }
    """
    write(tmp_path, text)
    command("run run.toml --out out")
    command("plot out")
    axes, density = figures["density-map"].axes[1], load(tmp_path / "out").density
    assert axes.get_ylabel() == "z (bohr)"
    change = (density[1] - density[0]).sel(x=0)
    np.testing.assert_allclose(axes.collections[0].get_array(), change, atol=1e-12)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


def test_the_page_needs_no_other_file_and_keeps_text_as_text(command, figures, tmp_path):
    comment = "# </pre><script>alert(1)</script> &amp; Å\n"
    text = "sweep.product.a = [0.1, -1]\nparameters.w = 2\n" + RING.replace(
        "a*sin", "(0<a)**-1*sin"
    )
    write(tmp_path, comment + text + '[[terms]]\ntype = "kick"\nstrength = 1\ntime = 9', "<b>.toml")
    command("run <b>.toml --out out", 1)
    files = command("plot out").split()
    page = Page(tmp_path / files[-1])
    assert not page.tags & {"script", "b", "link"}
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * (len(files) - 1)
    for words in (
        comment,
        "1 of 2 reached t = 0.4",
        "member 1 (a=-1)",
        "<b>.toml: terms[4]: The kick",
    ):
        assert words in page.text
    (tmp_path / files[-1]).write_text("my own notes")
    assert "not replaced" in command("plot out", 2)
