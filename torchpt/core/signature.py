"""Tells from its signature whether a user's function takes the time."""

import inspect
from collections.abc import Callable
from typing import Any

_TIME = ("t", "time")
_SPACE = ("x", "y", "z")


def takes_time(name: str, function: Callable[..., Any], others: int, place: int, form: str) -> bool:
    """Whether it needs one argument beyond its `others`, which is the time, at index `place`.

    Arguments with a default do not count. `form` shows the call with the time, for a message.
    """
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):  # a built-in one, such as torch.cos
        return False
    positional = (x for x in parameters if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD))
    needed = [x.name for x in positional if x.default is x.empty]
    if len(needed) != others + 1:
        return False
    if needed[place] not in _TIME and (needed[place] in _SPACE or set(needed) & set(_TIME)):
        raise ValueError(
            f"{name} takes ({', '.join(needed)}), and {needed[place]} would be given the time. "
            f"Write it as a function of {form}, with or without t."
        )
    return True
