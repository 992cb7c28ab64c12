"""The peers that may be absent. A benchmark leaves out what needs one, and says so.

It does that by a figure named "skipped", which the command repeats when it ends.
"""

import importlib.util
import shutil
from pathlib import Path


def without_packages(*names: str, quick: bool) -> dict[str, str]:
    """The figure that names the packages that are absent, if any. A quick run does without all."""
    if quick:
        return {"skipped": f"{', '.join(names)}: not used in a quick run"}
    missing = ", ".join(name for name in names if importlib.util.find_spec(name) is None)
    return {"skipped": f"{missing}: not installed (pip install '.[bench]')"} if missing else {}


def without_programs(*needs: str | Path, debian: str, quick: bool) -> dict[str, str]:
    """The same for programs on the path, and their files."""
    if quick:
        return {"skipped": f"{needs[0]}: not used in a quick run"}
    absent = (x for x in needs if not (x.exists() if isinstance(x, Path) else shutil.which(x)))
    missing = ", ".join(map(str, absent))
    return {"skipped": f"{missing}: not found (apt-get install {debian})"} if missing else {}
