"""Finds the files of a seed, whatever their letter case, gzipped or not."""

import os
import re
from pathlib import Path

TB, HR, R, WSVEC, WIN, XYZ = "_tb.dat", "_hr.dat", "_r.dat", "_wsvec.dat", ".win", "_centres.xyz"

_NAME = re.compile(
    rf"(.*)({'|'.join(map(re.escape, (TB, HR, R, WSVEC, WIN, XYZ)))})(?:\.gz)?", re.IGNORECASE
)


def find(seed: str | os.PathLike[str]) -> dict[str, list[Path]]:
    """The files of `seed` by their suffix. Several with one suffix must be copies of each other.

    A seed that names a file of hoppings selects that file, and hides the other such files.
    """
    path = Path(seed)
    named = _NAME.fullmatch(path.name)
    stem = named[1] if named else path.name
    listing = _listing(path.parent)
    seeds = _seeds(listing)
    others = seeds - {stem} if stem in seeds else set()  # as Si is to si, if both have hoppings
    found: dict[str, list[Path]] = {}
    for own, suffix, file in listing:
        if own.lower() == stem.lower() and own not in others:
            found.setdefault(suffix, []).append(file)
    if named and (suffix := named[2].lower()) in (TB, HR):
        found.pop(HR if suffix == TB else TB, None)
        if path in found.get(suffix, []):
            found[suffix] = [path]
    return found


def needed(found: dict[str, list[Path]]) -> dict[str, list[Path]]:
    """Those of the `found` files that are read. A `_tb.dat` replaces `_hr.dat` and `_r.dat`."""
    main = (TB,) if TB in found else (HR, R)
    return {suffix: found[suffix] for suffix in (*main, WSVEC, WIN, XYZ) if suffix in found}


def no_hoppings(seed: str | os.PathLike[str]) -> ValueError:
    """The error for a seed that has neither `_tb.dat` nor `_hr.dat`."""
    path = Path(seed)
    named = _NAME.fullmatch(path.name)
    stem = path.parent / named[1] if named else path
    if named and named[2].lower() in (TB, HR):
        cause = f"There is no file {path}."
    else:
        cause = f"There is neither {stem}{TB} nor {stem}{HR}."
    folder = path if os.path.isdir(path) else path.parent
    if seeds := sorted(_seeds(_listing(folder))):
        listed = ", ".join(str(folder / name) for name in seeds[:5])
        return ValueError(f"{cause} Give one of the seeds in that folder: {listed}.")
    return ValueError(f"{cause} Check the path, or run Wannier90 with write_tb = true.")


def _listing(folder: Path) -> list[tuple[str, str, Path]]:
    """The stem, the suffix and the path of each Wannier90 file in `folder`.

    A link that leads nowhere is listed, so that it fails to open instead of being passed over.
    """
    try:
        names = sorted(os.listdir(folder))
    except (OSError, ValueError):
        return []
    matches = filter(None, map(_NAME.fullmatch, names))
    return [(match[1], match[2].lower(), folder / match[0]) for match in matches]


def _seeds(listing: list[tuple[str, str, Path]]) -> set[str]:
    return {stem for stem, suffix, _ in listing if suffix in (TB, HR)}
