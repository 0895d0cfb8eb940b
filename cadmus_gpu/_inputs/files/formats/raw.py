"""Headerless files, as in the Open SciVis collection."""

import math
import numbers
import re
from pathlib import Path

import numpy as np

from ...._errors import InputError, shape_text
from ...source import Source
from ..conventions.options import ReadOptions
from ..storage.binary import RawSource

_NAME = re.compile(r"(?:^|[_\W])(\d+(?:x\d+)*)_(u?int\d+|float\d+)$")


def declared_in_name(path: Path) -> tuple[tuple[int, ...], str] | None:
    """A name gives the sizes with x, the fastest axis, first; an array's shape has it last."""
    match = _NAME.search(path.stem.lower())
    return (tuple(map(int, match[1].split("x")))[::-1], match[2]) if match else None


def open_grid(path: Path, options: ReadOptions) -> Source:
    shape, dtype = declared_in_name(path) or (None, None)
    shape = shape if options.shape is None else tuple(np.atleast_1d(options.shape).tolist())
    dtype = dtype if options.dtype is None else options.dtype
    if shape is None or dtype is None:
        raise InputError(
            f"{path} does not say what it holds. Give --shape and --dtype, or name it like "
            "fuel_64x64x64_uint8.raw."
        )
    offset = options.header_bytes or 0
    if not all(isinstance(n, numbers.Integral) and n >= 0 for n in (*shape, offset)):
        raise InputError(f"--shape and --header-bytes must be whole and not negative for {path}.")
    try:
        stored = np.dtype(dtype)
    except TypeError:
        raise InputError(f"--dtype {dtype} is not a NumPy type such as uint8 or float32.") from None
    if options.byte_order:
        stored = stored.newbyteorder(">" if options.byte_order == "big" else "<")
    held, needed = path.stat().st_size - offset, math.prod(shape) * stored.itemsize
    if held != needed:
        where = " after its header" if offset else ""
        advice = "give --header-bytes" if held > needed else "it is truncated"
        raise InputError(
            f"{path} holds {max(held, 0):,} bytes{where}, but {shape_text(shape)} {stored.name} "
            f"needs {needed:,}. Check --shape and --dtype, or {advice}."
        )
    return RawSource(path, offset, shape, stored)
