"""The keys for open systems, lattices and written states, against SciPy and closed forms."""

import io

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.linalg import expm
from scipy.optimize import brentq

import torchpt as tp
from tests.dissipation.models import kerr, solved
from tests.runfile.files import load, run, write
from torchpt.runfile.examples import example
from torchpt.runfile.reader import RunFile, Source
from torchpt.sweeps.division import divide

TIMES = np.linspace(0, 2, 5)
END = "time = { stop = 2, every = 0.5 }\n"
ALL = END + 'output.states = "all"\n'
QUBIT = 'system = { type = "matrices", h0 = [[0, 0.3], [0.3, 1]] }\n'
H0, DOWN, UP = np.array([[0, 0.3], [0.3, 1]]), np.array([[0, 1], [0, 0]]), np.diag([0, 1.0])


def rho_of(data):
    """Chunks of a lower rank are filled up with NaN."""
    phi, sigma = (np.nan_to_num(data[name].values) @ [1, 1j] for name in ("phi", "sigma"))
    return phi @ sigma @ phi.conj().swapaxes(-1, -2)


def close(found, exact, atol=3e-6):
    np.testing.assert_allclose(found, exact, rtol=0, atol=atol)


def test_the_qubit_example_ends_on_the_line_of_the_bloch_equations(tmp_path):
    data = run(tmp_path, example("qubit").replace('"20 us"', '"60 us"'))
    rabi, detuning, t1, t2 = 2 * np.pi * data.rabi, 2 * np.pi * data.detuning, 2, 1.5
    saturation = rabi**2 * t1 * t2
    close(data.excited[..., -1], saturation / 2 / (1 + (detuning * t2) ** 2 + saturation))


@pytest.mark.parametrize(
    ("rate", "function"),
    [
        ('"g"', lambda g, t: g),
        ('"g * (t > 0.7)"', lambda g, t: g * (t > 0.7)),
        (
            '{ type = "continuous", amplitude = "g", omega = 1 }',
            lambda g, t: g * np.sin(t),
        ),
    ],
)
def test_swept_rates_of_time_with_a_complex_drive(rate, function, tmp_path):
    text = f"""
    sweep.product.g = [0, 0.4, 2]
    state.ket = {{ real = [0.6, 0], imag = [0, 0.8] }}
    [[terms]]
    type = "lindblad"
    operator = {{ real = [[0, 1], [0, 0]], imag = [[0, 0], [0, "g"]] }}
    rate = {rate}
    [[terms]]
    type = "matrix"
    matrix = [[0, 1], [0, 0]]
    add_adjoint = true
    envelope = {{ real = "g*cos(t)", imag = {{ type = "continuous", amplitude = 1, omega = 3 }} }}
    """
    found, ket = rho_of(run(tmp_path, QUBIT + ALL + text)), np.array([0.6, 0.8j])
    for g, own in zip([0, 0.4, 2], found, strict=True):

        def h(t, _, g=g):
            drive = (g * np.cos(t) + 1j * np.sin(3 * t)) * DOWN
            return H0 + drive + drive.conj().T

        jumps = [(DOWN + 1j * g * UP, lambda t, g=g: function(g, t))]
        close(own, solved(h, jumps, np.outer(ket, ket.conj()), TIMES))


@pytest.mark.parametrize("rate", ['"0.5 rad/fs"', '"1/T"', '"0.32910598 eV"'])
def test_a_rate_in_units(rate, tmp_path):
    text = f"""
    parameters.T = "2 fs"
    system = {{ type = "matrices", h0 = [[0, 0], [0, 1]] }}
    terms = [{{ type = "lindblad", operator = [[0, 1], [0, 0]], rate = {rate} }}]
    state.ket = [0, 1]
    time.stop = "2 fs"
    output.operators.up = [[0, 0], [0, 1]]
    """
    close(run(tmp_path, text).up[-1], np.exp(-1))


@pytest.fixture
def cavity(tmp_path):
    """A run file of sparse matrices, whose members reach different ranks."""
    model = kerr()
    matrices = {"h0": model.h0, "x": model.drives[0][0], "a": model.jumps[0][0]}
    for name, matrix in matrices.items():
        sparse.save_npz(tmp_path / name, matrix.tocoo() if name == "x" else matrix)
    np.savetxt(tmp_path / "vacuum.txt", model.ket)
    return """
    sweep.product.drive = [0.2, 1.5]
    system = { type = "matrices", h0 = { file = "h0.npz" } }
    terms = [
      { type = "matrix", matrix = { file = "x.npz" }, envelope = "drive * exp(-2*(t - 1)^2)" },
      { type = "lindblad", operator = { file = "a.npz" }, rate = 0.8 },
    ]
    state.ket = { file = "vacuum.txt" }
    method.tolerance = 1e-4
    output.operators.a = { file = "a.npz" }
    """


@pytest.mark.parametrize(("chunk", "states"), [(1, "all"), (2, "all"), (2, "final")])
def test_a_low_rank_from_sparse_files_is_extended(cavity, chunk, states, tmp_path):
    text = cavity + f'run.chunk = {chunk}\noutput.states = "{states}"\n'
    run(tmp_path, text + "time = { stop = 1, every = 0.5 }")
    tp.resume(tmp_path / "out", until=2)
    data = load(tmp_path / "out")
    exact = np.array([kerr(amplitude=x).exact(TIMES) for x in (0.2, 1.5)])
    close(rho_of(data), exact if states == "all" else exact[:, -1], 3e-4)
    close(
        data.a.values @ [1, 1j], np.einsum("ij,mtji->mt", kerr().jumps[0][0].toarray(), exact), 1e-3
    )
    assert data.attrs["method"].startswith("LowRank")
    assert 1 == data["rank"][1, 0] <= data["rank"][0, -1] < data["rank"][1, -1] < 20
    assert 0 < data.discarded_weight.max() < 1e-4


@pytest.mark.parametrize("levels", [40, 2000])
def test_memory_is_set_aside_for_the_rank_to_come(levels, tmp_path):
    sparse.save_npz(tmp_path / "a", kerr(levels).jumps[0][0])
    sparse.save_npz(tmp_path / "h0", kerr(levels).h0)
    np.save(tmp_path / "ket", np.eye(levels)[1])
    text = """
    sweep.product.g = { from = 1, to = 2, count = 50 }
    system = { type = "matrices", h0 = { file = "h0.npz" } }
    terms = [{ type = "lindblad", operator = { file = "a.npz" }, rate = "g" }]
    state.ket = { file = "ket.npy" }
    """
    need = divide(RunFile(Source.read(write(tmp_path, ALL + text))), "cpu", None).costs[0].need
    kept = len(TIMES) * 16 * levels * min(levels, 64)
    assert kept < need.stored < 10 * kept


def test_a_gibbs_state_and_a_density_matrix(tmp_path):
    text = 'sweep.product.b = [0.5, 2]\nstate = { statistics = "boltzmann", beta = "b" }'
    gibbs = np.array([expm(-b * H0) / np.trace(expm(-b * H0)) for b in (0.5, 2)])
    close(rho_of(run(tmp_path, QUBIT + ALL + text))[:, -1], gibbs)
    text = 'sweep.product.p = [1, 0.7]\nstate.density_matrix = [["p", 0], [0, "1 - p"]]'
    turn = expm(-2j * H0)
    exact = [turn @ np.diag([p, 1 - p]) @ turn.conj().T for p in (1, 0.7)]
    close(rho_of(run(tmp_path, QUBIT + ALL + text, "written"))[:, -1], exact)


def test_each_spin_has_its_own_matrix_jump_and_ket(tmp_path):
    text = """
    sweep.product.b = [1, 2]
    state.ket = [[0, 1], [1, 0]]
    [system]
    type = "matrices"
    spin = "polarized"
    h0 = { up = [[0, 1], [1, "b"]], down = [[0, 1], [1, "-b"]] }
    [[terms]]
    type = "lindblad"
    operator = { up = [[0, 1], [0, 0]], down = [[0, 0], [0, 1]] }
    """
    found = rho_of(run(tmp_path, ALL + text))
    for member, b in enumerate([1, 2]):
        for spin, (sign, jump, rho) in enumerate([(1, DOWN, UP), (-1, UP, np.eye(2) - UP)]):
            h = np.array([[0, 1], [1, sign * b]])
            close(found[member, :, spin], solved(lambda *_, h=h: h, [(jump, 1)], rho, TIMES))


DIMER = """
sweep.product.U = [3, 6]
system = { type = "matrices", spin = "polarized", h0 = [[0, -1], [-1, 0]] }
"""


@pytest.mark.parametrize("side", [0, 1])
def test_a_guess_picks_the_side_of_a_hubbard_dimer(side, tmp_path):
    text = f"""
    terms = [{{ type = "hubbard", u = "U" }}]
    state = {{ electrons = 2, guess = [[{1 - side}, {side}], [{side}, {1 - side}]] }}
    """
    up = rho_of(run(tmp_path, DIMER + ALL + text))[:, -1, 0].real
    moments = [brentq(lambda m, u=u: u - np.hypot(2, u * m), 0, 1) for u in (3, 6)]
    close(up[:, side, side] - up[:, 1 - side, 1 - side], moments)


def test_interactions_that_change_in_time(tmp_path):
    text = """
    terms = [
      { type = "hubbard", u = "U*sin(t)", profile = [1, 0.5] },
      { type = "local_field", potential = "n*t/U" },
      { type = "mean_field", strength = "cos(U*t)", interaction = { file = "w.npy" } },
    ]
    state.ket = [[1, 0], [0.6, 0.8]]
    """
    np.save(tmp_path / "w", np.einsum("ij,kl->ijkl", DOWN + DOWN.T, UP))
    found, kets = rho_of(run(tmp_path, DIMER + ALL + text)), np.array([[1, 0], [0.6, 0.8]])
    for u, own in zip([3, 6], found, strict=True):

        def h(t, rho, u=u):
            n = rho.diagonal(0, 1, 2).real
            local = u * np.sin(t) * n[::-1] * [1, 0.5] + n.sum(0) * t / u
            hopping = (np.cos(u * t) * n[:, 1, None, None] - 1) * (DOWN + DOWN.T)
            return hopping + local[:, None] * np.eye(2)

        close(own, solved(h, [], kets[:, :, None] * kets[:, None], TIMES))


@pytest.mark.parametrize("axes", [1, 2])
def test_a_trap_that_moves(axes, tmp_path):
    text = f"""
    sweep.product.v = [0.2, 0.5]
    system = {{ type = "grid", lower = {[-7] * axes}, upper = 7, points = 28 }}
    terms = [{{ type = "kinetic" }}, {{ type = "potential", v = "r^2/2 - x*v*t" }}]
    state.electrons = 1
    output.operators.place = "x"
    """
    close(run(tmp_path, END + text).place, np.outer([0.2, 0.5], TIMES - np.sin(TIMES)), 1e-5)


def _archive(**arrays):
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


_CSR = {"format": b"csr", "shape": (2, 2), "data": [1.0], "indices": [1], "indptr": [0, 1, 1]}
JUMP = 'state.ket = [0, 1]\nterms = [{ type = "lindblad", operator = %s }]\n'
DECAY = JUMP % "[[0, 1], [0, 0]]%s"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DECAY % ", rate = -1", "rate is negative"),
        (DECAY % ', rate = "1 MHz"', "rate in MHz is unclear"),
        (DECAY % ", gamma = 1", "Give rate"),
        (DECAY % "" + 'method = { type = "RK4", step = 0.1 }', "RK4.*Lindblad"),
        (DECAY % "" + "output.operators.rank = [[0, 0], [0, 1]]", "'rank' already has a meaning"),
        (JUMP % "[[1]]", "Lindblad operator has shape"),
        (JUMP % "{ up = [[0, 1], [0, 0]] }", "down: This is missing"),
        (JUMP % "{ up = [[0, 1], [0, 0]], down = [[0, 1], [0, 0]] }", "spin='polarized'"),
        ("state.density_matrix = [[1.2, 0], [0, -0.2]]", "not positive"),
        ("state.ket = [[1, 0], [0, 1]]", "ket needs 1 ax"),
        ("state = { ket = [1, 0], beta = 1 }", "ket is the whole state"),
        ("state.rho = [[1, 0], [0, 0]]", "Give density_matrix"),
        ("state = { electrons = 1, guess = [[1, 0], [0, 1]] }", "guess has 2 axes"),
        ('state.ket = { file = "a.npz" }', "sparse matrix, which this key does not take"),
        (
            'state.ket = [1, 0]\n[[terms]]\ntype = "matrix"\nmatrix = [[0, 1], [1, 0]]\n'
            'envelope = { real = 1, imag = "t" }',
            "complex.*add_adjoint",
        ),
    ],
)
def test_bad_keys_are_refused(text, message, tmp_path):
    (tmp_path / "a.npz").write_bytes(_archive(**_CSR))
    with pytest.raises(ValueError, match=message):
        run(tmp_path, QUBIT + END + text)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (_archive(**_CSR)[:-30], "damaged"),
        (_archive(a=np.eye(2)), "holds no sparse matrix"),
        (_archive(**_CSR | {"indices": [7]}), "damaged"),
        (_archive(**_CSR | {"data": [np.nan]}), "NaN"),
        (_archive(**_CSR | {"data": np.array([{}], object)}), "damaged"),
        (_archive(**_CSR | {"shape": (2, 1 << 40)}), "past the limit"),
    ],
    ids=range(6),
)
def test_bad_sparse_files_are_refused(data, message, tmp_path):
    (tmp_path / "a.npz").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        run(tmp_path, QUBIT + END + JUMP % '{ file = "a.npz" }')
