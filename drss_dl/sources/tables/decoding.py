"""From a file's bytes to its lines, in whatever encoding it has."""

import codecs
import logging
import re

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
CODE_PAGES = [
    "cp1250",
    "cp1251",
    "cp1252",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp932",
    "cp949",
    "gb18030",
    "big5hkscs",
]
CONFIDENT = 0.2  # chardet's score, which is low on the few words that a table has
CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
NAME_IT = "Save it as UTF-8, or name its encoding, as in dataset.encoding=cp1251."


def line_error(line: int, cause: str) -> InputError:
    """A fault at one line. The reader's caller adds the file's name."""
    return InputError(f"line {line}: {cause}")


def to_lines(content: bytes, layout: Layout) -> tuple[list[str], str]:
    """The lines, without their ends, and the encoding. Line number k is at position k − 1."""
    encoding, trained = layout.encoding, layout.trained and layout.trained.encoding
    legacy = trained and not trained.lower().startswith("utf")
    if encoding is None and legacy and not _decodes(content, "utf-8"):
        encoding = trained  # a few words are too few to tell a code page by
    text, encoding = decode(content, encoding)
    text = text.removeprefix("\ufeff").removesuffix("\x1a")  # as DOS ends
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if control := CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise line_error(line, f"it holds the control character {control[0]!r}, so it is not text.")
    return text.split("\n"), encoding


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text, with any byte-order mark, and its encoding."""
    marked = [name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)]
    even, odd = (content[start:400:2].count(0) for start in (0, 1))
    if not marked and max(even, odd) > len(content[:400]) / 4:  # digits in UTF-16 are half zeros
        marked = ["utf-16-le" if odd > even else "utf-16-be"]
    chosen = marked[0] if marked else encoding or "utf-8"
    try:
        return content.decode(chosen), chosen
    except LookupError:
        raise InputError(f"dataset.encoding={encoding} is not an encoding.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        guess = None if marked or encoding else _code_page(content)
        if guess is None:
            raise line_error(line, f"it is not valid {error.encoding}. {NAME_IT}") from None
    log.warning(
        "Line %d is not UTF-8, so the file is read as %s. See dataset.encoding.", line, guess
    )
    return content.decode(guess), guess


def _code_page(content: bytes) -> str | None:
    import chardet  # only legacy files need it

    words = set(re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\x7a\x7c\x7e\x80-\xff]*", content[: 2**22]))
    if any(len(word) > 3 and _decodes(word, "utf-8") for word in words):
        return None  # a mixture, in which one word could become two classes
    sample = b" ".join(sorted(words)) + b" "
    found = chardet.detect(sample * (1 + 100 // len(sample)), include_encodings=CODE_PAGES)
    # Western words have their accents among plain letters. Other scripts have no plain letters.
    western = len(re.findall(rb"[\x80-\xff]{3}", sample)) * 4 < len(words)
    guess = "cp1252" if western else None
    if found["encoding"] and found["confidence"] >= CONFIDENT:
        name = codecs.lookup(found["encoding"]).name
        guess = name if not western or name == "cp1250" else guess
    return guess if guess and _decodes(content, guess) else None


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
