"""The public surface, the layers, and what an import does."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import torchpt as tp

ROOT = Path(__file__).parents[1]


def first_column(page, heading):
    rows = (ROOT / "docs" / page).read_text().partition(heading)[2].partition("\n\n")[0]
    return [re.findall(r"`([\w]+)[^`]*`", row.split("|")[1]) for row in rows.splitlines()[2:]]


def test_the_public_names_are_the_documented_ones():
    assert sorted(name for row in first_column("api.md", "| Names |") for name in row) == sorted(
        tp.__all__
    )


def test_the_documented_layers_are_those_that_the_linter_checks():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    checked = [layer.split(" | ") for layer in settings["contracts"][0]["layers"][1:]]
    assert first_column("architecture.md", "| In `torchpt/` |") == checked


def test_importing_changes_no_setting_and_loads_nothing_optional():
    script = """
import sys, torch
def settings():
    return torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
before, random = settings(), torch.get_rng_state()
from torchpt import *
assert settings() == before and torch.equal(random, torch.get_rng_state())
print([m for m in ("pyscf", "dask", "matplotlib", "xarray", "tensorboard") if m in sys.modules])
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"
