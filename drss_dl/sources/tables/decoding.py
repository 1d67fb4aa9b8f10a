"""From a file's bytes to its lines, in whatever encoding it has."""

import codecs
import logging
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from drss_dl._support.errors import InputError
from drss_dl.sources.tables.schema import Layout

log = logging.getLogger(__name__)

BYTE_ORDER_MARKS = {  # UTF-32 first: its mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "gb18030", "big5hkscs"]
# Letters of Central Europe, whose bytes would be rare signs inside Western words.
CENTRAL = re.compile(rb"[a-z][\xb3\xb9\xbf\x9c\x9f\x9d\xbe\x9a\x9e][a-z]")
WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][\x40-\x7a\x7c\x7e\x80-\xff]*")
CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
PIECE = 2**20  # bytes that are worked on at one time
NAME_IT = "Save it as UTF-8, or name its encoding, as in dataset.encoding=latin1."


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
    encoding, trained = layout.encoding, layout.trained and layout.trained.encoding
    legacy = trained and not trained.lower().startswith("utf")
    if encoding is None and legacy and _fault(content, "utf-8") is not None:
        encoding = trained  # a few words are too few to tell a code page by
    if codecs.lookup(encoding := find_encoding(content, encoding)).name != "utf-8":
        pieces = (content[start : start + PIECE] for start in range(0, len(content), PIECE))
        content = b"".join(map(str.encode, codecs.iterdecode(pieces, encoding)))
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # as DOS ends
    content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in content or len(CONTROL.findall(content[:4096])) > 4 + len(content[:4096]) / 20:
        place = (
            content.index(b"\0") if b"\0" in content else next(CONTROL.finditer(content)).start()
        )
        cause = f"it holds the control character {chr(content[place])!r}, so it is not text."
        raise line_error(content.count(b"\n", 0, place) + 1, cause)
    return Lines(content), encoding


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text, with any byte-order mark, and its encoding."""
    return content.decode(encoding := find_encoding(content, encoding)), encoding


def find_encoding(content: bytes, given: str | None) -> str:
    marked = [name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)]
    even, odd = (content[start:400:2].count(0) for start in (0, 1))
    if not marked and max(even, odd) > len(content[:400]) / 4:  # digits in UTF-16 are half zeros
        marked = ["utf-16-le" if odd > even else "utf-16-be"]
    chosen = marked[0] if marked else given or "utf-8"
    try:
        b"".decode(chosen)
        place = _fault(content, chosen)
    except LookupError:
        raise InputError(f"dataset.encoding={given} is not an encoding.") from None
    if place is None:
        return chosen
    line, guess = content.count(b"\n", 0, place) + 1, None if marked or given else _guess(content)
    if guess is None:
        raise line_error(line, f"it is not valid {chosen}. {NAME_IT}")
    log.warning(
        "Line %d is not UTF-8, so the file is read as %s. See dataset.encoding.", line, guess
    )
    return guess


def _guess(content: bytes) -> str | None:
    start = max(0, (_fault(content, "ascii") or 0) - 100)
    words = set(WORD.findall(sample := content[start : start + 2**22]))
    if any(len(word) > 3 and _fault(word, "utf-8") is None for word in words):
        return None  # a mixture, in which one word could become two classes
    # Western words have their accents among plain letters. Other scripts have no plain letters.
    foreign = [word for word in words if re.search(rb"[\x80-\xff]{3}", word)]
    foreign = [word for word in foreign if not re.search(rb"[A-Za-z]{2}", word)]
    if 4 * len(foreign) < len(words) or len(b"".join(foreign)) < min(8, len(sample) / 200):
        is_central = 20 * sum(map(bool, map(CENTRAL.search, words))) > len(words)
        guesses = ["cp1250"] * is_central + ["cp1252", "latin1"]
    else:
        from charset_normalizer import from_bytes  # only legacy files need it

        joined = b" ".join(sorted(words)[:: len(words) // 2000 + 1])
        found = from_bytes((joined + b" ") * (1 + 200 // len(joined)), cp_isolation=OTHER_SCRIPTS)
        guesses = [best.encoding] if (best := found.best()) else []
    return next((guess for guess in guesses if _fault(content, guess) is None), None)


def _fault(content: bytes, encoding: str) -> int | None:
    """About where it stops being valid."""
    decoder = codecs.getincrementaldecoder(encoding)()
    for start in range(0, len(content), PIECE):
        try:
            decoder.decode(content[start : start + PIECE], start + PIECE >= len(content))
        except UnicodeError as error:
            return start + int(getattr(error, "start", 0))
    return None
