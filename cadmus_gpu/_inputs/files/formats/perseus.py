"""Perseus's dense cubical format: the dimension, the sizes, then the values in Fortran order."""

import itertools
import math
import re
from pathlib import Path

import numpy as np

from ...._errors import InputError, shape_text
from ...source import ArraySource, Source
from ...views import Coding, Decoded
from ..conventions.options import ReadOptions
from ..tables.lines import read_lines
from ..tables.numerals import to_floats
from . import text


def _sizes(texts: list[str]) -> list[int] | None:
    """A spreadsheet may have quoted or padded each line."""
    head = [line.strip(' \t",;') for line in texts[:5]]
    if not head or head[0] not in ("1", "2", "3", "4"):
        return None
    sizes = head[1 : 1 + int(head[0])]
    valid = all(re.fullmatch(r"-?[1-9]\d{0,17}", size) for size in sizes)
    return list(map(int, sizes)) if valid and len(sizes) == int(head[0]) else None


def _cells(texts: list[str]) -> list[list[str]]:
    return [line.strip(' \t",;').split() for line in texts]


def open_grid(path: Path, options: ReadOptions) -> Source:
    return _from_lines(*read_lines(path), path, options)


def _from_lines(numbers: list[int], texts: list[str], path: Path, options: ReadOptions) -> Source:
    """A negative size marks a periodic axis, as in GUDHI. A birth time of -1 is a missing cube."""
    sizes = _sizes(texts)
    if sizes is None:
        raise InputError(f"{path} does not start with a dimension from 1 to 4 and as many sizes.")
    shape, rows = tuple(map(abs, sizes)), _cells(texts[1 + len(sizes) :])
    cells = list(itertools.chain.from_iterable(rows))
    if len(cells) != math.prod(shape):
        cause = "It is truncated" if len(cells) < math.prod(shape) else "Its header is wrong"
        raise InputError(
            f"{path} starts as a Perseus file of {shape_text(shape)} values, but holds "
            f"{len(cells):,}. {cause}; or, if it is a plain column, pass --format text."
        )
    lines = np.repeat(numbers[1 + len(sizes) :], list(map(len, rows)))
    values = to_floats(cells, lines.item, options.decimal, path)
    source: Source = ArraySource(values.reshape(shape, order="F"), str(path))
    source.periodic_axes = tuple(axis for axis, size in enumerate(sizes) if size < 0)
    are_birth_times = ((values >= -1) & (values == values.round())).all()
    if are_birth_times and options.missing is None and (values == -1).any():
        source = Decoded(source, Coding(guessed_fills=[-1]))
        source.fill_values = (-1,)
    return source


def open_text_or_grid(path: Path, options: ReadOptions) -> Source:
    """A .txt file is Perseus's if its first lines are such a header, and about fit its length."""
    numbers, texts = read_lines(path)
    is_for_tables = any(
        getattr(options, name) is not None for name in ("header", "labels", "table")
    )
    title = next(
        (i for i, line in enumerate(texts) if not re.match(r'[\s",;]*([^\W\d]|$)', line)), 0
    )
    if is_for_tables or (sizes := _sizes(texts[title:])) is None:
        return text.from_lines(numbers, texts, path, options)
    wanted, held = abs(math.prod(sizes)), sum(map(len, _cells(texts[title + 1 + len(sizes) :])))
    if held == wanted or (len(sizes) > 1 and held < 1.5 * wanted and not title):
        source = _from_lines(numbers[title:], texts[title:], path, options)
        if title:
            source.guesses.append(
                f"{path} is taken for Perseus under a title. If not: --format text."
            )
        return source
    source = text.from_lines(numbers, texts, path, options)
    source.guesses.append(
        f"{path} starts as a Perseus file of {wanted:,} values would, but has {held:,}, and is "
        "taken for a plain column. Confirm with --format text."
    )
    return source
