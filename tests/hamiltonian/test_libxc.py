"""Each functional of libxc is computed as it is defined, or is refused."""

import numpy as np
import pytest
import torch
from pyscf import dft, gto
from pyscf.dft import libxc

import torchpt as tp
from tests.hamiltonian.tools import measure
from tests.runfile.files import run
from torchpt.hamiltonian.xc import hse06
from torchpt.hamiltonian.xc.names import functional_named

HYDROGEN = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="sto-3g", verbose=0)
RUN_FILE = """
time = {{ stop = 0.1, every = 0.1 }}
output = {{ tensorboard = false }}
[system]
type = "molecule"
unit = "angstrom"
basis = "sto-3g"
atoms = [["H", 0, 0, 0], ["H", 0, 0, 0.74]]
xc = "{}"
"""
NOWHERE = [
    ("GGA_X_LB,LDA_C_PW", "GGA_X_LB, which is a model potential with no energy"),
    ("tih", "no energy"),
    ("LDA_K_TF,", "kinetic energy"),
    ("LDA_X_2D,LDA_C_2D_AMGB", "one or two dimensions"),
    ("LDA_X,LDA_C_EPC17", "protons"),
    ("GGA_C_LYP", "correlation with no exchange.*',GGA_C_LYP'"),
    ("0.5*hse06 + 0.5*camb3lyp", "no single range"),
    ("RSH(0.2,0,0) + HYB_GGA_XC_CAM_B3LYP,", "no single range"),
    ("0.25*SR_HF", "no single range"),
    ("9999", "Unknown functional"),
    (",", "names no functional"),
]


def kohn_sham(xc):
    mf = dft.RKS(HYDROGEN, xc=xc)
    mf.grids.level = 0
    return mf.run()


@pytest.mark.parametrize(
    ("xc", "cause"),
    [
        *NOWHERE,
        ("wb97x_v", "VV10"),
        ("b3lyp-d3bj", "dispersion"),
        ("GGA_XC_B97_D", "dispersion"),
        ("GGA_X_OPTB88_VDW,LDA_C_PW", "dispersion"),
        ("b88,tpss", "meta-GGA"),
    ],
)
def test_a_crystal_refuses_by_its_cause(xc, cause):
    with pytest.raises(ValueError, match=cause):
        functional_named(xc)


def test_every_functional_of_libxc_is_refused_or_has_an_energy_and_its_exact_exchange():
    n = torch.tensor([[[1e-3, 0.2]]], dtype=torch.float64)
    gradient, served = n[:, :, None].expand(-1, -1, 3, -1) / 4, []
    for name in libxc.available_libxc_functionals():
        try:
            functional = functional_named(name)
        except ValueError:
            continue
        served.append(name)
        found = functional(n, gradient if functional.gradient_corrected else None)
        assert found.energy.isfinite().all(), name
        assert functional.gradient_corrected == libxc.is_gga(name)
        omega, full, short = libxc.rsh_coeff(name)
        expected = (full, short, omega) if short else (libxc.hybrid_coeff(name), 0, 0)
        np.testing.assert_allclose(functional.exact[1:4] if functional.exact else 0, expected)
    assert len(served) > 200
    assert not [x for x in served if any(y in x for y in ("_K_", "_1D_", "_2D", "MGGA", "VV10"))]


@pytest.mark.parametrize(
    ("xc", "exact"),
    [
        ("lcy_pbe", (1, -1, 0.75, True)),
        ("0.5*hse06 + 0.5*pbe0", (0.125, 0.125, 0.11, False)),
        ("0.2*HF + 0.1*LR_HF(0.4) + 0.7*B88, LYP", (0.3, -0.1, 0.4, False)),
    ],
)
def test_the_exact_exchange_of_a_hybrid(xc, exact):
    np.testing.assert_allclose(functional_named(xc).exact[1:], exact)


@pytest.mark.parametrize(
    ("xc", "code"), [("VWN5", "LDA_X,LDA_C_VWN"), ("vwn3", "LDA_X,LDA_C_VWN_RPA"), (",vwn",) * 2]
)
def test_an_lda_named_by_its_correlation_has_exchange(xc, code):
    n = np.array([0.01, 0.3])
    found = functional_named(xc)(torch.tensor(n)[None, None], None)
    np.testing.assert_allclose(found.energy[0], n * libxc.eval_xc(code, n)[0])


def test_hse06_needs_no_omega_from_pyscf(monkeypatch):
    device, plain = torch.device("cpu"), libxc.eval_xc
    expected = hse06._tables(device)
    monkeypatch.setattr(libxc, "eval_xc", lambda *given, omega=None, **keys: plain(*given, **keys))
    assert all(map(torch.equal, hse06._tables.__wrapped__(device), expected))


@pytest.mark.parametrize(
    ("xc", "cause"), [("lcy_pbe", "Yukawa"), ("vwn5", "no exchange"), ("LDA_X_2D", "dimensions")]
)
def test_a_molecule_that_pyscf_took_for_another_functional_is_refused(xc, cause):
    with pytest.raises(ValueError, match=cause):
        tp.from_pyscf(kohn_sham(xc))


def test_a_molecule_may_have_a_functional_that_libxc_does_not_know():
    mf = dft.RKS(HYDROGEN, xc="SLATERX,VWN5C")
    mf._numint.libxc = pytest.importorskip("pyscf.dft.xcfun")
    energy = measure(*tp.from_pyscf(mf.run()), "energy")
    np.testing.assert_allclose(energy, dft.RKS(HYDROGEN, xc="lda,vwn").kernel(), atol=1e-8)


def test_a_molecule_warns_of_the_dispersion_that_it_lacks():
    with pytest.warns(tp.InputWarning, match="dispersion term, which the energy lacks"):
        tp.from_pyscf(kohn_sham("GGA_XC_B97_D"))


@pytest.mark.parametrize(("xc", "cause"), [*NOWHERE, ("camy_b3lyp", "Yukawa")])
def test_a_run_file_refuses_before_pyscf_runs(xc, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        run(tmp_path, RUN_FILE.format(xc))


def test_the_ldas_of_a_molecule_in_a_run_file(tmp_path):
    energy = run(tmp_path, RUN_FILE.format("vwn5")).energy
    np.testing.assert_allclose(energy, dft.RKS(HYDROGEN, xc="lda,vwn").kernel(), atol=1e-8)
    with pytest.warns(tp.InputWarning, match="Slater exchange with no correlation"):
        run(tmp_path, RUN_FILE.format("lda"), "slater")
