"""From what the caller gave to a `Diagram`, for each kind of input."""

import contextlib
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cadmus_kernels.jit import Array

from ._complex import CellComplex
from ._diagram import Diagram
from ._distributed.comm import Communicator
from ._distributed.mpi import MpiCommunicator
from ._errors import InputError
from ._grid import insitu
from ._grid.field import Field
from ._grid.source import Source, from_array
from ._grid.stack import RepeatedSource, StackSource, stackable
from ._io import inputs
from ._io.options import ReadOptions
from ._io.record import Record
from ._mesh import lower_star_complex
from ._options import Options
from ._pipeline import Progress, Result, Run


@contextlib.contextmanager
def joined(comm: Any) -> Iterator[Communicator]:
    """The ranks of an mpi4py communicator, or this process alone, failing together."""
    if isinstance(comm, Communicator):
        ranks = comm
    else:
        ranks = Communicator() if comm is None else MpiCommunicator(comm)
    with contextlib.closing(ranks), ranks.together():
        yield ranks


def _open(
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
    if _is_on_gpu(given):
        from ._local.cuda.arrays import from_device_array

        return from_device_array(given, name, 0 if to_host else axes)
    return from_array(given, name)


def _is_on_gpu(array: Any) -> bool:
    if hasattr(array, "__cuda_array_interface__"):
        return True
    cuda, managed = 2, 13  # DLPack's device types
    return hasattr(array, "__dlpack_device__") and array.__dlpack_device__()[0] in (cuda, managed)


def of_grid(
    values: Any,
    options: Options,
    comm: Communicator,
    exclude: Any = None,
    read: dict[str, Any] | None = None,
    part: tuple[Any, Any] | None = None,
    progress: Progress | None = None,
) -> Diagram | None:
    """`part` is (offset, shape) if `values` and `exclude` are only this rank's."""
    with contextlib.ExitStack() as files:
        source = _open(values, "values", files, read, to_host=options.device == "cpu", axes=3)
        mask = (
            None if exclude is None else _open(exclude, "exclude", files, to_host=source.xp is np)
        )
        if part is not None:
            periodic = options.periodic_axes(len(source.shape))
            if len(set(comm.allgather(mask is None))) > 1:
                raise InputError("exclude must be given on all ranks or on none.")
            source = insitu.assemble(source, *part, periodic, comm)
            mask = mask and insitu.assemble(mask, *part, periodic, comm)
        field = Field(source, options, mask)
        result = Run(options, comm, progress).grid(field)
    return result and _diagram(result, field.dims, source.shape, _grid_options(field))


def of_batch(
    images: Any, options: Options, exclude: Any = None, names: Sequence[str] | None = None
) -> list[Diagram]:
    """`names` are for errors."""
    if hasattr(images, "shape") or isinstance(images, str | os.PathLike):
        with contextlib.ExitStack() as files:
            stack = _open(images, "images", files, to_host=options.device == "cpu", axes=4)
            if len(stack.shape) < 2:
                raise InputError("images must be a stack of two or more axes, or a list of arrays.")
            if stack.shape[0] == 0:
                return []
            mask = None
            if exclude is not None:
                mask = _open(exclude, "exclude", files, to_host=stack.xp is np)
                mask = (
                    RepeatedSource(mask, stack.shape[0]) if mask.shape == stack.shape[1:] else mask
                )
            return _of_stack(
                Field(stack, options, mask, stacked=True), [stack.shape[1:]] * stack.shape[0]
            )
    images = list(images)
    if any(map(_is_on_gpu, images[:1])):
        from ._local.cuda.arrays import stack_on_device

        return of_batch(stack_on_device(images), options, exclude)
    images = [np.asanyarray(image) for image in images]
    names = names or [f"images[{i}]" for i in range(len(images))]
    if exclude is not None:
        images = _masked(images, exclude, names)
    diagrams: dict[int, Diagram] = {}
    for group in stackable(images, may_pad=not np.any(options.periodic)):
        members = [images[i] for i in group]
        field = Field(StackSource(members, [names[i] for i in group]), options, stacked=True)
        diagrams.update(
            zip(group, _of_stack(field, [image.shape for image in members]), strict=True)
        )
    return [diagrams[i] for i in range(len(images))]


def _masked(images: list[Array], exclude: Any, names: Sequence[str]) -> list[Any]:
    one_for_all = bool(images) and np.ndim(exclude[0]) < images[0].ndim
    masks = [exclude] * len(images) if one_for_all else exclude
    if len(masks) != len(images):
        raise InputError(f"exclude has {len(masks)} masks for {len(images)} images.")
    for image, mask, name in zip(images, masks, names, strict=True):
        if np.shape(mask) != image.shape:
            raise InputError(f"{name} has the shape {image.shape}, but its mask {np.shape(mask)}.")
    return [np.ma.MaskedArray(image, mask) for image, mask in zip(images, masks, strict=True)]


def _of_stack(field: Field, shapes: list[tuple[int, ...]]) -> list[Diagram]:
    """One run for the whole stack. Its rows come sorted by image, within each dimension."""
    result = Run(field.options, Communicator()).grid(field)
    assert result is not None
    values, voxels, first = result.table
    image, size = voxels[:, 0] // math.prod(field.image_shape), math.prod(field.image_shape)
    essential = voxels < 0
    voxels %= size
    if len(set(shapes)) > 1:  # from the padded shape to each image's own
        places, lengths = np.unravel_index(voxels, field.image_shape), np.array(shapes)[image]
        voxels = np.zeros_like(voxels)
        for axis, place in enumerate(places):
            voxels = voxels * lengths[:, axis, None] + place
    voxels[essential] = -1
    values_by_dim, voxels_by_dim = [], []
    for start, stop in itertools.pairwise(first[: field.dims + 1]):
        bounds = start + np.searchsorted(image[start:stop], np.arange(len(shapes) + 1))
        rows = list(itertools.starmap(slice, itertools.pairwise(bounds.tolist())))
        values_by_dim.append(map(values.__getitem__, rows))
        voxels_by_dim.append(map(voxels.__getitem__, rows))
    options = _grid_options(field)
    parts = zip(
        zip(*values_by_dim, strict=True), zip(*voxels_by_dim, strict=True), shapes, strict=True
    )
    return [Diagram(Record(*part, options, result.stats)) for part in parts]


def of_complex(
    dimensions: Any,
    values: Any,
    boundary: Any,
    options: Options,
    comm: Communicator,
    progress: Progress | None = None,
) -> Diagram | None:
    cells = CellComplex(dimensions, values, boundary, options.superlevel)
    result = Run(options, comm, progress).complex(cells)
    return result and _diagram(result, cells.top + 1, cells.values.shape, options.record())


def of_mesh(simplices: Any, values: Any, options: Options, comm: Communicator) -> Diagram | None:
    cells, last_vertex = lower_star_complex(simplices, values, options.superlevel)
    result = Run(options, comm).complex(cells)
    if result is None:
        return None
    table = result.table
    table.voxels[...] = np.where(table.voxels < 0, -1, last_vertex[table.voxels])
    for start, stop in itertools.pairwise(table.first):
        order = start + np.lexsort(table.voxels[start:stop].T[::-1])
        table.values[start:stop], table.voxels[start:stop] = (
            table.values[order],
            table.voxels[order],
        )
    return _diagram(result, cells.top + 1, (len(values),), options.record())


def _grid_options(field: Field) -> dict[str, Any]:
    return {
        **field.options.record("construction", "nan", "threshold"),
        "periodic": list(field.periodic),
        "exclude": field.exclude is not None,
    }


def _diagram(result: Result, dims: int, shape: tuple[int, ...], options: dict[str, Any]) -> Diagram:
    rows = list(itertools.starmap(slice, itertools.pairwise(result.table.first[: dims + 1])))
    values, voxels = (tuple(array[part] for part in rows) for array in result.table[:2])
    return Diagram(Record(values, voxels, shape, options, result.stats, result.last_value))
