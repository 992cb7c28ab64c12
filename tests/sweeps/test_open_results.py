"""Complex observables, and the series of a dissipative run, in files, logs, reports and plots."""

import numpy as np
import pytest
import scipy.sparse as sparse

from tests.output.reading import read_runs
from tests.runfile.files import ONE, RING, load, run, write

# A qubit that turns about x. The operator is Hermitian for c = 1 alone.
QUBIT = """
sweep.product.c = [1, 0, 3]
system = { type = "matrices", h0 = [[0, 1], [1, 0]] }
state = { phi = [[1], [0]], sigma = [[1]] }
method = { type = "RK4", step = 0.01 }
time = { stop = 0.4, every = 0.1 }
output.operators.a = [[0, 1], ["c", 0]]
"""
EXACT = -0.5j * np.outer([0, 1, -2], np.sin(2 * np.linspace(0, 0.4, 5)))


@pytest.mark.parametrize("chunk", [1, 3])
def test_both_parts_are_stored_and_averaged_however_the_sweep_is_divided(chunk, tmp_path):
    data = run(tmp_path, QUBIT + f"run.chunk = {chunk}")
    assert data.a.dims == ("c", "time", "part")
    np.testing.assert_allclose(data.a.isel(part=0) + 1j * data.a.isel(part=1), EXACT, atol=1e-7)
    mean = read_runs(tmp_path / "out/tensorboard")["mean"]
    np.testing.assert_allclose(mean["observables/a/imag"][1], EXACT.imag.mean(0), atol=1e-6)
    np.testing.assert_allclose(mean["observables/a/real"][1], np.zeros(5), atol=1e-6)


def test_both_parts_are_drawn(command, figures, tmp_path):
    run(tmp_path, QUBIT)
    command("plot out")
    real, imag = figures["a"].axes[:2]
    assert (real.get_ylabel(), imag.get_ylabel()) == ("a, real", "a, imag")
    np.testing.assert_allclose([x.get_ydata() for x in imag.lines], EXACT.imag, atol=1e-7)
    finals = {x.get_ylabel(): x.lines[0].get_ydata() for x in figures["final-values"].axes}
    np.testing.assert_allclose(finals["final a, imag"], EXACT.imag[[1, 0, 2], -1], atol=1e-7)


# A level decays into the one below it, in a system that is large enough for a low rank.
LADDER = """
system = { type = "matrices", h0 = { file = "h0.npz" } }
terms = [{ type = "lindblad", operator = { file = "down.npz" } }]
state.ket = { file = "ket.npy" }
time = { stop = 0.4, every = 0.1 }
"""


def test_what_dissipation_changes_is_shown_as_it_is_and_never_as_drift(command, figures, tmp_path):
    sparse.save_npz(tmp_path / "h0", sparse.diags_array(np.linspace(0, 1, 300)))
    sparse.save_npz(tmp_path / "down", sparse.eye_array(300, k=1))
    np.save(tmp_path / "ket", np.eye(300)[1])
    write(tmp_path, LADDER)
    printed, ranks = command("run run.toml --out out"), [1, 2, 2, 2, 2]
    data, (logged,) = load(tmp_path / "out"), read_runs(tmp_path / "out/tensorboard").values()
    upper = np.exp(-data.time.values)
    purity = pytest.approx(upper**2 + (1 - upper) ** 2, abs=1e-5)
    assert (data["rank"].dims, data["rank"].values.tolist()) == (("time",), ranks)
    assert logged["truncation/rank"][1] == ranks
    assert logged["truncation/discarded_weight"][1] == pytest.approx([0] * 5, abs=1e-9)
    assert logged["dissipation/trace2"][1] == purity
    drifts = {tag for tag in logged if tag.startswith(("drift", "absorbed"))}
    assert drifts == {"drift/orthogonality", "drift/hermiticity", "drift/trace"}
    command("plot out")
    page = (tmp_path / "out/plots/report.html").read_text()
    for summary in printed, page.partition("</table>")[0]:
        assert "up to 2, with a discarded weight of" in summary
        assert "trace " in summary
        assert "trace2" not in summary
    for name, values in ("rank", ranks), ("trace2", purity):
        axes = figures[name].axes[0]
        assert (axes.get_ylabel(), axes.lines[0].get_ydata().tolist()) == (name, values)


def test_without_dissipation_an_operator_may_be_called_rank(command, figures, tmp_path):
    run(tmp_path, ONE + RING + '[output]\noperators.rank = "x"')
    command("plot out")
    page = (tmp_path / "out/plots/report.html").read_text()
    assert page.index("<figcaption>rank") < page.index("Invariants and errors")
    assert "discarded" not in page
