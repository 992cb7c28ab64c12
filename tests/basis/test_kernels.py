"""The kernels and their images, seen through the Hartree potential."""

import math

import numpy as np
import pytest
import torch
from scipy import special
from scipy.integrate import quad

import torchpt as tp
from tests.hamiltonian.tools import close, distances
from tests.systems import double
from torchpt import kernels
from torchpt.basis.convolution import Convolution
from torchpt.basis.interaction import Interaction
from torchpt.basis.space import Space
from torchpt.core.layout import BatchLayout
from torchpt.core.state import Factors


def potential(grid, kernel, density, images=None):
    """The Hartree potential `(members, Ng)` of a density per unit volume."""
    hamiltonian = tp.Hamiltonian(grid, [tp.Hartree(kernel, images)])
    system = hamiltonian._bind(hamiltonian.batch_shape, torch.complex128, torch.device("cpu"))
    phi = (double(density) * grid.volume_element + 0j).sqrt()[None, None, None]
    state = Factors(phi, torch.ones_like(phi[..., :1]))
    return system.operator(double([0]), system.density(state)).local[:, 0]


def gaussian(grid):
    """The radius of each point, and a unit charge with unit variance."""
    r = torch.stack(grid.coordinates).norm(dim=0).numpy()
    return r.clip(1e-7), np.exp(-r * r / 2) / (2 * np.pi) ** (grid.ndim / 2)


GRIDS = [
    tp.Grid(-2, 3, 11),
    tp.Grid(-2, 3, 12, periodic=False),
    tp.Grid(0, 1, 2, periodic=False),
    tp.Grid(0, (3, 4), (6, 5), periodic=(True, False)),
    tp.Grid(0, (3, 4), (8, 5), periodic=(False, True)),
    tp.Grid(0, (3, 4, 2), (4, 5, 3), periodic=(False, True, False)),
    tp.Grid(0, (3, 4, 2), (4, 5, 3)),
]


@pytest.mark.parametrize("images", [None, "none"])
@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_the_convolution_is_the_direct_sum(grid, images):
    density = np.random.default_rng(0).uniform(size=grid.size)
    r, softening = distances(grid, nearest=images is None), np.array([0.5, 2.0])
    direct = 3 / np.sqrt(r * r + softening[:, None, None] ** 2) @ density * grid.volume_element
    close(potential(grid, kernels.SoftCoulomb(softening, 3), density, images), direct, 1e-12)

    def own(r):
        return 3 * torch.rsqrt(r * r + double(softening)[:, None] ** 2)

    close(potential(grid, own, density, images), direct, 1e-12)

    binding = BatchLayout((2,))
    convolution = Convolution.of(
        Interaction.of(binding, Space(grid), "Exchange", own, images), torch.complex128
    )
    pair = double(density * grid.volume_element)[None] * (1 + 2j)
    close(convolution(pair), direct * (1 + 2j), 1e-12)


@pytest.mark.parametrize("points", [(25, 25, 25), (24, 27, 32)])
def test_coulomb_and_yukawa_potentials_of_a_gaussian_in_3d(points):
    grid = tp.Grid(-6, 6, points, periodic=False)
    r, density = gaussian(grid)
    close(potential(grid, kernels.Coulomb(2), density)[0], 2 * special.erf(r / 2**0.5) / r, 2e-8)
    kappa = np.array([[0.05], [1.0], [4.0]])
    inner, outer = (np.exp(s * kappa * r) * special.erfc((kappa + s * r) / 2**0.5) for s in (-1, 1))
    exact = np.exp(kappa**2 / 2) * (inner - outer) / (2 * r)
    close(potential(grid, kernels.Yukawa(kappa[:, 0]), density), exact, 2e-8)


def test_coulomb_and_yukawa_potentials_of_a_gaussian_in_2d():
    grid = tp.Grid(-6, 6, (25, 31), periodic=False)
    r, density = gaussian(grid)
    exact = math.sqrt(math.pi / 2) * special.i0e(r * r / 4)
    close(potential(grid, kernels.Coulomb(), density)[0], exact, 2e-8)
    centre = quad(lambda s: math.exp(-s * s / 2 - 0.7 * s), 0, 12)[0]
    close(potential(grid, kernels.Yukawa(0.7), density)[0, r.argmin()], centre, 2e-8)


@pytest.mark.parametrize("images", ["none", "nearest"])
def test_a_gaussian_in_a_periodic_box_can_be_kept_from_its_images(images):
    grid = tp.Grid(-8, 8, (32, 32, 32))
    r, density = gaussian(grid)
    error = potential(grid, kernels.Coulomb(), density, images)[0] - double(
        special.erf(r / 2**0.5) / r
    )
    close(error[r < (20 if images == "none" else 2)], 0.0, 2e-8)


@pytest.mark.parametrize(
    ("points", "kernel", "images", "spectrum"),
    [
        ((6, 5, 7), kernels.Coulomb(), None, lambda k: 4 * np.pi / k**2 if k else 0),
        ((6, 5), kernels.Coulomb(), None, lambda k: 2 * np.pi / k if k else 0),
        ((6, 5, 7), kernels.Yukawa(0.3), "all", lambda k: 4 * np.pi / (k * k + 0.09)),
        ((6, 5), kernels.Yukawa(0.3), "all", lambda k: 2 * np.pi / np.hypot(k, 0.3)),
        (
            (12, 12),
            lambda r: torch.exp(-r * r / 2),
            "all",
            lambda k: 2 * np.pi * np.exp(-k * k / 2),
        ),
    ],
)
def test_all_images_multiply_a_plane_wave_by_the_fourier_transform(
    points, kernel, images, spectrum
):
    grid = tp.Grid(0, 2 * np.pi, points)
    wave = torch.cos(2 * grid.coordinates[0] + grid.coordinates[-1])
    expected = 2 * spectrum(0) + spectrum(5**0.5) * wave
    close(potential(grid, kernel, 2 + wave, images)[0], expected, 1e-10)


def test_all_images_of_the_1d_yukawa_kernel_sum_to_a_cosh():
    grid, kappa = tp.Grid(0, 5, 10), 0.2
    density = np.random.default_rng(0).uniform(size=10)
    summed = 2 * np.pi / kappa * np.cosh(kappa * (2.5 - distances(grid))) / np.sinh(kappa * 2.5)
    close(potential(grid, kernels.Yukawa(kappa), density, "all")[0], summed @ density / 2, 1e-10)


@pytest.mark.parametrize(
    ("build", "points", "images"),
    [
        (kernels.SoftCoulomb, (5,), None),
        (kernels.Yukawa, (5,), "all"),
        (kernels.Yukawa, (3, 3), None),
        (kernels.Yukawa, (3, 2, 2), "none"),
        (kernels.Yukawa, (3, 2, 2), "all"),
        (lambda a, b: kernels.Coulomb(a * b), (3, 3), "none"),
        (lambda a, b: lambda r: b * torch.exp(-a * r), (3, 3), None),
    ],
)
def test_kernels_are_differentiable(build, points, images):
    grid = tp.Grid(0, 3, points)
    density = np.random.default_rng(0).uniform(size=grid.size)
    parameters = [double(x).requires_grad_() for x in (0.8, 1.3)]
    assert torch.autograd.gradcheck(
        lambda *p: potential(grid, build(*p), density, images), parameters, fast_mode=True
    )


LINE, SLAB = tp.Grid(0, 4, 8), tp.Grid(0, 4, (4, 4), periodic=(True, False))


@pytest.mark.parametrize(
    ("grid", "term", "kpoints", "message"),
    [
        (LINE, tp.Hartree(kernels.Coulomb()), None, "SoftCoulomb"),
        (LINE, tp.Hartree(kernels.SoftCoulomb), None, r"kernels.SoftCoulomb\(\)"),
        (LINE, tp.Hartree(2.0), None, "function of distance"),
        (LINE, tp.Hartree(lambda r: 1 / r), None, "r = 0"),
        (LINE, tp.Hartree(lambda r: r[:, None]), None, "one value per distance"),
        (LINE, tp.Hartree(kernels.Yukawa(0)), None, "kappa must be positive"),
        (LINE, tp.Hartree(kernels.SoftCoulomb(), "some"), None, "Unknown images"),
        (LINE, tp.Hartree(kernels.SoftCoulomb(), "all"), None, "decays too slowly"),
        (LINE, tp.Hartree(kernels.SoftCoulomb(), "none"), 3, "has images"),
        (SLAB, tp.Hartree(kernels.Coulomb()), None, "every axis to be periodic"),
        (SLAB, tp.LDA(), None, "grid is 2D"),
    ],
)
def test_unsupported_interactions_are_refused(grid, term, kpoints, message):
    with pytest.raises(ValueError, match=message):
        tp.Hamiltonian(grid, [term], kpoints=kpoints)
