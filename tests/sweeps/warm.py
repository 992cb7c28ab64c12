"""What the fork server does once, so that no process forked from it imports or compiles again."""

import contextlib
import gc
import tempfile
from pathlib import Path

from tests.runfile.files import ONE, RING, write
from torchpt import cli

with contextlib.suppress(ImportError):
    import torchpt.sweeps.cluster  # noqa: F401

with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(None):
    cli.main(["run", str(write(Path(folder), ONE + RING)), "--out", f"{folder}/out", "--quiet"])
gc.freeze()  # or the first collection in each fork would copy every page
