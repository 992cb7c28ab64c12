"""Run files against the same problems written in Python, and the files that are refused."""

import inspect
import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import torchpt as tp
from tests.runfile.files import GRID, ONE, RING, run, write
from torchpt.hamiltonian.term import Term
from torchpt.methods.method import Method
from torchpt.runfile import envelopes, schema, terms
from torchpt.runfile.reader import RunFile, Source
from torchpt.sweeps.api import check

EV, FS = 1 / 27.211386246, 41.341373335
TIMES = torch.linspace(0, 0.4, 3, dtype=torch.float64)
END = "\n[time]\nstop = 0.4\nevery = 0.2\n"


def agree(data, hamiltonian, state, method, names=("dipole", "energy"), atol=1e-8):
    result = tp.propagate(hamiltonian, state, TIMES, method=method, observables=names)
    for name in names:
        np.testing.assert_allclose(data[name], result.observables[name], rtol=0, atol=atol)
    return result


def test_every_term_pulse_kernel_and_method_has_its_keys():
    def exported(module, base):
        found = (getattr(module, name) for name in module.__all__)
        return {x for x in found if inspect.isclass(x) and issubclass(x, base) and x is not base}

    methods = exported(tp, Method) | {tp.Auto}
    for classes, kinds in [
        (exported(tp, Term), terms.TERMS),
        (exported(tp.pulses, tp.pulses.Pulse), envelopes.PULSES),
        (exported(tp.kernels, tp.kernels.Kernel), terms.KERNELS),
        (methods, schema.METHODS),
    ]:
        specs = {name.lower().replace("_", ""): spec for name, spec in kinds.items()}
        assert set(specs) == {kind.__name__.lower() for kind in classes}
        for kind in classes - {
            tp.MeanField,
            tp.Nuclei,
            tp.pulses.Tabulated,
            tp.pulses.PiecewiseConstant,
        }:
            keys = specs[kind.__name__.lower()].model_fields
            assert set(keys) == set(inspect.signature(kind).parameters) - {
                "start",
                "state",
            }  # the run's own


def test_an_atom_with_units_and_interactions(tmp_path):
    text = """
    terms = [
      { type = "kinetic", mass = 1.5 },
      { type = "potential", v = "-2/sqrt(1 + r^2)" },
      { type = "hartree", kernel = "soft_coulomb" },
      { type = "exchange", kernel = "1/sqrt(s + r^2)", fraction = 0.5 },
      { type = "local_field", potential = "0.1*s*n*exp(-x^2)" },
      { type = "absorber", width = "1 Å", strength = "3 eV" },
      { type = "kick", strength = 0.1, time = 0.1 },
      { type = "field", gauge = "velocity", pulse = [
          { type = "sin2", amplitude = "I", omega = "L", duration = "0.02 fs", phase = "90 deg" },
          { type = "trapezoid", amplitude = 0.1, omega = "2*photon(L)", duration = 1, ramp = 0.2 },
      ] },
    ]
    parameters = { I = "1e16 W/cm^2" }
    sweep.zip = { L = ["10 nm", "200 Å"], s = [1, 2] }
    system = { type = "grid", lower = -6, upper = 6, points = 16, periodic = false, stencil = 4, spin = "restricted" }
    state = { electrons = 2, temperature = "3000 K", rank = 2 }
    method = { type = "pt-gauss", step = 0.1, order = 6, solver = { depth = 5 } }
    output = { observables = ["dipole", "energy", "density", "ionised_charge"], operators.charge = "1" }
    """  # noqa: E501
    data = run(tmp_path, text + END)
    omega = 1239.841984 / torch.tensor([10, 20], dtype=torch.float64) * EV
    s = torch.tensor([[1.0], [2.0]], dtype=torch.float64)
    pulse = tp.pulses.Sin2(math.sqrt(1 / 3.50944552), omega, 0.02 * FS, math.pi / 2)
    grid = tp.Grid(-6, 6, 16, periodic=False, stencil=4)
    parts = [
        tp.Kinetic(1.5),
        tp.Potential(lambda x: -2 / (1 + x * x).sqrt()),
        tp.Hartree(tp.kernels.SoftCoulomb()),
        tp.Exchange(lambda r: (s + r * r).rsqrt(), 0.5),
        tp.LocalField(lambda n: 0.1 * s * n * (-(grid.axes[0] ** 2)).exp()),
        tp.Absorber(1.8897261246, 3 * EV),
        tp.Kick(0.1, 0.1),
        tp.Field(pulse + tp.pulses.Trapezoid(0.1, 2 * omega, 1, 0.2), gauge="velocity"),
    ]
    hamiltonian = tp.Hamiltonian(grid, parts, "restricted")
    state = tp.thermal_state(hamiltonian, 2, 315775.0248 / 3000, 2)
    agree(data, hamiltonian, state, tp.PTGauss(0.1, order=6), ("dipole", "energy", "density"))
    np.testing.assert_allclose(data.charge + data.ionised_charge, 2, atol=1e-9)
    np.testing.assert_allclose(data.x, grid.axes[0])
    assert (data.L.values.tolist(), data.L.units) == ([10, pytest.approx(20)], "nm")


def test_a_3d_crystal_with_spin_and_k_points(tmp_path):
    text = """
    terms = [
      { type = "kinetic" }, { type = "potential", v = "cos(x) + 0.5*cos(y) + 0.2*cos(z)" },
      { type = "lda", correlation = 0 }, { type = "hartree", kernel = { type = "coulomb" } },
      { type = "kick", strength = [0, "k", 0] },
    ]
    sweep.product.k = [0.1, 0.2, 0.3]
    system = { type = "grid", lower = 0, upper = "2*pi", points = [3, 4, 3], kpoints = [2, 1, 1], spin = "polarized" }
    state = { electrons = 1.5, magnetization = 0.5, beta = 9, self_consistent = false }
    method = { type = "splitting", step = 0.2 }
    output = { observables = ["current", "occupations", "spin_density"], states = "final" }
    """  # noqa: E501
    data = run(tmp_path, text + END)
    parts = [tp.Kinetic(), tp.Potential(lambda x, y, z: x.cos() + 0.5 * y.cos() + 0.2 * z.cos())]
    parts += [tp.LDA(1, 0), tp.Hartree(tp.kernels.Coulomb()), tp.Kick((0, [0.1, 0.2, 0.3], 0))]
    grid = tp.Grid(0, 2 * math.pi, (3, 4, 3))
    hamiltonian = tp.Hamiltonian(grid, parts, "polarized", kpoints=(2, 1, 1))
    state = tp.thermal_state(hamiltonian, 1.5, 9, None, False, magnetization=0.5)
    names = "current", "occupations", "spin_density"
    result = agree(data, hamiltonian, state, tp.Splitting(0.2), names)
    assert data.occupations.dims == ("k", "time", "spin", "kpoint", "orbital")
    assert data.spin_density.dims == ("k", "time", "x", "y", "z")
    np.testing.assert_allclose(data.chemical_potential, state.mu.expand(3, 2), atol=1e-9)
    stored = tp.State(*(x.values @ [1, 1j] for x in (data.phi, data.sigma)))
    assert tp.measures.density_error(stored, result.final).max() < 1e-8


def test_matrices_against_their_exponential(tmp_path):
    (tmp_path / "phi.csv").write_text("0.6\n0.8\n")
    np.save(tmp_path / "w.npy", np.einsum("ik,jl->ijkl", np.eye(2), np.eye(2)))
    text = """
    sweep.product.g = [0.5, 2]
    system = { type = "matrices", h0 = { real = [["27.211386246 eV", 0], [0, -1]], imag = [[0, "-g"], ["g", 0]] } }
    terms = [
      { type = "matrix", matrix = [[0, 1], [1, 0]], envelope = 0.25 },
      { type = "mean_field", interaction = { file = "w.npy" }, strength = "g" },
    ]
    state = { phi = { file = "phi.csv" }, sigma = [[0.5]] }
    method = { type = "GaugeIM", tolerance = 1e-6, gauge = [{ type = "matrix", matrix = [[1, 0], [0, 0]] }] }
    output = { operators.sz = [[1, 0], [0, -1]], states = "all" }
    """  # noqa: E501
    data = run(tmp_path, text + "time = { stop = 0.1, every = 0.05 }")
    for g in (0.5, 2):  # the mean field g rho commutes with rho
        psi = expm(-0.1j * np.array([[1, 0.25 - 1j * g], [0.25 + 1j * g, -1]])) @ [0.6, 0.8]
        assert data.sz.sel(g=g)[-1] == pytest.approx(0.5 * abs(psi) ** 2 @ [1, -1], abs=3e-6)
    assert data.phi.dims == ("g", "time", "point", "orbital", "part")


def test_a_model_in_single_precision_from_a_kicked_state(tmp_path):
    text = """
    system = { type = "yukawa_trap", cells = 1, points_per_cell = 8, omega = 3, kappa = 0.5 }
    state = { electrons = 2, self_consistent = false, kick = 0.2 }
    method = { type = "RK4", step = 0.01 }
    run.dtype = "complex64"
    """
    data = run(tmp_path, text + END)
    hamiltonian = tp.models.yukawa_trap(1, 8, 3, kappa=0.5)
    state = tp.kick(hamiltonian, tp.thermal_state(hamiltonian, 2, math.inf, None, False), 0.2)
    agree(data, hamiltonian, state, tp.RK4(0.01), atol=1e-4)
    assert data.dipole.dtype == np.float32


def test_the_kick_of_a_state_sets_the_default_tolerance_as_in_python(tmp_path):
    text = """
    system = { type = "yukawa_trap", cells = 1, points_per_cell = 8, amplitude = 0, kappa = 0.5 }
    state = { electrons = 2, kick = 1e-6 }
    time = { stop = 4, every = 1 }
    """
    dipole = run(tmp_path, text).dipole.values[:, 0]
    hamiltonian = tp.models.yukawa_trap(1, 8, amplitude=0, kappa=0.5)
    state = tp.kick(hamiltonian, tp.thermal_state(hamiltonian, 2, math.inf), 1e-4)
    options = {"method": tp.RK4(0.005), "observables": ["dipole"]}
    exact = (
        tp.propagate(hamiltonian, state, range(5), **options).observables["dipole"][:, 0].numpy()
    )
    assert 100 * (dipole - dipole[0]) == pytest.approx(exact - exact[0], abs=0.01 * np.ptp(exact))


def test_tables_equal_the_formulas_that_they_sample(tmp_path):
    x, t = np.linspace(-1, 7, 400), np.linspace(0, 0.5, 200)
    np.savetxt(
        tmp_path / "v.txt",
        np.c_[x, (np.cos(x) + 0.1 * np.sin(2 * x)) / EV],
        header="x (bohr) V (eV)",
    )
    rows = (
        f"{a:.12f};{b:.12f}".replace(".", ",") for a, b in zip(t / FS, np.sin(2 * t), strict=True)
    )
    (tmp_path / "e.csv").write_text("Feld\r\n" + "\r\n".join(rows), encoding="utf-16")
    np.save(tmp_path / "p.npy", np.sin(np.arange(8) * np.pi / 4))
    text = RING.replace('"cos(x) + a*sin(2*x)"', '{ file = "v.txt" }')
    text = text.replace('"sin(x)"', '{ file = "p.npy" }')
    text = text.replace('"sin(w*t)"', '{ file = "e.csv", units = ["fs", "au"] }')
    expected = run(tmp_path, ONE + RING, "formulas")
    np.testing.assert_allclose(run(tmp_path, text).dipole, expected.dipole, atol=1e-7)
    with pytest.raises(ValueError, match=r"terms\[2\]: v.txt runs from -1 to 7 bohr"):
        run(tmp_path, text.replace('"2*pi"', "9"), "wider")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_a_file_as_people_save_it(tmp_path, encoding, end):
    text = "# Größe 1d3\n" + ONE + RING.replace("0.05", "\t5.0D-2").replace("= 0\n", '= "-1 Å"\n')
    (tmp_path / "f").write_bytes(text.replace("\n", end).encode(encoding))
    file = RunFile(Source.read(tmp_path / "f"))
    scope = file.scope(np.arange(1))
    assert file.source.text == text
    assert file.document.method.build(scope) == tp.PTIM(0.05)
    assert file.document.system.build(scope).grid.lower == pytest.approx([-1.8897261246])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("electrons", "electron", "state: Unknown key 'electron'. Did you mean 'electrons'?"),
        ("[method]", "[methods]", "Did you mean 'method'?"),
        ('"drive"', '"driven"', "terms[3]: Unknown type 'driven'. Did you mean 'drive'?"),
        ('"sin(w*t)"', '{ type = "sin2", amplitde = 1 }', "terms[3].envelope: Unknown key 'amp"),
        ("points = 8", "", "system.points: This is missing"),
        ("w*t", "ww*t", "terms[3].envelope: Unknown name 'ww'"),
        ("w*t", "w*t*x", "cannot use x"),
        ('"sin(x)"', '"sin(y)"', "uses y, which this system lacks"),
        ("w*t", "t", "Nothing uses 'w'"),
        ("[1, 2, 3]", '["800 nm"]', "photon(wavelength)"),
        ("[1, 2, 3]", '["1 eV", 2]', "mixes the units"),
        ("beta = 2", 'beta = "300 K"', "K is a unit of energy"),
        ("beta = 2", "beta = 0,5", "decimals with a point"),
        ("beta = 2", "temperature = 300 K", 'in "quotes"'),
        ("beta = 2", "beta = [1, 2]", "To sweep it"),
        ("beta = 2", "beta = 2\nrank = 1", "state: 2 electrons are more than rank=1"),
        ("step = 0.05", "step = 0.05\ntolerance = 1e-3", "method: Give PTIM either step"),
        ("stop = 0.4", 'stop = "w"', "cannot depend on w"),
        ("[state]", '[output]\nobservables = ["dipol"]\n[state]', "Did you mean 'dipole'?"),
        ("[state]", '[output.operators]\n"../up" = "x"\n[state]', "cannot be a name"),
        ("[state]", '[output.operators]\nenergy = "x"\n[state]', "already has a meaning"),
        ("[state]", '[parameters]\np = "q"\nq = "p"\n[state]', "circle"),
        ("[state]", '[run]\nmemory = "100 MB"\n[state]', "One member needs about"),
        ("[sweep.product]", "version = 2\n[sweep.product]", "Upgrade torchpt"),
        ('"sin(x)"', '{ file = "absent.csv" }', "There is no file"),
        ("points = 8", "points = 8.5", "whole number"),
        ("points = 8", "points = [1000, 1000, 1000]", "limit is 16,777,216"),
        ("step = 0.05", "step = 1e-12", "limit is 1,000,000,000"),
        ("every = 0.1", "every = 1e-12", "limit is 1,000,000"),
        ("[1, 2, 3]", "{ from = 1, to = 2, count = 900000 }", "1,800,000 members"),
        ("[1, 2, 3]", "[" * 2000, "nested too deep"),
    ],
    ids=lambda text: text[:24],
)
def test_bad_input_is_named_and_writes_nothing(tmp_path, old, new, message):
    assert old in GRID + RING
    with pytest.raises(ValueError) as caught:  # noqa: PT011
        tp.run(write(tmp_path, (GRID + RING).replace(old, new)), tmp_path / "out")
    assert message in str(caught.value)
    assert not (tmp_path / "out").exists()


def test_a_molecule_has_the_energy_that_pyscf_gives(tmp_path):
    pyscf = pytest.importorskip("pyscf")
    text = """
    sweep.product.d = [0.7, 1.0]
    system = { type = "molecule", unit = "angstrom", basis = "sto-3g", atoms = [["H", 0, 0, 0], ["H", 0, 0, "d"]] }
    """  # noqa: E501
    data = run(tmp_path, text + END)
    energy = pyscf.M(atom="H 0 0 0; H 0 0 1.0", basis="sto-3g", verbose=0).RHF().kernel()
    np.testing.assert_allclose(data.energy.sel(d=1.0), energy, atol=1e-9)
    for old, new, message in [
        ("sto-3g", "sto-33", "PySCF refuses"),
        ("0.7, 1.0", '"0.7 Å"', "plain number"),
    ]:
        with pytest.raises(ValueError, match=message):
            check(write(tmp_path, text.replace(old, new) + END), None, None)


def test_a_piecewise_constant_pulse_from_a_table(tmp_path):
    pulse = '{ type = "piecewise_constant", file = "levels.dat" }'
    write(tmp_path, "0.05 1\n0.15 -2\n0.3 0\n", "levels.dat")
    found = run(tmp_path, ONE + RING.replace('"sin(w*t)"', pulse))
    terms = [tp.Kinetic(), tp.Potential(lambda x: torch.cos(x) + 0.1 * torch.sin(2 * x))]
    terms.append(tp.Drive(torch.sin, lambda t: 0 if not 0.05 <= t < 0.3 else 1 if t < 0.15 else -2))
    hamiltonian = tp.Hamiltonian(tp.Grid(0, 2 * np.pi, 8), terms)
    options = {"method": tp.PTIM(0.05), "observables": ["dipole"]}
    exact = tp.propagate(
        hamiltonian, tp.thermal_state(hamiltonian, 2, 2), found.time.values, **options
    )
    np.testing.assert_allclose(found.dipole.squeeze(), exact.observables["dipole"][:, 0], atol=1e-8)
