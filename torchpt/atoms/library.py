"""From a GTH name or a file to the pseudopotential of each element."""

import functools
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from torchpt.atoms import gth
from torchpt.atoms.abinit import Header, filled
from torchpt.atoms.extra import require
from torchpt.atoms.fhi import parse_fhi
from torchpt.atoms.pseudopotential import Pseudopotential
from torchpt.atoms.psp8 import parse_psp8
from torchpt.atoms.upf import parse_upf
from torchpt.core.compressed import decompress
from torchpt.core.errors import InputWarning

Choices: TypeAlias = Mapping[str, str | os.PathLike[str]]


def choose_pseudopotentials(
    elements: Sequence[str], choices: Choices | None, functional: str, gradient_corrected: bool
) -> dict[str, Pseudopotential]:
    """The pseudopotential of each element: the one in `choices`, or else a GTH one.

    Warns of a choice that was made for another `functional`. Every LDA goes by "lda".
    """
    choices = {} if choices is None else choices
    if not isinstance(choices, Mapping):
        raise ValueError(
            f"pseudopotentials is {choices!r}. Give a dict from element to a GTH name or a file, "
            "such as {'Ga': 'gth-pade-q3', 'As': 'As.upf'}."
        )
    for key in choices:
        if key not in require("ase.data").atomic_numbers:
            raise ValueError(f"pseudopotentials names {key!r}. Use element symbols, such as 'Si'.")
    default = "gth-pbe" if gradient_corrected else "gth-pade"
    found = {element: _load(element, choices.get(element, default)) for element in elements}
    for element, pseudo in found.items():
        if element in choices and pseudo.functional != functional:
            warnings.warn(
                f"The pseudopotential {choices[element]} of {element} was made for the functional "
                f"{pseudo.functional!r}, and xc is {functional!r}. Use one that matches xc.",
                InputWarning,
                stacklevel=4,
            )
    return found


def _load(element: str, choice: object) -> Pseudopotential:
    if not isinstance(choice, str | os.PathLike):
        raise ValueError(
            f"The pseudopotential of {element} is {choice!r}. Give a GTH name or a file's path."
        )
    path = Path(choice).expanduser()
    if isinstance(choice, str) and gth.NAME.fullmatch(choice) and not path.is_file():
        return gth.load_gth(element, choice)
    try:
        pseudo = parse(path.read_bytes())
    except OSError as error:
        raise ValueError(
            f"The pseudopotential of {element}, {path}, cannot be read: {error.strerror}. Give the "
            "path of a UPF, psp8 or FHI file, or a GTH name such as 'gth-pbe' or 'gth-pade-q3'."
        ) from error
    except ValueError as error:
        raise ValueError(
            f"The pseudopotential {path} cannot be used: {error}. Give an intact UPF, psp8 or FHI "
            "file that is norm-conserving and scalar-relativistic, such as those of PseudoDojo or "
            "SG15."
        ) from error
    if pseudo.element != element:
        raise ValueError(f"{path} is a pseudopotential of {pseudo.element}. Give one of {element}.")
    return pseudo


@functools.lru_cache(maxsize=32)
def parse(content: bytes) -> Pseudopotential:
    """The pseudopotential in a file, which may be compressed. Its content tells its format."""
    content = decompress(content)
    wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    lower = text.lower()
    if "<paw_setup" in lower or "<paw_dataset" in lower:
        raise ValueError("it is a PAW data set")
    if "<pp_" in lower:
        return parse_upf(text)
    if not text.strip():
        raise ValueError("it is empty")
    rows = [line.split() for line in text.splitlines() if line.strip()]
    if len(rows) > 12 and len(rows[0]) == 2 and len(rows[11]) == 2 and rows[12][0] == "1":
        raise ValueError(
            "it is a bare .cpi file of fhi98PP, which names neither its element nor its local "
            "channel. It needs the seven lines of ABINIT's format 6 above it"
        )
    header = next(filled(text.splitlines()[1:]), "")
    if lower.lstrip().startswith("<") or not re.match(r"\s*[\d.]+\S*\s+[\d.]", header):
        raise ValueError("it is neither UPF nor psp8 nor FHI")
    return (parse_fhi if Header.read(filled(text.splitlines()[1:])).code == 6 else parse_psp8)(text)
