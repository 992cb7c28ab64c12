"""The optional packages that crystals need."""

import importlib
from typing import Any


def require(module: str) -> Any:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"Crystals need {module.partition('.')[0]}. Install it with "
            "pip install 'torchpt[crystals]'."
        ) from error
