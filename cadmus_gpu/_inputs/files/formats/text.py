"""Tables of numbers, as programs and spreadsheets save them."""

import re
import statistics
from pathlib import Path
from typing import Any

import numpy as np

from ...._errors import InputError, counted, quoted
from ...source import ArraySource, Source
from ..conventions.options import ReadOptions
from ..tables import points
from ..tables.lines import Line, read_lines
from ..tables.numerals import guess_delimiter, is_word, split, to_floats

#: The delimiter and the width are judged by about this many characters from each end.
SAMPLE_CHARACTERS = 1 << 12
_INDEX_NAMES = ("", "index", "id", "row", "no", "unnamed: 0")


def open_grid(path: Path, options: ReadOptions) -> Source:
    return from_lines(*read_lines(path), path, options)


def from_lines(numbers: list[int], texts: list[str], path: Path, options: ReadOptions) -> Source:
    """A row of the file is a row of the array. One row or one column is a 1D signal."""
    table = _Table(numbers, texts, path, options)
    table.drop_headings()
    values = table.without_numbering(table.values())
    found = points.as_grid(values, table.header, path, options)
    source = found or ArraySource(table.shaped(values), str(path))
    source.guesses[:0] = table.guesses
    return source


class _Table:
    def __init__(
        self, numbers: list[int], texts: list[str], path: Path, options: ReadOptions
    ) -> None:
        self._numbers, self._texts, self._path, self._options = numbers, texts, path, options
        #: The names of the columns that are left, if there are any.
        self.header: list[str] = []
        self.guesses: list[str] = []
        names = {"tab": "\t", "\\t": "\t", "space": " "}
        delimiter = names.get(options.delimiter or "", options.delimiter)
        if delimiter and len(delimiter) > 1:
            raise InputError("--delimiter must be one character, tab or space.")
        if texts and (declared := re.fullmatch(r'"?sep=(.)"?\s*', texts[0])):  # Excel's hint
            delimiter = delimiter or declared[1]
            self._drop(1)
        self._delimiter = delimiter or self._guess_delimiter()
        self._labels = options.labels

    def _drop(self, count: int) -> None:
        del self._numbers[:count], self._texts[:count]

    def _row(self, i: int) -> list[str]:
        return split(self._texts[i], self._delimiter)

    def _sample(self) -> list[int]:
        rows = range(len(self._texts))
        count = SAMPLE_CHARACTERS // max(map(len, self._texts[-3:]), default=1) + 2
        return sorted({*rows[:count], *rows[-count:]})

    def _guess_delimiter(self) -> str:
        def by(rows: Any) -> str:
            lines = [Line(self._numbers[i], self._texts[i][:SAMPLE_CHARACTERS]) for i in rows]
            return guess_delimiter(lines, self._options.decimal, self._path)

        try:
            return by(self._sample())
        except InputError:
            return by(range(len(self._texts)))

    def drop_headings(self) -> None:
        """Title and header rows, and empty rows at both ends."""
        while self._texts and not self._texts[-1].strip(f' "{self._delimiter}\t'):
            del self._texts[-1], self._numbers[-1]
        count = self._options.header
        if count is None:
            last = [len(self._row(i)) for i in reversed(self._sample()[-5:])]
            width, count = statistics.mode(last or [0]), 0
            while count < len(self._texts) and _is_heading(self._row(count), width):
                count += 1
        if count >= len(self._texts):
            raise InputError(f"{self._path} holds no numbers.")
        self.header = next((row for i in reversed(range(count)) if any(row := self._row(i))), [])
        if count and self._options.header is None:
            self._guess_header(count)
        self._drop(count)

    def _guess_header(self, count: int) -> None:
        self.guesses.append(
            f"{self._path} is taken to start with {counted(count, 'row')} of headings, from "
            f"{quoted(self._texts[0])}. Say how many with --header."
        )

    def values(self) -> Any:
        """Without a column of names, and without empty columns at the sides."""
        first = self._row(0)
        if self._labels is None and len(first) > 1:
            column = [row[0] for i in self._sample() if any(row := self._row(i))]
            is_named = len(column) > 1 and all(map(is_word, column))
            is_quoted = self._texts[0].lstrip().startswith('"') and self._texts[0].count('"') == 2
            is_short = len(self.header) == len(first) - 1 and is_quoted  # as R writes row names
            is_blank = len(self.header) == len(first) and not self.header[0] and all(column)
            if is_named or is_short or is_blank:
                self._guess_labels()
        skip = self._labels or 0
        if skip >= len(first):
            raise InputError(
                f"{self._path} has no columns after {counted(skip, 'column')} of labels."
            )
        self.header = (
            self.header[skip - len(first) :] if len(self.header) >= len(first) - skip else []
        )
        self._check_points(skip)
        values = None if skip else self._plain_values()
        return self._any_values(skip) if values is None else values

    def _check_points(self, skip: int) -> None:
        """Where commas part no cells, 1.300 among small whole numbers may be thirteen hundred."""
        if self._options.decimal or self._delimiter == ",":
            return
        small, grouped = r"-?\d{0,3}", r"-?[1-9]\d{0,2}(\.\d{3})+"
        fits, kinds = re.compile(f"{small}|({grouped})").fullmatch, {}
        for i in range(len(self._texts)) if any("." in text for text in self._texts) else ():
            for cell in self._row(i)[skip:]:
                if (found := fits(cell)) is None:
                    return
                kinds[bool(found[1])] = f"Line {self._numbers[i]} of {self._path} has {cell}"
        if len(kinds) == 2:
            doubt = f"{kinds[True]}, whose point may mark decimals or thousands."
            if self._delimiter == ";":
                raise InputError(f"{doubt} Say which with --decimal . or --decimal ,")
            self.guesses.append(f"{doubt} It is taken as with --decimal . and not --decimal ,")

    def _guess_labels(self) -> None:
        self._labels = 1
        self.guesses.append(
            f"The first column of {self._path} is taken for labels. Say how many with --labels."
        )

    def _plain_values(self) -> Any:
        """By NumPy's parser, if the table is nothing but numbers that it reads exactly."""
        if self._options.decimal == ",":
            return None
        delimiter = None if self._delimiter == " " else self._delimiter
        try:
            values = np.loadtxt(self._texts, delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        large = np.flatnonzero((np.abs(values) >= 2**53).any(axis=1)).tolist()
        is_doubtful = re.compile(r"(?<![\d.])\d{16}|[eE]\+?\d{3}").search
        if len(values) != len(self._texts) or any(is_doubtful(self._texts[i]) for i in large):
            return None
        return values

    def _any_values(self, skip: int) -> Any:
        rows = [self._row(i) for i in range(len(self._texts))]
        width = len(rows[0])
        for number, row in zip(self._numbers, rows, strict=True):
            if len(row) != width and any(row):
                raise InputError(
                    f"Line {number} of {self._path} has {len(row)} values, but line "
                    f"{self._numbers[0]} has {width}. The file is truncated, or needs --delimiter."
                )
        rows = [row[skip:] if len(row) == width else [""] * (width - skip) for row in rows]
        # A column that has a name is missing its values, and stays.
        used = [i for i, column in enumerate(zip(*rows, strict=True)) if any(column)]
        used += [i for i, name in enumerate(self.header) if name]
        if not used:
            raise InputError(f"{self._path} holds no numbers.")
        columns = slice(0 if self._options.labels == 0 else min(used), max(used) + 1)
        if columns.start:
            self.guesses.append(
                f"{counted(columns.start, 'empty column')} at the left of {self._path} "
                "is left off. Keep such with --labels 0."
            )
        self.header, width = self.header[columns], columns.stop - columns.start
        cells = [cell for row in rows for cell in row[columns]]
        values = to_floats(
            cells, lambda at: self._numbers[at // width], self._options.decimal, self._path
        )
        return values.reshape(-1, width)

    def without_numbering(self, values: Any) -> Any:
        """Drop a first row, and a first column, that only count the others."""
        if self._options.table == "points":
            return values
        if self._options.header is None and not self.header and len(values) > 1:
            # An empty cell may stand above a column of labels.
            corner = int(np.isnan(values[0, 0]) and not np.isnan(values[1:, 0]).any())
            if self._is_numbering(values[0, corner:], values[1:, corner:], "--header", corner > 0):
                self._guess_header(1)
                self._drop(1)
                values = values[1:]
                if corner and self._labels is None:
                    self._guess_labels()
                    values = values[:, 1:]
        if self._labels is None and values.shape[1] > 1:
            is_named = bool(self.header) and self.header[0].lower() in _INDEX_NAMES
            is_signal = values.shape[1] == 2 and not is_named  # which is a list of points
            if not is_signal and self._is_numbering(
                values[:, 0], values[:, 1:].T, "--labels", is_named
            ):
                self._guess_labels()
                values, self.header = values[:, 1:], self.header[1:]
        return values

    def _is_numbering(self, line: Any, others: Any, option: str, is_expected: bool) -> bool:
        """Whether a row or column 0, 1, 2, ... or 1, 2, 3, ... counts those of `others`."""
        if not len(line) or line[0] not in (0, 1) or (np.diff(line) != 1).any():
            return False
        if is_expected:
            return True
        if len(line) > 2 and (np.diff(others[0], 2) == 0).all():  # the data are ramps themselves
            return False
        has_fractions = (np.nan_to_num(others, posinf=0, neginf=0) % 1 != 0).any()
        is_bare = self._row(0)[0].isdigit()
        if len(line) > 2 and is_bare and (has_fractions or "." in self._row(-1)[-1]):
            return True
        what = "row" if option == "--header" else "column"
        doubt = (
            f"The first {what} of {self._path} counts up from {line[0]:g}, and may be data or "
            f"numbering. Say which with {option} 0 or {option} 1."
        )
        if len(line) > 3:
            raise InputError(doubt)
        is_series = (
            line[0] == 0 and is_bare and all("." in self._texts[i] for i in self._sample()[1:])
        )
        if len(line) == 3 or (is_series and option == "--header"):
            self.guesses.append(f"{doubt} It is taken as data.")
        return False

    def shaped(self, values: Any) -> Any:
        """Blank lines and comments may part the slices of a volume."""
        breaks = np.flatnonzero(np.diff(self._numbers) > 1) + 1
        sizes = np.diff([0, *breaks, len(values)])
        are_slices = sizes.min() == sizes.max()
        if self._options.table == "slices":
            if not are_slices:
                raise InputError(
                    f"The slices of {self._path} have from {sizes.min()} to {sizes.max()} rows."
                )
            return values.reshape(len(sizes), sizes[0], -1)
        could_be_gaps = values.shape[1] == 1
        if (
            self._options.table is None
            and len(breaks)
            and sizes.max() > 1
            and (are_slices or could_be_gaps)
        ):
            self.guesses.append(
                f"The break before line {self._numbers[breaks[0]]} of {self._path}, and any other, "
                "is skipped. Confirm with --table grid, or read a volume with --table slices."
            )
        return values.ravel() if 1 in values.shape else values


def _is_heading(row: list[str], width: int) -> bool:
    """A word in a row of numbers that fills the table is a mistake, and is reported later."""
    cells = [cell for cell in row if cell]
    words = list(filter(is_word, cells))
    if len(words) == len(cells):
        return True
    if not words or not (is_word(cells[0]) or len(cells) < width):
        return False
    if len(row) != width:
        return len(cells) - len(words) < width
    rest = cells[1:]
    is_numbered = len(rest) > 1 and rest in (
        list(map(str, range(i, i + len(rest)))) for i in (0, 1)
    )
    return row[0] in words and (is_numbered or len(cells) == 2 < width)
