"""Chunks that an earlier release finished join new ones only if they are of the same problem."""

import shutil
from pathlib import Path

import pytest

import torchpt as tp
from tests.runfile.files import assert_same, load
from torchpt.hamiltonian.terms.kinetic import Kinetic
from torchpt.output import storage
from torchpt.sweeps.folder import Folder

SAMPLE = Path(__file__).parents[1] / "released/samples/dcc200d/sweep-fixed"


@pytest.fixture
def folder(tmp_path):
    """A sweep whose first chunk is finished, and whose second has not begun."""
    folder = Folder(shutil.copytree(SAMPLE, tmp_path / "out"))
    assert storage.load(folder.chunk(0))["until"] is not None
    folder.chunk(1).unlink()
    return folder


def test_one_of_the_same_hamiltonian_keeps_its_numbers(folder, tmp_path):
    stored = storage.load(folder.chunk(0))["outputs"]["series"]["observables"]["dipole"]
    tp.resume(folder.path)
    kept = storage.load(folder.chunk(0))["outputs"]["series"]["observables"]["dipole"]
    assert kept.equal(stored)
    tp.resume(shutil.copytree(SAMPLE, tmp_path / "whole"))
    assert_same(
        *(load(tmp_path / name).drop_vars(["phi", "sigma"]) for name in ("out", "whole")), 1e-8
    )


def test_one_of_a_hamiltonian_that_was_corrected_is_refused(folder, monkeypatch):
    bind = Kinetic._bind
    monkeypatch.setattr(Kinetic, "_bind", lambda self, binding: bind(Kinetic(1.01), binding))
    with pytest.raises(ValueError, match=r"Hamiltonian differs.*since been corrected"):
        tp.resume(folder.path)
    assert not folder.result.exists()
