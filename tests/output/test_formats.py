"""Each format has its own version: earlier ones are migrated on reading, later ones refused."""

import contextlib
import shutil
from pathlib import Path

import pytest
import torch

from tests.runfile import files
from torchpt.output import formats, storage
from torchpt.runfile.reader import RunFile, Source
from torchpt.sweeps.folder import Folder
from torchpt.sweeps.report import open_result

SAMPLE = Path(__file__).parent / "samples/v1"
CHUNK = "run/checkpoints/chunk-000000.pt"


@contextlib.contextmanager
def next_version(kind, migration):
    kind.migrations.append(migration)
    try:
        yield
    finally:
        kind.migrations.pop()


def test_migrations_run_in_order_from_the_stored_version():
    kind = formats.Format("sum", [lambda x: x + 1, lambda x: 10 * x])
    assert [kind.upgrade(1, version, "a.txt") for version in (1, 2, 3)] == [20, 10, 1]
    with pytest.raises(ValueError, match=r"a\.txt has format version 4.* sum .* 3\. Upgrade"):
        kind.upgrade(1, 4, "a.txt")
    for version in (0, "2", 1.5, None, [1]):
        with pytest.raises(ValueError, match="whole number"):
            kind.upgrade(1, version, "a.txt")


def test_a_checkpoint_is_migrated_once_alone_and_inside_a_chunk(tmp_path):
    with next_version(formats.CHECKPOINT, lambda old: old | {"count": old.get("count", 0) + 1}):
        alone, chunk = storage.load(SAMPLE / "checkpoint.pt"), storage.load(SAMPLE / CHUNK)
        assert (alone["count"], chunk["checkpoint"]["count"], "count" in chunk) == (1, 1, False)
        newer = [storage.to_bytes(record) for record in (alone, chunk)]
        assert storage.load(newer[0])["count"] == storage.load(newer[1])["checkpoint"]["count"] == 1
        assert formats.RUN_FILE.version == formats.RESULT.version < formats.CHECKPOINT.version
    for data in newer:
        with pytest.raises(ValueError, match=r"torchpt checkpoint up to.*Upgrade"):
            storage.load(data)


def test_a_chunk_has_a_version_of_its_own():
    members = storage.load(SAMPLE / CHUNK)["members"]
    with next_version(formats.CHUNK, lambda old: old | {"members": old["members"] + 1}):
        newer = storage.to_bytes(storage.load(SAMPLE / CHUNK))
        assert torch.equal(storage.load(newer)["members"], members + 1)
    with pytest.raises(ValueError, match=r"torchpt chunk up to.*Upgrade"):
        storage.load(newer)


def test_manifests_results_and_run_files_are_migrated(tmp_path):
    folder = Folder(shutil.copytree(SAMPLE / "run", tmp_path / "run"))
    with next_version(formats.MANIFEST, lambda old: old | {"device": "auto"}):
        manifest = folder.read()[0]
        folder.write(manifest)
    assert manifest.device == "auto"
    manifest_version = formats.MANIFEST.version + 1
    with pytest.raises(ValueError, match=rf"torchpt\.json has format version {manifest_version}"):
        folder.read()
    renaming = next_version(formats.RESULT, lambda old: old.rename(dipole="moment"))
    with renaming, open_result(folder.result) as data:
        assert (data.moment == files.load(folder.path).dipole).all()
    with next_version(formats.RUN_FILE, lambda old: old | {"time": {"at": [0, 7]}}):
        ends = [
            RunFile(Source("a", v + files.ONE + files.RING)).times[-1]
            for v in ("", "version = 2\n")
        ]
    assert ends == [7, 0.4]
