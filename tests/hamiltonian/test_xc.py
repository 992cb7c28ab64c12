import numpy as np
import pytest
import torch
from pyscf.dft import numint

from torchpt.core.layout import BatchLayout
from torchpt.hamiltonian.xc.names import functional_named


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize(
    ("name", "code", "tolerance"),
    [
        ("lda", "LDA_X,LDA_C_PW", 1e-12),
        ("pbe", "PBE", 1e-10),
        ("pbe0", "PBE0", 1e-10),
        ("hse06", "HSE06", 3e-5),
        ("pbesol", "PBESOL", 1e-13),
        ("pz", "LDA_X,LDA_C_PZ", 1e-13),
    ],
)
def test_a_functional_and_its_derivatives_are_those_of_libxc(name, code, tolerance, spins):
    rng, functional = np.random.default_rng(0), functional_named(name).bound(BatchLayout(()))
    n = 10 ** rng.uniform(-5, 1, 300) * rng.uniform(0.2, 1, (spins, 300))
    gradient = (
        n[:, None] ** (4 / 3) * rng.normal(size=(spins, 3, 300)) * 10 ** rng.uniform(-1, 2, 300)
    )
    gga = functional.gradient_corrected
    variables = np.concatenate([n[:, None], gradient], 1) if gga else n
    each, slopes = numint.NumInt().eval_xc_eff(code, variables.squeeze(), deriv=1)[:2]
    slopes = slopes.reshape(spins, -1, 300)
    found = functional(torch.tensor(n)[None], torch.tensor(gradient)[None] if gga else None)
    np.testing.assert_allclose(found.energy[0], each * n.sum(0), max(tolerance / 30, 1e-11))
    np.testing.assert_allclose(found.potential[0], slopes[:, 0], 0, tolerance)
    if gga:
        np.testing.assert_allclose(found.flux[0], slopes[:, 1:], 0, tolerance)
