"""The paper's data sets, from LIBSVM Data (Fan and Lin)."""

from pathlib import Path
from urllib.request import urlopen

from drss_dl.data.download import downloading
from drss_dl.data.table import Table
from drss_dl.data.tables import read_table
from drss_dl.errors import InputError
from drss_dl.storage import atomic_path

URL = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
SUFFIXES = ("", ".txt", ".bz2", ".gz", ".xz")


def libsvm_set(name: str, folder: Path | None, download_to: Path) -> Table:
    """The named set, from `folder`, or else downloaded."""
    if folder is not None:
        for path in (folder / f"{name}{suffix}" for suffix in SUFFIXES):
            if path.is_file():
                return read_table(path)
        raise InputError(f"{folder} has no file {name}. Add it, or leave it out with sets=[...].")
    if not (download_to / name).is_file():
        with (
            downloading(name, "To work offline, set libsvm to a folder of LIBSVM files."),
            atomic_path(download_to / name) as partial,
            urlopen(URL + name) as response,
        ):
            partial.write_bytes(response.read())  # which raises if the body is cut short
            read_table(partial)  # so that an error page is never kept
    return read_table(download_to / name)
