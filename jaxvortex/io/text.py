"""The lines of a text file, whatever program or system saved it."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from jaxvortex.io.atomic import AnyPath

MOST_BYTES = 256 * 2**20
LONGEST_LINE = 2**24
"""In the formats that may have a whole filament on a line."""

# The mark of little-endian UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_NOT_TEXT = {
    b"PK\x03\x04": "is a spreadsheet or a zip archive. Save the table as CSV",
    b"\xd0\xcf\x11\xe0": "is a spreadsheet. Save the table as CSV",
    b"\x1f\x8b": "is compressed. Unpack it first",
    b"\x89HDF": "is an HDF5 file. A saved state is read by jv.load, and particles by jv.read_vortons",
    b"\x93NUMPY": "is a NumPy array. Read it with numpy.load, and pass each curve to jv.filament, or all to jv.Vortons",
    b"VECT BINARY": "is binary VECT. Save it as text",
    b"KnotPlot 1.0": "is in the binary format of KnotPlot. Export it as text",
}
_PLAIN = {"\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "−": "-", "–": "-"}


class Line(NamedTuple):
    number: int
    text: str


class TextError(ValueError):
    """What is wrong in a file. The reader adds the file's name."""

    def __init__(self, line: int | None, problem: str) -> None:
        super().__init__(f" {problem}" if line is None else f", line {line}: {problem}")


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


@contextmanager
def naming(path: AnyPath) -> Iterator[None]:
    """Puts the file's name before what is wrong in it."""
    try:
        yield
    except TextError as error:
        raise ValueError(f"{path}{error}") from None


def read_text(path: AnyPath) -> str:
    """With plain spaces and minus signs, and every line ended by a line feed alone."""
    text = _decoded(bytes_of(Path(path).expanduser())).rstrip("\x1a")  # DOS ends a file with this.
    for fancy, plain in _PLAIN.items():
        text = text.replace(fancy, plain)
    # CSV written on Windows in text mode has the first of these, which would look like a blank line after each row.
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    if (zero := text.find("\0")) >= 0:
        line = text.count("\n", 0, zero) + 1
        raise TextError(line, "there are zero bytes, so the file is damaged or is not text. Export it again, as text.")
    return text


def lines_of(text: str, longest: int = LONGEST_LINE) -> Iterator[Line]:
    start, number = 0, 1
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        if end - start > longest:
            raise TextError(
                number,
                f"it has over {longest:,} characters. Write a table with a line for each point, "
                "and an id that tells any filaments apart.",
            )
        yield Line(number, text[start:end])
        start, number = end + 1, number + 1


def bytes_of(source: Path) -> bytes:
    with source.open("rb") as file:
        size = source.stat().st_size  # Zero for a pipe.
        data = b"" if size > MOST_BYTES else file.read((size or MOST_BYTES) + 1)
    if max(size, len(data)) > MOST_BYTES:
        raise TextError(
            None,
            f"is over the limit of {MOST_BYTES // 2**20} MiB. "
            "Write it as several files, with every filament whole in one of them, and jv.join the parts.",
        )
    return data


def _decoded(data: bytes) -> str:
    for start, problem in _NOT_TEXT.items():
        if data.startswith(start):
            raise TextError(None, f"{problem}.")
    if encoding := _wide_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding).count("\n") + 1
            raise TextError(
                line, f"this is not valid {encoding.upper()}. Is the file cut short? Save it again."
            ) from None
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Numbers and separators are the same in every code page, and labels need only stay distinct.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "backslashreplace")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit.
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 8:
            return encoding
    return None
