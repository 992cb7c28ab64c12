"""Whatever is done to one file, the result is a sound model or an error that names the file."""

import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.wannier import files
from torchpt.wannier.reader import read_wannier90

ATOMS = "begin atoms_frac\nB 0.3 0.6 0\nend atoms_frac\nspinors = f\nspin = up"
TEXTS = files.texts(files.on_mesh(files.honeycomb(second=0.2j), (2, 2, 1)), ATOMS)
WORDS = [
    *b"0 1 -1 2 7 99999 -99999 999999999 1e8 1e99 1d-400 0.5 nan inf **** - + . e d ,".split(),
    *b"begin end bohr ang = \xff \xc2\x85 \xe2\x80\x83 \xd9\xa3 \x00 \x1c \x01 \x1f\x8b".split(),
    *(b"!", b"#", b"X", b"", b"\n", b"\r", b"\x0b", b"\x0c", b"9" * 5000),
]
PLACES = st.integers(0, 300) | st.integers(0, 10**4)
ACTIONS = st.sampled_from(["word", "bytes", "cut", "drop", "copy", "swap", "gzip"])
CHANGES = st.lists(
    st.tuples(ACTIONS, PLACES, PLACES, st.sampled_from(WORDS)), min_size=1, max_size=3
)


def mutated(data, action, first, second, word):
    lines, at = data.split(b"\n"), first % (len(data) + 1)
    one, other = first % len(lines), second % len(lines)
    match action:
        case "bytes":
            return data[:at] + word + data[at + second % 4 :]
        case "cut":
            return data[:at]
        case "gzip":
            return gzip.compress(data, mtime=0)
        case "word":
            words = lines[one].split() or [b""]
            words[second % len(words)] = word
            lines[one] = b" ".join(words)
        case "drop":
            del lines[one]
        case "copy":
            lines.insert(other, lines[one])
        case "swap":
            lines[one], lines[other] = lines[other], lines[one]
    return b"\n".join(lines)


@pytest.mark.filterwarnings("error", "ignore::torchpt.InputWarning")
@pytest.mark.parametrize("kind", files.SUFFIXES)
def test_mutations(tmp_path, kind):
    route = {"tb": "tb wsvec win xyz", "xyz": "hr wsvec win xyz"}.get(kind, "hr r wsvec win xyz")
    seed = files.save(tmp_path / "x", TEXTS, route)

    @settings(max_examples=120)
    @given(CHANGES)
    def check(changes):
        data = TEXTS[kind].encode()
        for change in changes:
            data = mutated(data, *change)
        model = message = None
        try:
            model = read_wannier90(files.save(seed, {kind: data}))
        except ValueError as error:
            message = str(error)
        if model is None:
            assert f"x{files.SUFFIXES[kind]}" in message
            assert len(message) < 1000
        else:
            assert all(np.isfinite(x).all() for x in (model.cell, model.hoppings, model.centres))
            assert (model.hoppings == model.hoppings[::-1].conj().swapaxes(1, 2)).all()

    check()
