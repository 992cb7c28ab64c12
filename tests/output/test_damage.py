"""No damage to a stored file goes unnoticed."""

import shutil
import zipfile
from pathlib import Path

import pytest
import torch

import torchpt as tp
from tests.runfile.files import GRID, ONE, RING, assert_same, load, run, write
from torchpt import cli
from torchpt.output import storage
from torchpt.sweeps.folder import Folder
from torchpt.sweeps.runner import Runner

SAMPLES = Path(__file__).parent / "samples"
THREE = GRID + RING + "[run]\nchunk = 2\n"


def flipped(data, place, bit=16):
    return data[:place] + bytes([data[place] ^ bit]) + data[place + 1 :]


def test_any_change_to_a_checkpoint_is_noticed():
    data = storage.to_bytes({"values": torch.arange(4.0)})
    assert storage.load(data)["values"].tolist() == [0, 1, 2, 3]
    for place in range(len(data)):
        for damaged in flipped(data, place, 1 << place % 8), data[:place], data + data[place:]:
            with pytest.raises(storage.DamagedError):
                storage.load(damaged)


def test_a_checkpoint_stays_an_archive_that_other_programs_read(tmp_path):
    storage.save(tmp_path / "c", {"values": torch.arange(4.0)})
    assert torch.load(tmp_path / "c", mmap=True)["format"] == "torchpt checkpoint"
    with zipfile.ZipFile(tmp_path / "c") as archive:
        assert archive.testzip() is None
        assert archive.comment.startswith(b"torchpt sha256 ")


def test_damage_to_the_directory_of_an_earlier_file_is_noticed_or_harmless():
    path = SAMPLES / "v2/checkpoint.pt"
    data, expected = path.read_bytes(), storage.to_bytes(storage.load(path))
    with zipfile.ZipFile(path) as archive:
        entry = data.index(b"archive/data/5", archive.start_dir) - 46
        value = next(x for x in archive.infolist() if x.filename == "archive/data/5").header_offset
    noticed = 0
    for place in (*range(entry, entry + 60), *range(len(data) - 98, len(data)), value + 130):
        try:
            found = storage.load(flipped(data, place))
        except storage.DamagedError:
            noticed += 1
        else:
            assert storage.to_bytes(found) == expected
    assert noticed > 40


def damaging(monkeypatch, harm, times=1):
    """Has `harm` done to the first chunk when the last is stored, or the first again."""
    keep, left = Runner._keep, [times]

    def keep_and_harm(self, index, record, data=None):
        keep(self, index, record, data)
        if left[0] and record["until"] and index == (2 if left[0] == times else 0):
            left[0] -= 1
            harm(self.folder.chunk(0))

    monkeypatch.setattr(Runner, "_keep", keep_and_harm)


def flip(path):
    path.write_bytes(flipped(path.read_bytes(), path.stat().st_size // 2))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run(tmp_path_factory.mktemp("whole"), THREE)


def test_a_chunk_that_is_damaged_while_others_run_is_run_again(whole, tmp_path, monkeypatch):
    damaging(monkeypatch, flip)
    with pytest.warns(UserWarning, match="chunk-000000.pt is cut off or damaged.*run again"):
        assert_same(run(tmp_path, THREE), whole, 0)


def test_a_chunk_that_is_removed_while_others_run_is_run_again(whole, tmp_path, monkeypatch):
    damaging(monkeypatch, Path.unlink)
    assert_same(run(tmp_path, THREE), whole, 0)


def test_a_disk_that_keeps_damaging_a_chunk_stops_the_run(whole, tmp_path, monkeypatch, capsys):
    damaging(monkeypatch, flip, times=3)
    assert cli.main(["run", str(write(tmp_path, THREE)), "--out", str(tmp_path / "out")]) == 3
    assert "Check the disk" in capsys.readouterr().err
    assert not list(tmp_path.glob("out/result*"))
    with pytest.warns(UserWarning, match="run again"):
        tp.resume(tmp_path / "out")
    assert_same(load(tmp_path / "out"), whole, 0)


def test_any_change_to_the_entries_of_a_manifest_is_noticed(tmp_path):
    run(tmp_path, ONE + RING)
    tp.resume(tmp_path / "out", until=0.6)
    folder = Folder(tmp_path / "out")
    data = folder.manifest.read_bytes()
    for place in range(len(data)):
        if data[place : place + 1].isalpha() and place % 5:
            continue
        folder.manifest.write_bytes(flipped(data, place, 1))
        with pytest.raises(ValueError, match=r"changed or damaged|has format version"):
            folder.read()


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_an_earlier_folder_gets_its_checksums_as_it_goes_on(version, tmp_path):
    folder = Folder(shutil.copytree(SAMPLES / version / "run", tmp_path / "run"))
    assert storage.load(folder.chunk(0))["input_notes"] == []
    tp.resume(folder.path, until=0.5)
    assert '"checksum"' in folder.manifest.read_text()
    assert b"torchpt sha256" in folder.chunk(0).read_bytes()[-80:]
