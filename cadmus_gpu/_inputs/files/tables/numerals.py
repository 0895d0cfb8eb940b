"""The cells of a table: what parts them, and the numbers that they spell."""

import csv
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...._errors import InputError, quoted
from .lines import SPREADSHEET_ERROR, Line

_NUMBER = re.compile(
    r"[+-]?(?:(?:\d[\d.,]*|[.,]\d+)(?:[edq][+-]?\d+|[+-]\d{3})?|infinity|inf|nan)", re.IGNORECASE
)
#: Fortran writes D or Q for E, and no letter before an exponent of three digits.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))[dq]([+-]?\d+)|([+-]?\d*\.\d+)([+-]\d{3})")
_WORDS = dict.fromkeys(("", "na", "n/a", "#n/a", "<na>", "null", "none"), "nan")
_WORDS |= {"true": "1", "false": "0"}
_ANY_WORD = re.compile(r"\b(?:n/?a|null|none|true|false)\b", re.IGNORECASE)


def is_word(cell: str) -> bool:
    """As opposed to something that stands in the place of a number."""
    is_stars = set(cell) == {"*"}  # Fortran's overflow
    return not (
        cell.lower() in _WORDS
        or _NUMBER.fullmatch(cell)
        or SPREADSHEET_ERROR.match(cell)
        or is_stars
    )


def split(text: str, delimiter: str) -> list[str]:
    if '"' in text:
        cells = next(csv.reader([text.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = text.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def guess_delimiter(lines: list[Line], decimal: str | None, path: Path) -> str:
    """From the lines that hold only numbers, with quoted cells taken out."""
    bare = [Line(line.number, re.sub(r'"[^"]*"', "0", line.text).strip(" ")) for line in lines]
    numeric = [
        line
        for line in bare
        if not re.search(r"[^\W\d]", _NUMBER.sub("", _ANY_WORD.sub("", line.text)))
    ]
    texts = [line.text for line in numeric or bare[-1:]]
    for mark in ";|\t":
        pads_commas = mark == "\t" and any(",\t" in text for text in texts)
        if any(mark in text.strip() for text in texts) and not pads_commas:
            return mark
    if decimal == "," or not any("," in text for text in texts):
        return "\t" if any("\t" in text for text in texts) and " " not in "".join(texts) else " "
    if numeric and any(re.search(r"\d +[-+]?\d", text) for text in texts):
        return " "
    titles = [
        line.text for line, mine in zip(lines[:3], bare, strict=False) if mine not in numeric[:3]
    ]
    might_be_decimals = all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", text) for text in texts)
    is_quoted = all(line.text.lstrip().startswith('"') for line in lines)
    if (
        decimal is None
        and might_be_decimals
        and not is_quoted
        and not (titles and titles[-1].count(",") == 1)
    ):
        line = next(line for line in numeric if "," in line.text)
        raise InputError(
            f"Line {line.number} of {path}, {quoted(line.text)}, may be two numbers or one with "
            "a decimal comma. Say which, with --delimiter , or --decimal ,"
        )
    return ","


def to_floats(
    cells: list[str], line_of: Callable[[int], int], decimal: str | None, path: Path
) -> Any:
    """`line_of` says where each cell is."""

    def refuse(at: int, why: str) -> InputError:
        return InputError(f"Line {line_of(at)} of {path} has {quoted(cells[at])}, {why}")

    if decimal == "," or any("," in cell for cell in cells):
        cells = _with_decimal_points(cells, decimal, refuse)
    values = np.empty(len(cells))
    for at, cell in enumerate(cells):
        try:
            values[at] = float(cell if "_" not in cell else "")
        except ValueError:
            if parts := _FORTRAN.fullmatch(cell.lower()):
                values[at] = float("e".join(filter(None, parts.groups())))
            elif cell.lower() in _WORDS:
                values[at] = float(_WORDS[cell.lower()])
            else:
                raise refuse(at, "which is not a number.") from None
    for at in np.flatnonzero(np.abs(values) >= 2**53).tolist():
        if np.isinf(values[at]) and "inf" not in cells[at].lower():
            raise refuse(at, "which is too large for float64.")
        if cells[at].lstrip("+-").isdigit() and int(cells[at]) != float(values[at]):
            raise refuse(at, "which float64 cannot hold exactly.")
    return values


def _with_decimal_points(
    cells: list[str], decimal: str | None, refuse: Callable[[int, str], InputError]
) -> list[str]:
    """Marks between thousands are dropped only where the decimal mark is beyond doubt."""

    def misfit(mark: str) -> int | None:
        point, group = re.escape(mark), re.escape("," if mark == "." else ".")
        fits = re.compile(
            rf"[-+]?(\d*|[1-9]\d{{0,2}}({group}\d{{3}})+)({point}\d*)?([eEdD][-+]?\d+)?"
        )
        marked = (i for i, cell in enumerate(cells) if "," in cell or "." in cell)
        return next((i for i in marked if not fits.fullmatch(cells[i])), None)

    misfits = {mark: misfit(mark) for mark in decimal or ".,"}
    marks = [mark for mark, at in misfits.items() if at is None]
    if len(marks) != 1:
        at = misfits[decimal or ","]
        raise refuse(
            next(i for i, cell in enumerate(cells) if "," in cell) if at is None else at,
            "whose decimal mark is in doubt or differs from the others. "
            "Give it with --decimal . or --decimal ,",
        )
    swap = str.maketrans({",": ""} if marks == ["."] else {".": "", ",": "."})
    return [cell.translate(swap) for cell in cells]
