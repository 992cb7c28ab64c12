"""Every call, flag and run-file key of a release is still accepted."""

import json

import pytest

from tests.released import surface
from tests.released.problems import SAMPLES


@pytest.fixture(params=sorted(SAMPLES.glob("*/surface.json")), ids=lambda path: path.parent.name)
def pinned(request):
    return json.loads(request.param.read_text())


def test_released_calls_are_still_accepted(pinned):
    current = surface.signatures()
    for name, released in pinned["signatures"].items():
        assert name in current
        # An argument that was required may have been given a default.
        required = {key for key, _, default in released if not default}
        current[name] = [[*p[:2], "" if p[0] in required else p[2]] for p in current[name]]
        positional = [p for p in released if p[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]
        assert current[name][: len(positional)] == positional, name
        assert all(p in current[name] for p in released), name
        added = [p for p in current[name] if p not in released]
        assert all(default for _, _, default in added), f"{name} has a new required argument"


@pytest.mark.parametrize("group", ["flags", "keys"])
def test_released_flags_and_keys_are_still_there(pinned, group):
    current = getattr(surface, group)()
    lost = {name: set(old) - set(current.get(name, ())) for name, old in pinned[group].items()}
    assert {name: missing for name, missing in lost.items() if missing} == {}
