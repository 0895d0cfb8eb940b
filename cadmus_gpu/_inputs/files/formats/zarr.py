"""Zarr, with missing values as xarray takes them, and images as OME-Zarr describes them."""

import base64
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...._errors import InputError, require
from ...._system import deflate
from ... import units
from ...geometry import Geometry
from ...source import CHANNEL, SPACE, TIME, LazySource, Source, is_grid
from ..conventions import cf
from ..conventions.axes import labels_by_name
from ..conventions.coordinates import Coordinates, geometry_of
from ..conventions.options import ReadOptions
from ..storage.chunks import Chunked, Corner, Step


def is_store(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def open_grid(path: Path, options: ReadOptions) -> Source:
    zarr = require("zarr", "zarr", f"Reading {path}")
    if not is_store(path):
        raise InputError(f"{path} is not a Zarr store: it has no zarr.json, .zarray or .zgroup.")
    array, folder = zarr.open(str(path), mode="r"), path.resolve()
    if not is_grid(array) or options.dataset is not None:
        array = _choose(array, path, options)
        folder = folder / array.path
    source, attrs = _by_chunks(LazySource(array, str(path)), array, folder), dict(array.attrs)
    if names := _dimensions(array):
        source.labels = labels_by_name(names, source.shape)
    if is_store(folder.parent):
        group = zarr.open(str(folder.parent), mode="r")
        if len(names) == len(source.shape):
            source.geometry = geometry_of(source, [_coordinates(group, name) for name in names])
        for scales in _multiscales(group):
            _describe(source, scales, folder.name, options)
    if isinstance(attrs.get("_FillValue"), str):  # how xarray puts a float in JSON
        attrs["_FillValue"] = np.frombuffer(base64.b64decode(attrs["_FillValue"]), "<f8")
    # xarray applies no valid range. In version 2 it keeps `_FillValue` as the array's own.
    attrs = {name: value for name, value in attrs.items() if not name.startswith("valid_")}
    is_xarrays = "_ARRAY_DIMENSIONS" in attrs and (folder / ".zarray").exists()
    return cf.decoded(source, attrs, options, array.fill_value if is_xarrays else None)


def _by_chunks(source: Source, array: Any, folder: Path) -> Source:
    """Zarr 3 takes all chunks through one thread, so those with the usual codecs are read here."""
    source.concurrent = True
    if not hasattr(array, "metadata"):  # Zarr 2 decodes on the thread that asks
        return source
    facts, stored = array.metadata.to_dict(), source.dtype
    if facts["zarr_format"] == 2:
        if facts["order"] != "C" or facts.get("filters"):
            return source
        codecs = [{"name": facts["compressor"]["id"]}] if facts["compressor"] else []
    else:
        first, *codecs = facts["codecs"]
        is_regular = facts["chunk_grid"]["name"] == "regular"
        if first["name"] != "bytes" or not is_regular or facts.get("storage_transformers"):
            return source
        is_big = first.get("configuration", {}).get("endian") == "big"
        stored = stored.newbyteorder(">" if is_big else "<")
    size = math.prod(source.chunks) * stored.itemsize
    steps = [_undoing(codec["name"], size) for codec in reversed(codecs)]
    if None in steps:
        return source

    def fetch(corner: Corner) -> bytes:
        index = tuple(at // n for at, n in zip(corner, source.chunks, strict=True))
        return (folder / array.metadata.encode_chunk_key(index)).read_bytes()

    return Chunked(source, fetch, list(filter(None, steps)), stored)


def _undoing(codec: str, size: int) -> Step | None:
    """These streams say themselves how they were compressed."""
    import numcodecs

    if codec in ("gzip", "zlib"):
        return lambda data: deflate.inflate(data, size)
    is_plain = codec in ("zstd", "blosc", "lz4", "bz2")
    return numcodecs.get_codec({"id": codec}).decode if is_plain else None


def _choose(root: Any, path: Path, options: ReadOptions) -> Any:
    """Of an OME image, the finest level stands for the image."""
    groups = dict(_groups(root, "")) if hasattr(root, "groups") else {}
    arrays = {
        prefix + name: array
        for prefix, group in groups.items()
        for name, array in sorted(group.arrays())
        if is_grid(array)
    }
    helpers = cf.helpers_of(array.attrs for array in arrays.values())
    likely = [
        name
        for name, array in arrays.items()
        if (last := name.rpartition("/")[2]) not in helpers and _dimensions(array) != [last]
    ]
    images = []
    for prefix, group in groups.items():
        for scales in _multiscales(group):
            if (finest := prefix + scales["datasets"][0]["path"]) not in arrays:
                raise InputError(f"{path} lacks {finest}, the finest level of its image.")
            arrays[prefix.rstrip("/")] = arrays[finest]
            if "labels" not in prefix.split("/"):
                images.append(finest)
    return options.pick_dataset(path, arrays, images or likely)


def _groups(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    yield prefix, group
    for name, child in sorted(group.groups()):
        yield from _groups(child, f"{prefix}{name}/")


def _dimensions(array: Any) -> list[Any]:
    in_metadata = getattr(getattr(array, "metadata", None), "dimension_names", None)
    return list(array.attrs.get("_ARRAY_DIMENSIONS") or in_metadata or ())


def _coordinates(group: Any, name: Any) -> Coordinates:
    found: Any = group.get(name) if name and hasattr(group, "get") else None
    return Coordinates(name, found, dict(found.attrs)) if is_grid(found) else Coordinates(name)


def _multiscales(group: Any) -> list[dict[str, Any]]:
    found = group.attrs.get("ome", group.attrs).get("multiscales", [])
    return [scales for scales in found if isinstance(scales, dict) and scales.get("datasets")]


def _describe(source: Source, scales: dict[str, Any], name: str, options: ReadOptions) -> None:
    """Before version 0.3 the axes were always tczyx, and in 0.3 they had only names."""
    level = next((level for level in scales["datasets"] if level["path"] == name), None)
    axes = scales.get("axes", "tczyx")
    if level is None or len(axes) != len(source.shape):
        return
    kinds = {"t": TIME, "time": TIME} | dict.fromkeys(("x", "y", "z", "space"), SPACE)
    labels = [
        kinds.get(axis if isinstance(axis, str) else axis.get("type") or axis["name"], CHANNEL)
        for axis in axes
    ]
    space = [axis for axis, label in enumerate(labels) if label == SPACE][::-1]
    steps, origin = np.ones(len(axes)), np.zeros(len(axes))
    for part in (level, scales):  # the image's own transformations come after the level's
        for change in part.get("coordinateTransformations", ()):
            steps, origin = steps * change.get("scale", 1), origin * change.get("scale", 1)
            origin = origin + change.get("translation", 0)
    names = [None if isinstance(axes[a], str) else axes[a].get("unit") for a in space]
    common, factors = units.in_common(names)
    sizes = steps[space] * factors, origin[space] * factors
    source.geometry = Geometry.aligned(len(axes), space, *sizes, unit=common)
    # Axes of length 1 stay in the shape, unless others must go anyway.
    unit = SPACE if len(axes) <= 4 and options.channel is None else CHANNEL
    source.labels = "".join(
        unit if n == 1 and label != SPACE else label
        for label, n in zip(labels, source.shape, strict=True)
    )
