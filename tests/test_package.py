"""The public surface, the layers, and what an import does."""

import ast
import re
import subprocess
import sys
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


def test_imports_point_down_the_documented_layers():
    rows = first_column("architecture.md", "| In `torchpt/` |")
    depth = {name: index for index, row in enumerate(rows) for name in row}
    upward = []
    for path in (ROOT / "torchpt").rglob("*.py"):
        layer = path.relative_to(ROOT / "torchpt").parts[0].removesuffix(".py")
        if layer.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "torchpt":
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(path.name, name) for name in targets if depth[name] < depth[layer]]
    assert upward == []


def test_importing_changes_no_setting_and_loads_nothing_optional():
    script = """
import sys, torch
def settings():
    return torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
before, random = settings(), torch.get_rng_state()
import torchpt
assert settings() == before and torch.equal(random, torch.get_rng_state())
print([m for m in ("pyscf", "dask", "matplotlib", "xarray", "tensorboard") if m in sys.modules])
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"
