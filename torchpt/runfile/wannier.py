"""The `[system]` of type `wannier90`: the files of a seed, and the keys of `from_wannier90`."""

import functools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Annotated, Any

from pydantic import Field, StrictBool

from torchpt.basis.tight_binding import TightBinding
from torchpt.core import notes
from torchpt.hamiltonian import tight_binding
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.terms.hopping import Hopping
from torchpt.runfile.system_spec import BandModel
from torchpt.runfile.values import Scope
from torchpt.wannier import companions, paths
from torchpt.wannier.model import WannierModel
from torchpt.wannier.reader import files_of, read_wannier90


class WannierSystem(BandModel):
    seed: Annotated[str, Field(min_length=1)]
    centres_only: StrictBool = False

    @property
    def _seed(self) -> PurePosixPath:
        return PurePosixPath(self.seed.replace("\\", "/"))

    def inputs(self, folder: Path) -> dict[str, Path]:
        found = paths.find(seed := folder / self._seed)
        if paths.TB not in found and paths.HR not in found:
            raise paths.no_hoppings(seed)
        if paths.TB in found and paths.HR in found:  # of which only the first is stored
            companions.warn_if_older(found[paths.TB][0], found[paths.HR][0])
        return {str(self._seed.parent / path.name): path for path in files_of(seed)}

    def slips(self, scope: Scope) -> Iterator[tuple[str, str]]:
        yield from (("seed", text) for text in self._read(scope)[1])

    def build(self, scope: Scope) -> Hamiltonian:
        basis, term = self.on_mesh(scope)
        spin = self.spin or tight_binding.spin_of(self._read(scope)[0])
        return Hamiltonian._of_model(basis, term, spin, tight_binding.WRITE_POSITIONS)

    def model(self, scope: Scope, kpoints: Any, kshift: Any) -> tuple[TightBinding, Hopping]:
        read = self._read(scope)[0]
        given = read.cell, read.translations, read.hoppings
        return tight_binding.model(*given, kpoints, kshift, read.centres, read.position)

    def _read(self, scope: Scope) -> tuple[WannierModel, list[str]]:
        stored = ((PurePosixPath(name), data) for name, data in scope.files.items())
        files = tuple((x.name, data) for x, data in stored if x.parent == self._seed.parent)
        model, texts = _parsed(self._seed, files, self.centres_only)
        if model is None:
            raise ValueError(texts[0])
        return model, texts


@functools.lru_cache(maxsize=1)
def _parsed(
    seed: PurePosixPath, files: tuple[tuple[str, bytes], ...], centres_only: bool
) -> tuple[WannierModel | None, list[str]]:
    """The model and the warnings about its `files`, or else `None` and why they are refused.

    A process keeps the last, since every trial and every chunk builds its system anew.
    """
    with tempfile.TemporaryDirectory(prefix="torchpt-") as folder, notes.collecting() as given:
        for name, data in files:
            Path(folder, name).write_bytes(data)
        try:
            model = read_wannier90(Path(folder, seed.name), centres_only=centres_only)
            texts = [str(note.message) for note in given]
        except ValueError as error:
            model, texts = None, [str(error)]
    own = f"{seed.parent}/".removeprefix("./")
    return model, [text.replace(folder + os.sep, own) for text in texts]
