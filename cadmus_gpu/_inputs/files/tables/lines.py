"""The lines of a text file, in whatever encoding it has."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from ...._errors import InputError, UnreadableError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: ""}
_LOOKALIKES |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # the full-width forms
_ANY_LOOKALIKE = re.compile(f"[{''.join(map(chr, _LOOKALIKES))}]")
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#NV\b|#{2,}(?=[,;\t])")
#: From where a comment may start: `#` as most programs have it, or MATLAB's, Fortran's and C's.
_COMMENT = re.compile(r"(?:^\s*|(?<=[\d.,;])|(?<=\s))#|(?:^|(?<=\s))(?:[%!]\s*[^\W\d]|//)")


class Line(NamedTuple):
    number: int
    text: str


def decode(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Numbers are ASCII in every code page, so a byte that is not UTF-8 can only spoil a label.
    try:
        text = data.decode(encoding or "utf-8", "strict" if encoding else "replace")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not whole {encoding} text: {error.reason}.") from None
    text = text.removeprefix("\ufeff").rstrip("\x1a")
    if not text.isascii():
        text = _ANY_LOOKALIKE.sub(lambda odd: _LOOKALIKES[ord(odd[0])], text)
    if "\0" in text:
        raise UnreadableError(f"{path} is not text. Say what it is with --format.")
    return text


def read_lines(path: Path) -> tuple[list[int], list[str]]:
    """The numbers and texts of the lines that are not blank, without their comments."""
    text = decode(path)
    lines = text.splitlines()
    if any(mark in text for mark in "#%!/"):
        lines = [
            _without_comment(line)
            if "#" in line or "%" in line or "!" in line or "/" in line
            else line
            for line in lines
        ]
    if all(lines) and not any(map(str.isspace, lines)):
        return list(range(1, len(lines) + 1)), lines
    numbers = [number for number, line in enumerate(lines, 1) if line.strip(" ")]
    return numbers, [lines[number - 1] for number in numbers]


def _without_comment(line: str) -> str:
    for found in _COMMENT.finditer(line):
        before = line[: found.start()]
        is_error = SPREADSHEET_ERROR.match(line, found.end() - 1)
        if not is_error and before.count('"') % 2 == 0:
            return before.rstrip()
    return line
