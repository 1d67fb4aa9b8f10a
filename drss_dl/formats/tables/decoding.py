"""From a file's bytes to its lines."""

import codecs
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from drss_dl._support.errors import InputError
from drss_dl.formats.tables.schema import Layout

BYTE_ORDER_MARKS = {  # UTF-32 first: its mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
PIECE = 2**20  # bytes that are worked on at one time
NAME_IT = (
    "Save it as UTF-8, or name its encoding. The usual answer is dataset.encoding=cp1252, "
    "which Windows uses for Western languages."
)


class Lines(Sequence[str]):
    """A text's lines, without their ends. Line number k is at position k − 1."""

    def __init__(self, utf8: bytes) -> None:
        self.content, values = utf8, np.frombuffer(utf8, np.uint8)
        pieces = (
            (np.flatnonzero(values[start : start + PIECE] == 10) + start + 1).astype(np.int32)
            for start in range(0, len(utf8), PIECE)
        )
        self._starts = np.concatenate([[0], *pieces, [len(utf8)]], dtype=np.int32)
        buffers = pa.py_buffer(self._starts), pa.py_buffer(utf8)
        self.arrow = pa.StringArray.from_buffers(len(self), *buffers)  # with their ends

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return [line.removesuffix("\n") for line in self.arrow[place].to_pylist()]
        return self.arrow[place].as_py().removesuffix("\n")

    def __iter__(self) -> Iterator[str]:
        return self.starting_at(0)

    def starting_at(self, position: int) -> Iterator[str]:
        size = 64  # many readers want only the first few
        while position < len(self):
            yield from self[position : (position := self.block_end(position, size))]
            size = min(8 * size, PIECE)

    def block_end(self, position: int, size: int = PIECE) -> int:
        """Of the lines from this position that take about so many bytes."""
        wanted = np.int32(min(int(self._starts[position]) + size, 2**31 - 1))
        return min(len(self), max(position + 1, int(self._starts.searchsorted(wanted))))


def line_error(line: int, cause: str) -> InputError:
    """A fault at one line. The reader's caller adds the file's name."""
    return InputError(f"line {line}: {cause}")


def to_lines(content: bytes, layout: Layout) -> tuple[Lines, str]:
    """And the encoding."""
    text, encoding = decode(content, layout)
    content = content if encoding == "utf-8" else text.encode(errors="replace")
    del text  # which may take four times the memory
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # as DOS ends
    content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if len(CONTROL.findall(content[:4096])) > 4 + len(content[:4096]) / 20:
        place = next(CONTROL.finditer(content)).start()
        cause = f"it holds the control character {chr(content[place])!r}, so it is not text."
        raise line_error(content.count(b"\n", 0, place) + 1, cause)
    return Lines(content), encoding


def decode(content: bytes, layout: Layout) -> tuple[str, str]:
    """The text, with any byte-order mark, and its encoding."""
    marked = (name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = str(next(marked, layout.encoding or _usual(content, layout.code_page)))
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        before = content[: error.start].decode(encoding, "replace")
        raise line_error(_last_line(before), f"it is not valid {encoding}. {NAME_IT}") from None
    except (LookupError, UnicodeError):
        raise InputError(f"dataset.encoding={encoding} is not an encoding of text.") from None
    if "\0" in text:
        raise line_error(
            _last_line(text[: text.index("\0")]),
            f"it holds the control character '\\x00', so it is not text in {encoding}. UTF-16 "
            "with no byte-order mark needs dataset.encoding=utf-16-le or utf-16-be.",
        )
    return text, encoding


def _usual(content: bytes, code_page: str | None) -> str:
    """UTF-8, unless the run has another encoding and this file cannot be UTF-8."""
    if code_page is None:
        return "utf-8"
    if re.match(r"(?i)utf.?(16|32)", str(code_page)):
        return code_page if b"\0" in content else "utf-8"
    try:
        content.decode()
    except UnicodeDecodeError:
        return code_page
    return "utf-8"


def _last_line(text: str) -> int:
    return text.count("\n") + text.count("\r") - text.count("\r\n") + 1
