"""The runs in a folder of TensorBoard logs: what they are called, and which are torchpt's."""

import contextlib
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

PATTERN = "events.out.tfevents.*.torchpt"
_RUNS = re.compile(r"(min|median|mean|max|histograms|chunks)$|.*=")
_GROUPS = "worst", "failed", "table"  # folders of runs


def logs(folder: Path, *, overview: bool = False) -> list[Path]:
    """The event files of one propagation in `folder`: all, or those of its `overview` alone."""
    runs = [folder / "picture", *(run for name in _GROUPS for run in folder.glob(f"{name}/*=*/"))]
    if not overview:
        runs += [folder, *(run for run in folder.glob("*/") if _RUNS.match(run.name))]
    return [file for run in runs for file in run.glob(PATTERN)]


def clear(folder: Path, *, overview: bool = False) -> None:
    """Remove those files, and the folders that they leave empty."""
    for file in logs(folder, overview=overview):
        file.unlink()
        with contextlib.suppress(OSError):
            for parent in file.relative_to(folder).parents[:-1]:
                (folder / parent).rmdir()


def run_names(rows: Mapping[int, Mapping[str, float | str]]) -> dict[int, str]:
    """Each member's folder, from its parameters. Names are unique, and safe as paths."""
    texts = (
        ",".join(f"{k}={v}" if isinstance(v, str) else f"{k}={v:g}" for k, v in row.items())
        for row in rows.values()
    )
    safe = (re.sub(r"[^\w=,.+-]", "_", text) for text in texts)
    names = [text.encode()[:160].decode(errors="ignore") for text in safe]
    uses = Counter(name.casefold() for name in names)
    if all("=" in name and uses[name.casefold()] == 1 for name in names):
        return dict(zip(rows, names, strict=True))
    return {m: f"member={m},{name}".rstrip(",") for m, name in zip(rows, names, strict=True)}
