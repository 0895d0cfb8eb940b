"""Arrays in one compressed stream, which can only go forward."""

import bz2
import contextlib
import io
import math
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...._system import deflate
from ...source import Box, Source, box_shape
from .binary import (
    ANY_RATIO,
    DEFLATE_RATIO,
    PIECE,
    OpenFileSource,
    RawSource,
    check_promise,
    fill_from,
    note_surplus,
)

#: Decoded planes that must be kept go to a temporary file beyond this size.
SPOOL_BYTES = 1 << 27

Opener = Callable[[contextlib.ExitStack], Any]


class StreamSource(Source):
    """Decodes once, if boxes come in the order of their planes. Going further back starts over.

    It keeps the planes of the last box, or just its last one if the box took them whole; and the
    very first, which closes a periodic axis.
    """

    def __init__(
        self,
        name: str,
        opener: Opener,
        offset: int,
        shape: tuple[int, ...],
        dtype: Any,
        is_last: bool = False,
    ) -> None:
        super().__init__(name, shape, dtype, (1, *shape[1:]))
        self._opener, self._offset, self._is_last = opener, offset, is_last
        self._plane_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        self._files = contextlib.ExitStack()
        self._stream: Any = None
        #: The stream stands at the end of the `_kept` planes.
        self._kept = range(0)
        self._first = self._window = self._spool()

    def _spool(self) -> OpenFileSource:
        file = tempfile.SpooledTemporaryFile(SPOOL_BYTES)  # noqa: SIM115
        return OpenFileSource(self.name, _Readable(file), 0, self.shape, self.dtype)

    def read(self, box: Box) -> Any:
        planes, rest = range(box[0].start, box[0].stop), box[1:]
        if self._stream is None or (planes.start < self._kept.start and planes.stop > 1):
            self._start()
        if planes.stop == 1:
            return self._first.read(box)
        if planes.stop <= self._kept.stop:
            start = planes.start - self._kept.start
            return self._window.read((slice(start, start + len(planes)), *rest))
        self._pass_on(self._stream, (planes.start - self._kept.stop) * self._plane_bytes)
        held = max(self._kept.stop - planes.start, 0)
        old, new = self._window, self._spool()
        old.file.seek((len(self._kept) - held) * self._plane_bytes)
        if box_shape(rest) == self.shape[1:]:
            out = np.empty(box_shape(box), self.dtype)
            fill_from(old.file, out[:held], self)
            fill_from(self._stream, out[held:], self)
            new.file.write(out[-1:].reshape(-1).view(np.uint8).data)
            self._kept = planes[-1:]
        else:
            self._pass_on(old.file, held * self._plane_bytes, new.file)
            self._pass_on(self._stream, (len(planes) - held) * self._plane_bytes, new.file)
            out, self._kept = new.read((slice(0, len(planes)), *rest)), planes
        self._window = new
        if old is not self._first:
            old.close()
        self._finish_if_done()
        return out

    def _start(self) -> None:
        self.close()
        self._stream = self._opener(self._files)
        self._first = self._window = self._spool()
        self._pass_on(self._stream, self._offset)
        self._pass_on(self._stream, self._plane_bytes, self._first.file)
        self._kept = range(1)
        self._finish_if_done()

    def _pass_on(self, file: Any, count: int, target: Any = None) -> None:
        """Copy that many bytes, or skip them."""
        buffer = np.empty(min(max(count, 0), PIECE), np.uint8)
        for done in range(0, count, PIECE):
            fill_from(file, piece := buffer[: count - done], self)
            if target is not None:
                target.write(piece.data)

    def _finish_if_done(self) -> None:
        """The checksum is at the very end."""
        if self._kept.stop == self.shape[0]:
            surplus = bytes_left(self._stream)
            note_surplus(self, surplus if self._is_last else 0)

    def close(self) -> None:
        for closable in (self._files, self._first, self._window):
            closable.close()


class _Readable:
    """Before Python 3.11, a spooled file has no `readinto`."""

    def __init__(self, file: Any) -> None:
        self._file, self.seek, self.write, self.close = file, file.seek, file.write, file.close

    def readinto(self, view: Any) -> int:
        data = self._file.read(len(view))
        view[: len(data)] = data
        return len(data)


class _Inflating(io.RawIOBase):
    """A zlib stream, for which the standard library has no file."""

    def __init__(self, file: Any) -> None:
        self._file, self._zlib = file, deflate.library().zlib.decompressobj(15 | 32)

    def readinto(self, view: Any) -> int:
        data = b""
        while not (data or self._zlib.eof):
            packed = self._zlib.unconsumed_tail or self._file.read(1 << 16)
            data = self._zlib.decompress(packed, len(view))
            if not (packed or data or self._zlib.eof):
                raise EOFError("the compressed data end early")
        view[: len(data)] = data
        return len(data)


def bytes_left(stream: Any) -> int:
    return sum(map(len, iter(lambda: stream.read(PIECE), b"")))


def opener_for(path: Path, codec: str, start: int) -> Opener:
    """For a "gz", "bz2" or "zlib" stream that begins at byte `start`."""
    wrappers = {"gz": deflate.library().gzip.open, "bz2": bz2.open, "zlib": _Inflating}

    def opener(files: contextlib.ExitStack) -> Any:
        file = files.enter_context(path.open("rb"))
        file.seek(start)
        return files.enter_context(wrappers[codec](file))

    return opener


def maybe_compressed(
    path: Path,
    codec: str | None,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    start: int = 0,
    is_last: bool = True,
) -> Source:
    """An array `offset` bytes into a stream, plain or not, that begins at byte `start`."""
    if codec is None:
        return RawSource(path, start + offset, shape, dtype, is_last)
    ratio = ANY_RATIO if codec == "bz2" else DEFLATE_RATIO
    check_promise(path, os.path.getsize(path) - start, shape, dtype, ratio)
    return StreamSource(str(path), opener_for(path, codec, start), offset, shape, dtype, is_last)


def codec_of(path: Path) -> str | None:
    with path.open("rb") as file:
        magic = file.read(3)
    return {b"\x1f\x8b\x08": "gz", b"BZh": "bz2"}.get(magic)
