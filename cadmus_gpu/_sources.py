"""From a path, or an array on any device, to a `Source`."""

import contextlib
import os
from typing import Any

from ._errors import InputError
from ._grid.source import Source, from_array
from ._io import inputs
from ._io.options import ReadOptions


def open_source(
    given: Any,
    name: str,
    files: contextlib.ExitStack,
    read: dict[str, Any] | None = None,
    to_host: bool = False,
    axes: int = 5,
) -> Source:
    """An array on a GPU stays there, unless it has more than `axes` or is wanted `to_host`."""
    if isinstance(given, Source):
        return given
    if isinstance(given, str | os.PathLike):
        source = inputs.open_grid(given, ReadOptions.of(read))
        files.callback(source.close)
        return source
    if read:
        raise InputError(f"read says how to open a file, but {name} is not a path.")
    if is_on_gpu(given):
        from ._local.cuda.arrays import from_device_array

        return from_device_array(given, name, 0 if to_host else axes)
    return from_array(given, name)


def is_on_gpu(array: Any) -> bool:
    if hasattr(array, "__cuda_array_interface__"):
        return True
    cuda, managed = 2, 13  # DLPack's device types
    return hasattr(array, "__dlpack_device__") and array.__dlpack_device__()[0] in (cuda, managed)
