"""Prints the lowest version of each requirement in pyproject.toml, as pins for pip."""

import re
import tomllib
from pathlib import Path

PEERS = "bench"  # the extra of the packages that torchpt is timed against, which it never imports


def pins(settings: dict) -> list[str]:
    """A tool for development may have no lower bound. Whatever torchpt imports must have one."""
    project, found = settings["project"], set()
    groups = {"": project["dependencies"], "build": settings["build-system"]["requires"]}
    for group, requirements in (groups | project["optional-dependencies"]).items():
        for requirement in requirements if group != PEERS else ():
            if bound := re.fullmatch(r"([\w.\[\],-]+)>=([\d.]+)(,<[\d.]+)?", requirement):
                found.add(f"{bound[1]}=={bound[2]}")
            elif group not in ("dev", "docs") or not re.fullmatch(r"[\w.-]+", requirement):
                raise ValueError(f"Write {requirement!r} as name>=lowest, or name>=lowest,<limit.")
            elif group == "docs":
                found.add(requirement)
    return sorted(found)


if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    print("\n".join(pins(tomllib.loads(text))))
