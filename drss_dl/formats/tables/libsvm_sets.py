"""The paper's data sets, from LIBSVM Data (Fan and Lin)."""

import hashlib
from pathlib import Path
from urllib.request import urlopen

import numpy as np

from drss_dl._support.download import downloading
from drss_dl._support.errors import InputError
from drss_dl._support.storage import atomic_path
from drss_dl.formats.tables.reader import read_table
from drss_dl.formats.tables.schema import Table

URL = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
CHECKSUMS = {  # of the values and classes, so that the spelling of a number does not matter
    "australian": "8f272890576ad4eb2a77419ea488b1f7a1a619a6cd775a0a352f92421b532d06",
    "breast-cancer": "fab472505d9ad7ec9829f18702307560face3f102ea6ebdd4bacebb2307bd415",
    "heart": "50973ad382f08d7b44a3c8798c68fe2509432372a88c930ad902b283fffed76a",
    "ionosphere_scale": "71bf8f15389b67e5c5c11547027d90ef551e35bd1de92e546d4ca45fffbf4259",
    "madelon": "d69710d05a17ce936aaa4cbaa5f99771809897bcd617e8246161f485be167ddc",
    "sonar_scale": "e6d08607c3d655466d5aea9fb813095abb232367de908a7940193742cb67e218",
    "splice_scale": "fdef4a911373f1cbbd8b232e4f146469c0d5a12547ec2817ac4bc5efc22232a8",
    "svmguide1": "1c5bac0c8427faf4fcc4f8ed0d1d9bd382d3d0db76e643033145940d3346e04c",
}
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
            _verified(read_table(partial), name)  # so that nothing else is ever kept
    return _verified(read_table(download_to / name), name)


def checksum(table: Table) -> str:
    assert table.labels is not None
    values = np.column_stack([table.X, table.labels == np.unique(table.labels)[-1]]) + 0.0
    return hashlib.sha256(values.astype("<f4").tobytes()).hexdigest()


def _verified(table: Table, name: str) -> Table:
    if checksum(table) != CHECKSUMS[name]:
        raise InputError(
            f"The download of {name} does not match its checksum. "
            "To use a copy of your own, set libsvm to its folder."
        )
    return table
