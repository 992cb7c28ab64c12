"""Numbers as Fortran programs write them."""

import re

import numpy as np

_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[-+]\d{3}(?!\S))")  # 1.0-100 stands for 1.0E-100


def numbers(text: str, what: str, count: int | None = None) -> np.ndarray:
    """The first `count` numbers in `text`, or all. Errors name `what` is being read."""
    words = _BARE_EXPONENT.sub("e", text.lower().replace("d", "e")).split()[:count]
    if count is not None and len(words) != count:
        raise ValueError(f"{what} has {len(words)} values where {count} are needed")
    try:
        values = np.array(words, dtype=float)
    except ValueError:
        raise ValueError(f"{what} holds something that is not a number") from None
    if not (np.abs(values) < 1e30).all():
        raise ValueError(f"{what} holds a NaN, an infinity or an absurdly large number")
    return values


def integers(text: str, what: str, count: int) -> list[int]:
    """The first `count` whole numbers in `text`."""
    values = numbers(text, what, count)
    if (values != values.round()).any():
        raise ValueError(f"{what} should hold whole numbers")
    return [int(value) for value in values]
