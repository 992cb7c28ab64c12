import numpy as np

from tests.runfile.files import GRID, ONE, RING, load, write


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
