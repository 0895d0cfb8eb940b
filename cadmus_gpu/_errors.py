"""Errors that a user can act on, and the wording that they share."""

import importlib
from collections.abc import Sequence
from typing import Any


class InputError(ValueError):
    """The data or an option cannot be used."""


class SetupError(RuntimeError):
    """The machine, the launcher or the installation lacks something."""


def shape_text(shape: Sequence[int]) -> str:
    return "×".join(str(n) for n in shape) or "a scalar"


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional library, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SetupError(
            f"{purpose} needs {module.split('.')[0]} ({error}). "
            f"Install it with: pip install 'cadmus-gpu[{extra}]'"
        ) from error
