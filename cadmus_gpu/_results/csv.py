"""A diagram as `.csv`. Large ones go through kernels, which write the same bytes as Python."""

import functools
import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._errors import InputError
from .._inputs.files.tables import lines as text_lines
from . import tables
from .record import Record
from .tables import COLUMNS, Piece

_FOOTER = "# cadmus-gpu "
#: With fewer rows, Python is done before a kernel is loaded.
MANY_ROWS = 1 << 14
BYTES_AT_A_TIME = 1 << 21
#: No line is longer, apart from the last.
LONGEST_LINE = 1 << 9


def _header(ndim: int) -> bytes:
    places = [f"{name}_{axis}" for name in COLUMNS[3:] for axis in range(ndim)]
    return (",".join([*COLUMNS[:3], *places]) + "\n").encode()


def write(record: Record, file: BinaryIO) -> None:
    """The metadata go in a comment at the end, so that the first line is the header."""
    file.write(_header(len(record.shape)))
    is_large = sum(map(len, record.values)) >= MANY_ROWS
    with tables.crew_for(record.stats) as crew:
        lines = functools.partial(_lines, record, is_large)
        crew.in_order(tables.pieces_of(record), lines, file.write)
    file.write(f"{_FOOTER}{tables.metadata(record)}\n".encode())


def _lines(record: Record, is_large: bool, piece: Piece) -> Any:
    places = record.unravel(piece.voxels).reshape(len(piece.voxels), 2 * len(record.shape))
    values = np.array(piece.values, np.float64, order="C")
    if not is_large or np.isnan(values).any():
        line = f"{piece.dim},%r,%r" + ",%d" * places.shape[1] + "\n"
        rows = zip(*values.T.tolist(), *places.T.tolist(), strict=True)
        return "".join(map(line.__mod__, rows)).encode()
    from cadmus_kernels.text import decimals, writing

    width = 2 * writing.FLOAT_WIDTH + sum(2 * len(f",-{n}") for n in (piece.dim, *record.shape))
    text, powers = np.empty(width * len(values), np.uint8), decimals.powers_of_ten()
    return text[: writing.write_lines(piece.dim, values.view(np.int64), places, powers, text)]


def is_table(path: Path) -> bool:
    with path.open("rb") as file:
        return b"dim,birth,death" in file.read(64).replace(b"\0", b"")


def read(path: Path) -> Record:
    if not is_table(path):
        raise InputError(f"{path} is not a diagram: its first line is not dim,birth,death.")
    return _read_as_written(path) or _read_edited(path)


def _facts(path: Path, footer: str) -> dict[str, Any]:
    facts = json.loads(footer.removeprefix(_FOOTER))
    tables.check_version(path, facts["format_version"])
    return facts


def _read_edited(path: Path) -> Record:
    """In any encoding, with any ends of lines, and numbers in any form."""
    *lines, footer = text_lines.decode(path).strip().splitlines()
    if not footer.startswith(_FOOTER):
        raise InputError(
            f"{path} lacks its last line, '{_FOOTER}...'. It is truncated or was edited."
        )
    facts = _facts(path, footer)
    shape = tuple(facts["shape"])
    types = np.dtype([("dim", "i8"), ("values", "f8", (2,)), ("at", "i8", (2, len(shape)))])
    rows = np.loadtxt(lines[1:], types, delimiter=",", ndmin=1) if lines[1:] else np.empty(0, types)
    voxels = tables.flattened(shape, rows["at"][:, 0], rows["at"][:, 1])
    return tables.record_of(path, facts, rows["dim"], rows["values"].copy(), voxels)


def _read_as_written(path: Path) -> Record | None:
    """None for a small file, or one that is not quite as `write` leaves it."""
    with path.open("rb") as file:
        tail_start = file.seek(max(path.stat().st_size - BYTES_AT_A_TIME, 0))
        before, marker, footer = file.read().rpartition(f"\n{_FOOTER}".encode())
        if not marker or footer.count(b"\n") != 1 or not footer.isascii():
            return None
        facts, end = _facts(path, footer.decode()), tail_start + len(before) + 1
        file.seek(0)
        if sum(facts["counts"]) < MANY_ROWS or file.readline() != _header(len(facts["shape"])):
            return None
        starts = [file.tell()]
        while file.seek(starts[-1] + BYTES_AT_A_TIME) + LONGEST_LINE < end:
            starts.append(file.tell() + len(file.readline()))
    spans = list(map(range, starts, [*starts[1:], end]))
    pieces: list[Any] = []
    with tables.crew_for({}) as crew:
        crew.in_order(spans, functools.partial(_rows, path, facts["shape"]), pieces.append)
    if None in pieces:
        return None
    return tables.record_of(path, facts, *map(np.concatenate, zip(*pieces, strict=True)))


def _rows(path: Path, shape: list[int], span: range) -> tuple[Any, ...] | None:
    from cadmus_kernels.text import decimals, reading

    text = np.fromfile(path, np.uint8, len(span), offset=span.start)
    if text[-1:].tobytes() != b"\n":
        return None
    rows = np.count_nonzero(text == ord("\n"))
    dims, bits, voxels = (np.empty(size, np.int64) for size in (rows, (rows, 2), (rows, 2)))
    given = text, np.array(shape, np.int64), decimals.powers_of_ten()
    if reading.read_lines(*given, dims, bits, voxels) != rows:
        return None
    return dims, bits.view(np.float64), voxels
