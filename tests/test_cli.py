import subprocess
import sys

import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

from tests.runfile.files import GRID, ONE, RING, load, write
from torchpt import cli
from torchpt.postprocess import spectrum
from torchpt.runfile.examples import examples

TRAP = """
sweep.product = { w = [0.5, 1.0], when = [0, 2] }
system = { type = "grid", lower = -7, upper = 7, points = 28 }
terms = [
  { type = "kinetic" },
  { type = "potential", v = "(w*x)^2 / 2" },
  { type = "kick", strength = "0.01*w", time = "when" },
]
state.electrons = 1
method = { type = "Exponential", step = 0.25 }
time = { stop = 60.1, every = 0.25 }
output = { observables = ["current"], tensorboard = false }
"""
TWO_LEVELS = """
sweep.product.E = [0.001, 0.002]
system = { type = "matrices", h0 = [[0, 0], [0, 2.6]], position = [[0, 1], [1, 0]] }
terms = [{ type = "field", pulse = { type = "sin2", amplitude = "E", omega = 1, duration = 50 } }]
state.electrons = 1
method = { type = "Exponential", step = 0.25 }
time = { stop = 50, every = 0.5 }
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        assert cli.main(line.split()) == status
        printed = capsys.readouterr()
        return printed.out + printed.err

    return command


@pytest.fixture
def figures(monkeypatch):
    """The figures that are saved, by name. Only the dipole's is rendered, which takes time."""
    saved, save = {}, Figure.savefig

    def note(figure, path, **options):
        saved[path.stem] = figure
        if path.stem == "dipole":
            save(figure, path, **options)

    monkeypatch.setattr(Figure, "savefig", note)
    return saved


def test_the_lattice_example_runs(command, tmp_path):
    write(tmp_path, command("example lattice").replace("stop = 1", "stop = 0.02"))
    printed = command("run run.toml --out out")
    assert "100%" in printed
    assert "6 of 6 reached t = 0.02" in printed
    assert "out/result.nc" in printed
    data = load(tmp_path / "out")
    assert data.omega.values.tolist() == [10, 20, 30, 40, 50, 60]
    np.testing.assert_allclose(data.trace, 20, atol=1e-10)
    np.testing.assert_allclose(data.chemical_potential, 3.299, atol=1e-3)  # from the paper
    assert "torchpt resume out" in command("run run.toml --out out", 2)


@pytest.mark.parametrize("name", examples())
def test_every_example_passes_the_check(name, command, tmp_path):
    if name == "water":
        pytest.importorskip("pyscf")
    assert name in command("example")
    write(tmp_path, command(f"example {name}"))
    labels = [line.split()[0] for line in command("check run.toml").splitlines()]
    assert {"members", "method", "memory"} <= set(labels)
    assert [path.name for path in tmp_path.iterdir()] == ["run.toml"]


def test_the_exit_status_tells_what_happened(command, tmp_path):
    write(tmp_path, GRID.replace("0.2]", "-1]") + RING.replace("a*sin", "sqrt(a)*sin"))
    assert "member 4 (a=-1, w=2): terms[2]" in command("run run.toml --out out --quiet", 1)
    assert "3 of 6 reached t = 0.5" in command("resume out --until 0.5", 1)
    for line, message in [
        ("example latice", "Did you mean 'lattice'?"),
        ("run absent.toml --out new", "There is no file"),
        ("run run.toml --out run.toml", "is a file"),
        ("run run.toml --out new --workers 0", "whole number"),
        ("run run.toml --out new --device tpu", "Unknown device"),
        ("check run.toml --memory 2", "amount of memory"),
        ("resume out --until 3eV", "unit of energy"),
        ("plot new", "There is no"),
        ("plot out --at q=1", "not a swept parameter"),
        ("spectrum out --kind absorption", "exactly one kick"),
    ]:
        assert message in command(line, 2)


def test_plots_are_maps_for_two_parameters_and_curves_for_one(command, figures, tmp_path):
    write(tmp_path, GRID + RING + '[output]\nobservables = ["dipole", "density"]')
    command("run run.toml --out out")
    data = load(tmp_path / "out")
    assert "trace3.png" in command("plot out")
    axes = figures["dipole"].axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("w", "a")
    np.testing.assert_array_equal(axes.collections[0].get_array(), data.dipole[..., -1, 0])
    command("plot out --at a=0.19")
    axes = figures["dipole"].axes[0]
    assert axes.get_title() == "a = 0.2"
    np.testing.assert_array_equal([x.get_ydata() for x in axes.lines], data.dipole[1, ..., 0])
    np.testing.assert_array_equal(
        figures["density"].axes[0].lines[2].get_ydata(), data.density[1, 2, -1]
    )
    write(tmp_path, ONE + RING)
    command("run run.toml --out out --overwrite")
    assert not (tmp_path / "out/plots/dipole.png").exists()
    command("plot out")
    assert len(figures["dipole"].axes[0].lines) == 1


def test_an_oscillator_absorbs_at_its_frequency(command, figures, tmp_path, monkeypatch):
    monkeypatch.setattr(spectrum, "_SLAB", 300)
    write(tmp_path, TRAP)
    command("run run.toml --out out")
    command("spectrum out --up-to 54.4eV --at when=2")
    strength = xarray.load_dataset(tmp_path / "out/spectrum.nc").absorption
    np.testing.assert_allclose(strength.integrate("frequency"), 1, atol=2e-3)
    np.testing.assert_allclose(strength.idxmax("frequency"), [[0.5, 1]] * 2, atol=0.03)
    x, y = figures["absorption"].axes[0].lines[1].get_data()
    assert x[y.argmax()] == pytest.approx(27.2, abs=0.6)


def test_a_weak_field_is_scattered_at_its_own_frequency(command, figures, tmp_path):
    write(tmp_path, TWO_LEVELS)
    command("run run.toml --out out")
    command("spectrum out --window none")
    power = xarray.load_dataset(tmp_path / "out/spectrum.nc").harmonics.interp(frequency=1)
    polarizability = 2 * 2.6 / (2.6**2 - 1)
    np.testing.assert_allclose(power, (polarizability * power.E * 50 / 4) ** 2, rtol=0.01)
    assert figures["harmonics"].axes[0].get_xlabel() == "harmonic order"


def test_the_module_runs_and_imports_nothing_heavy_for_it():
    line = [sys.executable, "-X", "importtime", "-m", "torchpt", "example", "lattice"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert done.stdout == examples()["lattice"]
    imported = {row.split("|")[-1].strip() for row in done.stderr.splitlines()}
    assert not imported & {"xarray", "matplotlib", "tensorboard", "pydantic", "distributed"}
