"""A symmetric state stays on its irreducible k-points until it is read, and no result shows it."""

import copy
import functools
import pickle

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.crystals import PULSE, aluminium, crystal, ground, silicon
from tests.hamiltonian.tools import close
from tests.propagation.test_irreducible import LIGHT, blocks_used
from tests.systems import double
from torchpt.analysis.diagnostics import kick_sum_rule
from torchpt.basis import plane_waves, reduction
from torchpt.hamiltonian import symmetry
from torchpt.output import storage

STEPS = tp.RK4(0.2)


@functools.cache
def _diamond():
    hamiltonian = crystal(silicon(), 1.5, kpoints=4)
    return hamiltonian, ground(hamiltonian)


def diamond():
    """With a state that has never been read."""
    return _diamond()[0], copy.copy(_diamond()[1])


def plain(state):
    state = copy.copy(state)
    return tp.State(state.phi, state.sigma, check=False)


def current(hamiltonian, state, times=(0, 0.4), **options):
    options = {"method": STEPS, "observables": ["current"]} | options
    return tp.propagate(hamiltonian, state, times, **options).observables["current"]


@pytest.fixture
def listed(monkeypatch):
    """The k-points of each basis whose waves are listed."""
    counts, transform = [], plane_waves.SphereTransform

    def noting(waves, *others):
        counts.append(len(waves))
        return transform(waves, *others)

    monkeypatch.setattr(plane_waves, "SphereTransform", noting)
    return counts


def test_nothing_is_laid_out_on_the_whole_mesh_until_phi_is_read(listed, tmp_path, monkeypatch):
    monkeypatch.setattr(symmetry, "asymmetry", None)
    hamiltonian = crystal(silicon(), 1.5, kpoints=4)
    state, driven = ground(hamiltonian), hamiltonian + LIGHT
    options = {"method": STEPS, "keep_states": True, "observables": ["current", "populations"]}
    first = tp.propagate(
        driven, state, [0, 0.2], callbacks=[tp.Checkpoint(tmp_path / "c")], **options
    )
    second = tp.propagate(driven, first.final.to(torch.complex64), [0.2, 0.4], **options)
    assert f"(64,), size {hamiltonian.size}, rank 4" in repr(state)
    assert f"phi (2, 64, {hamiltonian.size}, 4)" in repr(second)
    assert second.states.sigma.shape == (2, 64, 4, 4)
    assert kick_sum_rule(hamiltonian, state, (0, 0, 0.01)) > 0
    assert tp.band_energies(hamiltonian, state, [[0, 0, 0]]).shape == (1, 8)
    assert max(listed) <= 18 + 8
    assert storage.load(tmp_path / "c")["initial"]["phi"].shape[1] == 18
    assert second.final.phi.shape == (64, hamiltonian.size, 4)
    assert max(listed) == 64


def test_orbitals_unfolded_in_pieces_are_levels_at_every_k_point(monkeypatch):
    monkeypatch.setattr(reduction, "_PIECE", 200)
    hamiltonian = crystal(aluminium(), 2, kpoints=3, spin="polarized")
    state = ground(hamiltonian, 30.0, magnetization=[0.2, 0.4])
    levels = hamiltonian.matrix(rho=state.density_matrix()) @ state.phi
    close((levels - state.phi * state.energies[..., None, :]) @ state.sigma, 0.0, 1e-7)
    close(state.phi.mH @ state.phi - torch.eye(state.phi.shape[-1]), 0.0, 1e-10)


def test_the_sum_rule_is_that_of_the_whole_mesh():
    hamiltonian = diamond()[0]
    state = ground(hamiltonian, tolerance=1e-10)  # the rule divides its asymmetry by the kick
    kicks = double([[0, 0, 0.01], [0, 0, 0.02]])
    close(*(kick_sum_rule(hamiltonian, x, kicks) for x in (state, plain(state))), 1e-7)


def _scale_sigma(state):
    state.sigma[5] *= 0.5


def _turn_phi(state):
    state.phi.numpy()[5, 1] *= -1


def _replace_sigma(state):
    state.sigma = state.sigma * torch.linspace(0.5, 1, 64)[:, None, None]


def _scale_a_view(state):
    state[5].sigma.mul_(0.5)


@pytest.mark.parametrize("change", [_scale_sigma, _turn_phi, _replace_sigma, _scale_a_view])
def test_a_change_in_place_is_seen(change):
    hamiltonian, state = diamond()
    before = current(hamiltonian, state, [0])
    change(state)
    after = current(hamiltonian, state.to("cpu"), [0])
    whole = crystal(silicon(), 1.5, kpoints=4, symmetry=False)
    close(after, current(whole, plain(state), [0]), 1e-8)
    assert (after - before).abs().max() > 1e-5


def test_a_state_that_is_only_read_or_pickled_keeps_its_symmetry(monkeypatch):
    monkeypatch.setattr(symmetry, "asymmetry", None)
    hamiltonian, state = _diamond.__wrapped__()  # other tests make tables on the whole mesh
    data = pickle.dumps(state)
    assert len(data) < state.phi.numel() * state.phi.element_size()
    loaded, other = pickle.loads(data), crystal(silicon(), 1.5, kpoints=4)
    assert blocks_used(other + LIGHT, loaded) == 18
    assert loaded.phi.equal(state.phi)
    assert loaded.mu == state.mu
    assert blocks_used(hamiltonian + LIGHT, state.to(torch.complex64)) == 18


def test_a_state_of_another_mesh_is_not_taken_at_its_word():
    hamiltonian = crystal(silicon(), 1.5, kpoints=(2, 2, 1))
    other = crystal(silicon(), 1.5, kpoints=(1, 2, 2))
    assert hamiltonian.size == other.size
    assert other._space.folded(ground(hamiltonian)) is None


def test_gradients_reach_a_folded_state_and_pass_through_one():
    hamiltonian, state = diamond()
    weight = double(1.0).requires_grad_()
    own = {"own": lambda x: weight * x.phi[..., 0, :].abs().square().sum((-2, -1))}
    found = tp.propagate(hamiltonian, state, [0], method=STEPS, observables=own).observables["own"]
    close(torch.autograd.grad(found[0], weight)[0], found[0].detach(), 1e-10)
    gradients = []
    for start in (state, plain(state)):
        start.sigma = start.sigma.clone().requires_grad_()
        value = current(hamiltonian + LIGHT, start, [0, 0.2])[-1, 2]
        gradients += torch.autograd.grad(value, start.sigma)
    close(*gradients, 1e-12)
    assert gradients[0].abs().max() > 1e-4


def test_a_checkpoint_on_irreducible_points_resumes_and_refuses_another_symmetry(tmp_path):
    hamiltonian, state = diamond()
    keeper, times = [tp.Checkpoint(tmp_path / "c")], [0, 0.2, 0.4]
    current(hamiltonian + LIGHT, state, times[:2], callbacks=keeper)
    resumed = current(hamiltonian + LIGHT, plain(state), times, callbacks=keeper)
    close(resumed, current(hamiltonian + LIGHT, state, times), 1e-12)
    across = tp.Field(PULSE, (1, 0, 0), "velocity")
    with pytest.raises(ValueError, match=r"another problem: .* another symmetry"):
        current(hamiltonian + across, state, times, callbacks=keeper)


def test_a_checkpoint_resumes_on_the_k_points_that_a_test_of_its_state_left(tmp_path):
    """A rough state is symmetric to its own tolerance, which the test does not know of."""
    hamiltonian = crystal(silicon(), 4, kpoints=2)
    state, driven = ground(hamiltonian, tolerance=1e-3), hamiltonian + LIGHT
    assert blocks_used(driven, state) < blocks_used(driven, plain(state))
    keeper, times = [tp.Checkpoint(tmp_path / "c")], [0, 0.2, 0.4]
    current(driven, plain(state), times[:2], callbacks=keeper)
    close(
        current(driven, state, times, callbacks=keeper), current(driven, plain(state), times), 1e-12
    )


@pytest.mark.parametrize("shift", [0, 0.5, (0.1, 2.3, -0.7)])
def test_the_waves_are_counted_as_they_are_listed(shift):
    basis = crystal(silicon(), 3, kpoints=3, kshift=shift)._space.basis
    every = np.indices((15, 15, 15)).reshape(3, -1).T - 7
    energies = (
        np.square((every + basis.kpoints[:, None]) @ basis.cell.reciprocal.vectors).sum(2) / 2
    )
    mask = basis.mask(torch.device("cpu"))
    assert mask.sum(1).tolist() == (energies <= 3).sum(1).tolist()
    assert (basis.momenta(mask.device).square().sum(1) / 2).max() <= 3
    assert basis.at(basis.kpoints[1:2]).size == basis.size
