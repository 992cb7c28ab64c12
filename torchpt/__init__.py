"""Batched real-time dynamics of mixed quantum states in the parallel transport gauge."""

import importlib
import typing

# The names are listed in _public.py. They are loaded at first use, because torch takes seconds
# to import and the command line must answer before that.
if typing.TYPE_CHECKING:
    from torchpt._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        public = importlib.import_module("torchpt._public")
        if name != "__all__" and name not in getattr(public, "__all__", ()):
            raise AttributeError(f"module 'torchpt' has no attribute {name!r}")
        value = globals()[name] = getattr(public, name)
        return value

    def __dir__() -> list[str]:
        return __getattr__("__all__")
