"""The fastest installed library for deflate and its checksum. All give the same bytes back."""

import functools
import importlib
from typing import Any, NamedTuple

#: Fastest first: modules like the standard `zlib` and `gzip`.
_CHOICES = (
    ("isal.isal_zlib", "isal.igzip"),
    ("zlib_ng.zlib_ng", "zlib_ng.gzip_ng"),
    ("zlib", "gzip"),
)


class Library(NamedTuple):
    zlib: Any
    gzip: Any


@functools.cache
def library() -> Library:
    for names in _CHOICES[:-1]:
        try:
            return Library(*map(importlib.import_module, names))
        except ImportError:
            continue
    return Library(*map(importlib.import_module, _CHOICES[-1]))


def inflate(data: bytes, size: int) -> bytes:
    """A zlib or gzip stream that should give `size` bytes."""
    return library().zlib.decompress(data, 31 if data[:2] == b"\x1f\x8b" else 15, size + 1)
