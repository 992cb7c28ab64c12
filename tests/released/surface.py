"""The public signatures, attributes, flags and run-file keys of the torchpt that is imported.

`python -m tests.released.surface NAME` pins them in `samples/NAME/surface.json`.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import pkgutil
import re
import sys

import pydantic

import torchpt as tp
from tests.released.problems import SAMPLES
from torchpt.cli import main


def _public(module, prefix):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from _public(value, f"{prefix}{name}.")
            continue
        yield prefix + name, value
        for key in dir(value) if inspect.isclass(value) else ():
            owner = next((c for c in value.__mro__ if key in vars(c)), object)
            if owner.__module__.startswith("torchpt") and not key.startswith("_"):
                yield f"{prefix}{name}.{key}", getattr(value, key)


def signatures():
    """For each public name its parameters, as [name, kind, default], in order."""
    found = {}
    for name, value in _public(tp, ""):
        found[name] = []
        if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
            for p in inspect.signature(value).parameters.values():
                found[name].append(
                    [p.name, p.kind.name, "" if p.default is p.empty else repr(p.default)]
                )
        if dataclasses.is_dataclass(value):
            found |= {f"{name}.{field.name}": [] for field in dataclasses.fields(value)}
    return found


def _help(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*words, "--help"])
    return text.getvalue()


def flags():
    commands = re.findall(r"^    (\w+)", _help(), re.MULTILINE)
    return {name: sorted(set(re.findall(r"(?<!\w)--[a-z-]+", _help(name)))) for name in commands}


def keys():
    """The keys of each kind of table, and the names that a `type` or an observable may have."""
    found = {}
    for info in pkgutil.walk_packages(tp.__path__, "torchpt."):
        for name, value in vars(importlib.import_module(info.name)).items():
            if isinstance(value, dict) and name in (
                "TERMS",
                "PULSES",
                "KERNELS",
                "METHODS",
                "SYSTEMS",
            ):
                found |= {f"{name}.{kind}": _keys(table) for kind, table in value.items()}
            elif name == "OBSERVABLES":
                found[name] = sorted(value)
            elif name == "Document":
                found[name] = _keys(value)
    return found


def _keys(table):
    """With those of the tables inside it, as "outer.inner"."""
    table.model_rebuild()
    found = []
    for name, field in table.model_fields.items():
        found.append(field.alias or name)
        for inner in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if inspect.isclass(inner) and issubclass(inner, pydantic.BaseModel):
                internal = inner.__name__ in ("Array", "Value")
                found += [] if internal else [f"{name}.{key}" for key in _keys(inner)]
    return sorted(found)


if __name__ == "__main__":
    surface = {"signatures": signatures(), "flags": flags(), "keys": keys()}
    groups = (
        f' "{group}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n }"
        for group, entries in surface.items()
    )
    (SAMPLES / sys.argv[1] / "surface.json").write_text("{\n" + ",\n".join(groups) + "\n}\n")
