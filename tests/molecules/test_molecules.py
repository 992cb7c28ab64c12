"""Molecules against PySCF's own energies, Fock matrices and linear response."""

import functools
import math

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import torch

import torchpt as tp

pytest.importorskip("pyscf")
from pyscf import ao2mo, dft, gto, scf, tdscf

EV = 27.211386
WATER = gto.M(
    atom="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", basis="6-31g", verbose=0
)
TRIPLET = gto.M(atom="N 0 0 0; H 0 0 1.03", basis="6-31g", spin=2, verbose=0)
HYDROGEN = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0)


def kohn_sham(molecule, xc, kind=dft.KS):
    mf = kind(molecule, xc=xc)
    mf.grids.level = 0
    return mf


BUILDERS = {
    "rhf": lambda: scf.RHF(WATER),
    "uhf": lambda: scf.UHF(TRIPLET),
    "b3lyp": lambda: kohn_sham(WATER, "b3lyp"),
    "lda": lambda: kohn_sham(WATER, "lda,vwn"),
    "unrestricted meta-gga": lambda: kohn_sham(TRIPLET, "tpss"),
    "range-separated": lambda: kohn_sham(TRIPLET, "camb3lyp"),
    "screened": lambda: kohn_sham(HYDROGEN, "hse06"),
    "smeared": lambda: scf.addons.smearing_(scf.RHF(WATER), sigma=0.1),
    "smeared, unrestricted": lambda: scf.addons.smearing_(kohn_sham(TRIPLET, "pbe"), sigma=0.05),
    "density fitting": lambda: scf.RHF(WATER).density_fit(),
    "no memory": lambda: kohn_sham(WATER, "camb3lyp").set(max_memory=0),
    "x2c": lambda: scf.RHF(WATER).x2c(),
}


@functools.cache
def converged(name):
    return BUILDERS[name]().run(conv_tol=1e-12)


def observe(hamiltonian, state, times=(0.0,), step=0.05):
    names = ["energy", "dipole"]
    return tp.propagate(
        hamiltonian, state, times, method=tp.RK4(step), observables=names
    ).observables


@pytest.mark.parametrize("name", BUILDERS)
def test_energy_dipole_and_the_fock_matrix_of_a_complex_density(name):
    mf = converged(name)
    hamiltonian, state = tp.from_pyscf(mf)
    found = observe(hamiltonian, state)
    assert found["energy"].item() == pytest.approx(mf.e_tot, abs=1e-8)
    nuclear = mf.mol.atom_charges() @ mf.mol.atom_coords()
    dipole = mf.dip_moment(unit="au", verbose=0)
    np.testing.assert_allclose(nuclear - found["dipole"][0].numpy(), dipole, atol=1e-8)

    rho = tp.kick(hamiltonian, state, [[0.3, 0.2, 0.4], [0.0, 0.5, 0.1]]).density_matrix()
    basis = scipy.linalg.inv(scipy.linalg.sqrtm(mf.get_ovlp()))
    dm = basis @ rho[1].numpy() @ basis * (1 if hamiltonian.blocks else 2)
    fock = mf.get_hcore() + mf.get_veff(mf.mol, dm)
    np.testing.assert_allclose(hamiltonian.matrix(0.0, rho)[1], basis @ fock @ basis, atol=1e-7)


@pytest.mark.parametrize(("name", "step"), [("rhf", 0.15), ("b3lyp", 0.3)])
def test_water_after_a_kick_matches_linear_response(name, step):
    mf, strength = converged(name), 1e-4
    hamiltonian, state = tp.from_pyscf(mf)
    times = np.arange(0, 90, 0.3)
    # By water's symmetry each axis responds to its own part of a kick, so one run serves all three.
    kicked = tp.kick(hamiltonian, state, strength * np.ones(3))
    dipoles = tp.propagate(
        hamiltonian, kicked, times, method=tp.Exponential(step), observables=["dipole"]
    ).observables["dipole"]
    signals = (dipoles - dipoles[0]).numpy() / strength
    found = np.concatenate([lines(signal, 0.3) for signal in signals.T])

    response = (tdscf.TDHF if name == "rhf" else tdscf.TDDFT)(mf).run(nstates=8)
    bright = response.oscillator_strength() > 1e-3
    assert bright.sum() >= 5
    for omega, weight in zip(
        response.e[bright], response.oscillator_strength()[bright], strict=True
    ):
        peak, height = found[np.abs(found[:, 0] - omega).argmin()]
        assert peak * EV == pytest.approx(omega * EV, abs=0.02)
        assert height / 3 == pytest.approx(weight, rel=0.03)


def lines(signal, step):
    """Rows (omega, f) of signal = sum f sin(omega t) / omega, by the matrix pencil method."""
    odd = np.concatenate([-signal[:0:-1], signal])
    left, values, _ = np.linalg.svd(scipy.linalg.hankel(odd[: len(signal)], odd[len(signal) - 1 :]))
    left = left[:, values > 1e-4 * values[0]]
    omega = np.angle(np.linalg.eigvals(np.linalg.pinv(left[:-1]) @ left[1:])) / step
    omega = omega[omega > 1e-3]
    waves = np.sin(step * np.arange(len(signal))[:, None] * omega) / omega
    return np.stack([omega, np.linalg.lstsq(waves, signal, rcond=None)[0]], 1)


@pytest.mark.parametrize("xc", ["hf", "pbe0"])
def test_restricted_equals_unrestricted_under_a_swept_pulse(xc):
    field = tp.Field(tp.pulses.Continuous([0.05, 0.1], 0.8), polarization=(0, 0, 1))
    runs = []
    for kind in (dft.RKS, dft.UKS):
        hamiltonian, state = tp.from_pyscf(kohn_sham(HYDROGEN, xc, kind).run(conv_tol=1e-13))
        runs.append(observe(hamiltonian + field, state, [0.0, 1.0]))
    assert (runs[0]["energy"].diff() > 1e-4).all()
    torch.testing.assert_close(runs[1], runs[0], rtol=0, atol=1e-6)


def test_a_swept_kick_term_equals_kicking_each_state():
    hamiltonian, state = tp.from_pyscf(converged("uhf"))
    swept = observe(hamiltonian + tp.Kick((0, 0, [0.1, 0.2])), state, [0.0, 0.3])
    single = observe(hamiltonian, tp.kick(hamiltonian, state, (0, 0, 0.2)), [0.0, 0.3])
    torch.testing.assert_close(swept["dipole"][1], single["dipole"], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "beta"), [("rhf", math.inf), ("smeared", 10.0), ("lda", math.inf)]
)
def test_thermal_state_finds_what_pyscf_found(name, beta):
    hamiltonian, state = tp.from_pyscf(converged(name))
    ours = tp.thermal_state(hamiltonian, 10, beta)
    torch.testing.assert_close(ours.density_matrix(), state.density_matrix(), rtol=0, atol=1e-6)


def test_a_model_with_its_own_integrals():
    model = gto.M(verbose=0)
    model.nelectron, model.incore_anyway = 2, True
    repulsion = np.zeros((2,) * 4)
    repulsion[0, 0, 0, 0] = repulsion[1, 1, 1, 1] = 3.0
    mf = scf.RHF(model)
    mf.get_hcore, mf.get_ovlp = lambda *_: np.eye(2) - 1, lambda *_: np.eye(2)
    mf._eri = ao2mo.restore(8, repulsion, 2)
    result = tp.propagate(*tp.from_pyscf(mf.run()), [0.0], observables=["energy"])
    assert result.observables["energy"].item() == pytest.approx(-2 + 3 / 2)


def test_hartree_fock_is_differentiable():
    hamiltonian, state = tp.from_pyscf(scf.RHF(HYDROGEN).run())

    def dipole(strength):
        return observe(hamiltonian + tp.Kick((0, 0, strength)), state, [0.0, 0.2])["dipole"][-1, 2]

    assert torch.autograd.gradcheck(dipole, torch.tensor(0.3).double().requires_grad_())


@pytest.mark.parametrize("name", ["lda", "density fitting"])
def test_what_pyscf_computes_refuses_a_gradient(name):
    hamiltonian, state = tp.from_pyscf(converged(name))
    kick = tp.Kick((0, 0, torch.tensor(0.1).double().requires_grad_()))
    dipole = observe(hamiltonian + kick, state, [0.0, 0.1])["dipole"]
    with pytest.raises(tp.GradientError, match="PySCF"):
        dipole.sum().backward()


def test_single_precision_on_the_states_device():
    hamiltonian, state = tp.from_pyscf(converged("b3lyp"))
    with torch.device("meta"):
        energy = observe(hamiltonian, state.to(torch.complex64), [0.0, 0.002])["energy"]
    assert (energy - converged("b3lyp").e_tot).abs().max() < 1e-4


def with_extra_potential():
    mf = scf.RHF(HYDROGEN)
    plain = mf.get_veff
    mf.get_veff = lambda mol, dm, *_: 1.1 * plain(mol, dm)
    return mf.run()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: HYDROGEN, "Give a PySCF object"),
        (lambda: scf.RHF(HYDROGEN), "not converged"),
        (lambda: scf.RHF(WATER).run(max_cycle=1), "not converged"),
        (lambda: scf.ROHF(TRIPLET), "UHF or UKS"),
        (lambda: scf.GHF(HYDROGEN), "UHF or UKS"),
        (lambda: scf.RHF(HYDROGEN).PCM(), "solvent"),
        (lambda: kohn_sham(HYDROGEN, "pbe").run().set(nlc="vv10"), "VV10"),
        (lambda: kohn_sham(HYDROGEN, "pbe").run().set(xc="lda"), "changed after"),
        (with_extra_potential, "a term that torchpt lacks"),
    ],
)
def test_what_would_differ_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        tp.from_pyscf(build())


@pytest.mark.parametrize("xc", ["pbe", "hse06"])
def test_electrons_of_one_spin_move_as_under_pyscfs_own_fock_matrix(xc):
    mf = kohn_sham(gto.M(atom="H", basis="cc-pvdz", spin=1, verbose=0), xc).run(conv_tol=1e-12)
    hamiltonian, state = tp.from_pyscf(mf)
    kicked, method = hamiltonian + tp.Kick((0, 0, 0.01)), tp.PTGauss(0.1)
    result = tp.propagate(kicked, state, [0, 1], method=method, observables=["dipole"])
    assert result.stats["iterations"] < 100
    overlap, z = mf.get_ovlp(), mf.mol.intor("int1e_r")[2]
    orbital = scipy.linalg.expm(0.01j * np.linalg.solve(overlap, z)) @ mf.mo_coeff[0][:, 0]

    def slope(_, c):
        dm = np.array([np.outer(c, c.conj()), 0 * overlap])
        return -1j * np.linalg.solve(overlap, mf.get_fock(dm=dm)[0] @ c)

    c = scipy.integrate.solve_ivp(slope, (0, 1), orbital, rtol=1e-6, atol=1e-8).y[:, -1]
    assert result.observables["dipole"][-1, 2] == pytest.approx((c.conj() @ z @ c).real, rel=1e-3)


def test_a_valence_basis_without_its_core_potential_gets_a_warning():
    for basis in ("sbkjc", gto.basis.load("sbkjc", "Be")):
        mf = scf.RHF(gto.M(atom="Be", basis=basis, verbose=0)).run()
        with pytest.warns(tp.InputWarning, match="Be was made for a core potential"):
            tp.from_pyscf(mf)
