"""A file's content, through any usual compression, and which format it has."""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from drss_dl._support.errors import InputError
from drss_dl._support.memory import MAX_TEXT_BYTES

DAMAGE = (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, RuntimeError)
COMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2,
    rb"\xfd7zXZ": lzma,
}
READABLE = {rb"PAR1\x15": "parquet", rb"\x93NUMPY": "npy", rb'....\0\0\0\0\{["}]': "safetensors"}
UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old Excel (.xls) or other Office file",
    rb"\x89HDF": "an HDF5 file",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"\x80[\x02-\x05]": "a pickle, which could run code",
    rb"SQLite format": "an SQLite database",
    rb"MATLAB ": "a MATLAB file",
    rb"%PDF-": "a PDF document",
    rb"\$FL[23]@": "an SPSS file",
    rb"<stata_dta>": "a Stata file",
    rb"RD[XA][23]\n|X\n\0\0\0": "an R data file",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar": "a zstd, 7z, rar or tar archive",
    rb'(```|//|#)[^\n]*\n\s*\{\s*"': "JSON under a comment or a fence, which must go",
    rb"(?i:\s*<(\?xml|!doctype|html|table))": "XML or HTML",
}
JSON = re.compile(rb'\s*((\[\s*)?\{\s*["}]|\[\s*\[\s*[-\d"])')
ADVICE = "Save it as CSV, JSON Lines, Parquet, xlsx, ARFF, LIBSVM, NPZ, .npy or safetensors."


MAX_BINARY_BYTES = 2**32  # such a file may hold more than the table


class Content:
    """A file's bytes. They are read once, so those that are hashed are those that are used."""

    def __init__(self, path: Path, stored: bytes | None = None) -> None:
        """With `stored`, no file is read, and the path only names the data in messages."""
        self.path, self.is_in_memory = path, stored is not None
        if stored is not None:
            self.stored = stored
            return
        try:
            with path.open("rb") as file:
                binary = _match(file, READABLE | {rb"PK\x03\x04": "zip"})
                size = os.fstat(file.fileno()).st_size
                require_within_limit(size, MAX_BINARY_BYTES if binary else MAX_TEXT_BYTES)
                self.stored = file.read()
        except OSError as error:
            raise InputError(f"it cannot be read ({error.strerror}).") from None

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.stored).hexdigest()


Source = Path | Content


def table_path(source: Any) -> Path:
    """By which messages name a table."""
    if isinstance(source, Content):
        return source.path
    if not (path := Path(source).expanduser()).is_file():
        raise InputError(f"There is no table file at {path}.")
    return path


@contextmanager
def opened(content: Content) -> Iterator[IO[bytes]]:
    """The file itself or, if it is compressed, what it holds."""
    try:
        with io.BytesIO(content.stored) as file:
            if compressor := compressor_of(file):
                with compressor.open(file) as inner:
                    yield io.BytesIO(read_all(inner))
            elif member := zipped_member(file):
                with zipfile.ZipFile(file) as archive, archive.open(member) as inner:
                    yield io.BytesIO(read_all(inner))
            else:
                file.seek(0)
                yield file
    except DAMAGE as error:
        raise InputError(f"it cannot be read, or is damaged ({error}).") from None


def read_all(file: IO[bytes]) -> bytes:
    content = file.getvalue() if isinstance(file, io.BytesIO) else file.read(MAX_TEXT_BYTES + 1)
    require_within_limit(len(content))
    return content


def require_within_limit(size: int, limit: int | None = None) -> None:
    if size > (limit := limit or MAX_TEXT_BYTES):
        raise InputError(f"its content is over the limit of {limit // 2**20:,} MiB.")


def compressor_of(file: IO[bytes]) -> Any:
    return _match(file, COMPRESSORS)


def zipped_member(file: IO[bytes]) -> str | None:
    """The one file in a zip archive that is not itself a format."""
    names = _members(file)
    return names[0] if len(names) == 1 and not names[0].endswith(".npy") else None


def format_of(file: IO[bytes]) -> str:
    """One of "parquet", "npy", "safetensors", "npz", "xlsx", "json" and "text"."""
    if names := _members(file):
        if "xl/workbook.xml" in names:
            return "xlsx"
        if any(name.endswith(".npy") for name in names):
            return "npz"
        kinds = {
            "content.xml": "an OpenDocument file",
            "data.pkl": "a torch pickle",
            "workbook.bin": "an .xlsb workbook",
        }
        named = [kind for ending, kind in kinds.items() if any(n.endswith(ending) for n in names)]
        raise InputError(f"it is {(named or ['an archive of several files'])[0]}. {ADVICE}")
    if known := _match(file, READABLE):
        return str(known)
    file.seek(0)
    if JSON.match(file.read(300).translate(None, b"\0\xef\xbb\xbf\xff\xfe")):  # in any UTF
        file.seek(0)
        return "json"
    if kind := _match(file, UNREADABLE):
        raise InputError(f"it is {kind}. {ADVICE}")
    return "text"


def _members(file: IO[bytes]) -> list[str]:
    if not _match(file, {rb"PK\x03\x04": True}):
        return []
    names = zipfile.ZipFile(file).namelist()
    file.seek(0)
    return [name for name in names if not re.search(r"/$|^__MACOSX/", name)]


def _match(file: IO[bytes], patterns: dict[bytes, Any]) -> Any:
    file.seek(0)
    start = file.read(300)
    file.seek(0)
    return next(
        (kind for magic, kind in patterns.items() if re.match(magic, start, re.DOTALL)), None
    )
