"""From a file's bytes to its lines, through any usual compression and encoding."""

import bz2
import codecs
import gzip
import logging
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from drss_dl.errors import InputError
from drss_dl.memory import MAX_TEXT_BYTES

log = logging.getLogger(__name__)

DAMAGE = (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, RuntimeError)
BYTE_ORDER_MARKS = {  # UTF-32 first: its mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def line_error(line: int, cause: str) -> InputError:
    """A fault at one line. The reader's caller adds the file's name."""
    return InputError(f"line {line}: {cause}")


def read_lines(path: Path) -> list[str]:
    """The lines, without their ends. Line number k is at position k − 1."""
    text = _decode(_read_bytes(path), path).removesuffix("\x1a")  # old DOS files end with this
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if control := CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise line_error(line, f"it holds the control character {control[0]!r}, so it is not text.")
    return text.split("\n")


def _read_bytes(path: Path) -> bytes:
    try:
        with _open(path) as file:
            content: bytes = file.read(MAX_TEXT_BYTES + 1)
    except DAMAGE as error:
        raise InputError(f"it cannot be read, or is damaged ({error}).") from None
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"its text is over the limit of {MAX_TEXT_BYTES // 2**20} MiB.")
    return content


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        magic = file.read(10)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.open(path)
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", magic):
        return bz2.open(path)
    if magic.startswith(b"\xfd7zXZ"):
        return lzma.open(path)
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/", n)]
            if len(names) != 1:
                raise InputError("it is a workbook or an archive of several files. Export one CSV.")
            return archive.open(names[0])
    return path.open("rb")


def _decode(content: bytes, path: Path) -> str:
    marked = [name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)]
    even, odd = (content[start:400:2].count(0) for start in (0, 1))
    if not marked and max(even, odd) > len(content[:400]) / 4:  # digits in UTF-16 are half zeros
        marked = ["utf-16-le" if odd > even else "utf-16-be"]
    try:
        return content.decode(marked[0] if marked else "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if marked or not _is_single_byte_text(content):
            raise line_error(line, f"it is not valid {error.encoding}. Save it as UTF-8.") from None
    log.warning("%s is not UTF-8 at line %d, so it is read as Windows-1252.", path, line)
    return content.decode("cp1252")


def _is_single_byte_text(content: bytes) -> bool:
    """False for a mixture of encodings, in which one word could become two classes."""
    return content.decode(errors="ignore").isascii() and not set(content) & set(
        b"\x81\x8d\x8f\x90\x9d"
    )
