"""The base class of every TOML table in a run file, and helpers to read, walk and build them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, model_validator

from torchpt.runfile.text import suggest
from torchpt.runfile.values import Scope, Value

T = TypeVar("T")

PerAxis = Annotated[list[T], BeforeValidator(lambda x: x if isinstance(x, list) else [x])]
"""A list with one entry per axis. A bare value is read as a list of one."""


class Spec(BaseModel):
    """A TOML table that refuses unknown keys. `build` passes the given keys to `target`."""

    model_config = ConfigDict(extra="forbid", arbitrary_types_allowed=True, defer_build=True)
    target: ClassVar[Any]

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise ValueError("Give a table of keys here, under a [heading] or in { }.")
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given:
            if key not in keys:
                raise ValueError(f"Unknown key {key[:60]!r}. {suggest(key, keys)}")
        return given

    def arguments(self, scope: Scope, *omitted: str) -> dict[str, Any]:
        given = (name for name, _ in self if name in self.model_fields_set - set(omitted))
        return {name: build(getattr(self, name), scope) for name in given}

    def build(self, scope: Scope) -> Any:
        return type(self).target(**self.arguments(scope))


def build(item: Any, scope: Scope) -> Any:
    """Turn an entry of a table into its Python argument: a tensor, a term, a tuple and so on."""
    if isinstance(item, Value):
        return scope.argument(item)
    if isinstance(item, list | tuple):
        return tuple(build(entry, scope) for entry in item)
    return item.build(scope) if isinstance(item, Spec) else item


def walk(item: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Every table and value inside `item`, with its path, such as "terms[2].pulse.omega"."""
    if isinstance(item, Spec | Value):
        yield path, item
    if isinstance(item, Spec | dict):
        for name, entry in dict(item).items():
            yield from walk(entry, f"{path}.{name}".lstrip("."))
    elif isinstance(item, list | tuple):
        for index, entry in enumerate(item, 1):
            yield from walk(entry, f"{path}[{index}]")


def pick(given: Any, kinds: Mapping[str, type[Spec]], default: str | None = None) -> Spec:
    """Read a table as the kind that its `type` names, in any case and with or without - or _."""
    if not isinstance(given, dict):
        raise ValueError(f"Give a table with a type, one of {', '.join(kinds)}.")
    name = given.get("type", default)
    if not isinstance(name, str):
        raise ValueError(f'Add a key such as type = "{next(iter(kinds))}". {suggest("", kinds)}')
    for kind, spec in kinds.items():
        if kind.lower().replace("_", "") == name.lower().replace("_", "").replace("-", ""):
            return spec.model_validate({key: x for key, x in given.items() if key != "type"})
    raise ValueError(f"Unknown type {name[:60]!r}. {suggest(name, kinds)}")


def table_or(table: Callable[[Any], Any], kind: str, *variables: str) -> PlainValidator:
    """A validator for a formula of `variables`. A TOML table or list goes to `table` instead."""
    return PlainValidator(
        lambda given: (
            table(given)
            if isinstance(given, dict | list)
            else Value.parse(given, kind, variables=variables)
        )
    )
