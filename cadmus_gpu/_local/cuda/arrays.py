"""Input that is already on a GPU."""

from collections.abc import Sequence
from typing import Any

from ..._errors import InputError, SetupError
from ..._grid.source import ArraySource, Box, Source
from ..._grid.views import View

try:
    from .device import xp
except ImportError as error:
    raise SetupError(
        f"An array on a GPU needs the GPU libraries ({error}). "
        "Install them with: pip install 'cadmus-gpu[cuda12]' or 'cadmus-gpu[cuda13]'"
    ) from error


class _Downloaded(View):
    """Copied to the host a tile at a time."""

    def __init__(self, base: Source) -> None:
        super().__init__(base)
        self.resident = False

    def read(self, box: Box) -> Any:
        return self.base.read(box).get()


def _as_cupy(array: Any) -> Any:
    return (
        xp.asarray(array) if hasattr(array, "__cuda_array_interface__") else xp.from_dlpack(array)
    )


def from_device_array(array: Any, name: str, most_axes: int) -> Source:
    """A view of the array where it is. With more axes than `most_axes`, it is read on the host."""
    source = ArraySource(_as_cupy(array), name, xp)
    return source if len(source.shape) <= most_axes else _Downloaded(source)


def stack_on_device(images: Sequence[Any]) -> Any:
    arrays = [_as_cupy(image) for image in images]
    if len({(array.shape, array.dtype) for array in arrays}) > 1:
        raise InputError("Images on a GPU must all have the same shape and type.")
    return xp.stack(arrays)
