"""NRRD. pynrrd reads the header; the data behind it are read in boxes."""

import contextlib
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...._errors import InputError, require
from ...source import CHANNEL, COLOUR, SPACE, TIME, ArraySource, Source, spaced
from ...views import Transposed
from ..conventions.options import ReadOptions
from ..storage.binary import check_promise
from ..storage.streams import bytes_left, maybe_compressed, opener_for

_CODECS = {"raw": None, "gzip": "gz", "gz": "gz", "bzip2": "bz2", "bz2": "bz2"}
_LABELS = {"time": TIME} | dict.fromkeys(("domain", "space", "none", "???"), SPACE)
_LABELS |= dict.fromkeys(("rgb-color", "rgba-color", "3-color", "4-color"), COLOUR)
_SEVERAL_FILES = re.compile(rb"^data ?file: *(LIST\b|\S*%\d*d\S*( +-?\d+){3})", re.MULTILINE)


def open_grid(path: Path, options: ReadOptions) -> Source:
    """Axes as `nrrd.read` gives them by default: the fastest first."""
    nrrd = require("nrrd", "nrrd", f"Reading {path}")
    with path.open("rb") as file:
        if _SEVERAL_FILES.search(file.read(1 << 16)):
            raise InputError(f"{path} has several data files. Join them with: unu save")
        file.seek(0)
        header = nrrd.read_header(file)
        start = file.tell()
    if missing := [name for name in ("type", "sizes", "encoding") if name not in header]:
        raise InputError(f"The header of {path} has no {missing[0]!r}. It may be truncated.")
    fields = {name.replace(" ", ""): value for name, value in header.items()}
    shape, dtype = tuple(header["sizes"].tolist()[::-1]), nrrd.reader._determine_datatype(header)
    for name in ("dimension", "kinds"):
        count = fields.get(name, len(shape))
        if (len(count) if isinstance(count, list) else count) != len(shape):
            raise InputError(f"{path} has {len(shape)} sizes, which does not fit its {name}.")
    data, start = (path.parent / fields["datafile"], 0) if "datafile" in fields else (path, start)
    lines, skip = fields.get("lineskip", 0), fields.get("byteskip", 0)
    if lines < 0 or skip < -1:
        raise InputError(f"{path} has a line skip of {lines} and a byte skip of {skip}: too low.")
    with data.open("rb") as file:
        file.seek(start)
        for _ in range(min(lines, data.stat().st_size)):
            file.readline()
        start = file.tell()
    source: Source
    if (encoding := header["encoding"].lower()) in _CODECS:
        if skip == -1:  # the data are the end of the file
            skip = max(
                _length(data, _CODECS[encoding], start) - math.prod(shape) * dtype.itemsize, 0
            )
        source = Transposed(maybe_compressed(data, _CODECS[encoding], skip, shape, dtype, start))
    else:
        check_promise(data, data.stat().st_size - start, shape, np.dtype(np.uint8))
        try:
            source = ArraySource(nrrd.read(str(path))[0], str(path))
        except nrrd.NRRDError as error:
            raise InputError(f"{path} is truncated, or its header is wrong: {error}") from error
    _describe(source, fields)
    return source


def _length(path: Path, codec: str | None, start: int) -> int:
    if codec is None:
        return path.stat().st_size - start
    with contextlib.ExitStack() as files:
        return bytes_left(opener_for(path, codec, start)(files))


def _describe(source: Source, fields: dict[str, Any]) -> None:
    if "kinds" in fields:
        source.labels = "".join(_LABELS.get(kind.lower(), CHANNEL) for kind in fields["kinds"])
    space = [axis for axis, label in enumerate(source.labels) if label == SPACE][:3]
    spacing = np.nan_to_num(fields.get("spacings", np.ones(len(source.shape))), nan=1)
    if len(spacing) == len(source.shape):
        origin = fields.get("spaceorigin", ())[:3]
        source.affine = affine = spaced(len(source.shape), space, spacing[space], origin)
        frame = str(fields.get("space", "")).lower()
        is_left, is_back = (
            frame.startswith(("left", "la", "lp")),
            frame.startswith(("left-p", "lp")),
        )
        source.to_ras = -1 if is_left else 1, -1 if is_back else 1, 1
        for axis, direction in enumerate(fields.get("spacedirections", ())[: len(source.shape)]):
            affine[:, axis] = 0
            if direction is not None:
                affine[: len(direction), axis] = np.nan_to_num(direction[:3])
