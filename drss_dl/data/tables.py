"""`read_table`: any of the table formats, told apart by content."""

from pathlib import Path

import numpy as np

from drss_dl.data.delimited import read_delimited
from drss_dl.data.libsvm import looks_like_libsvm, read_libsvm
from drss_dl.data.npz import is_npz, read_npz
from drss_dl.data.table import Layout, Table
from drss_dl.data.text import read_lines
from drss_dl.errors import InputError
from drss_dl.inputs import encode_labels
from drss_dl.storage import PathLike

MAX_CLASSES = 1000


def read_table(path: PathLike, layout: Layout | None = None) -> Table:
    source, layout = Path(path).expanduser(), layout or Layout()
    if not source.is_file():
        raise InputError(f"There is no table file at {source}.")
    try:
        if is_npz(source):
            table = read_npz(source, layout)
        else:
            text = read_lines(source)
            table = (read_libsvm if looks_like_libsvm(text) else read_delimited)(text, layout)
        if table.labels is not None:
            _check_classes(table.labels)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return table


def _check_classes(labels: np.ndarray) -> None:
    count = len(encode_labels(labels, "the label")[0])
    if count < 2:
        raise InputError(f"every label is {labels[0]}: a single class, where two are needed.")
    if count > min(MAX_CLASSES, max(10, len(labels) / 2)):
        raise InputError(
            f"its {len(labels):,} rows have {count:,} different labels, which look like "
            "measurements or ids, and not classes. Choose the column with dataset.label."
        )
