"""The run files that come with torchpt."""

from importlib import resources

from torchpt.runfile.text import suggest


def examples() -> dict[str, str]:
    """The text of each example, by name."""
    files = sorted(resources.files(__name__).iterdir(), key=lambda file: file.name)
    return {f.name[:-5]: f.read_text("utf-8") for f in files if f.name.endswith(".toml")}


def example(name: str | None) -> str:
    """The text of one example, or else a line on each."""
    known = examples()
    if name is None:
        return "".join(f"{key:19}{text.splitlines()[0][2:]}\n" for key, text in known.items())
    if name not in known:
        raise ValueError(f"There is no example {name!r}. {suggest(name, known)}")
    return known[name]
