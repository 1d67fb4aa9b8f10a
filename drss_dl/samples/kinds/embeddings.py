"""Features that were made elsewhere: one table of them, or shards that stay on the disk."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drss_dl._support.draft import drafted
from drss_dl._support.errors import InputError
from drss_dl.formats.shards.patterns import is_pattern, relative_names, would_match
from drss_dl.formats.shards.shard_sets import ShardSet, is_sharded, open_shard_set
from drss_dl.formats.tables.content import Source
from drss_dl.formats.tables.reader import check_labels, warn_of_idle_settings
from drss_dl.formats.tables.reduce import reduced, require_same_format
from drss_dl.formats.tables.schema import Layout
from drss_dl.rows.copies import first_equal_rows, row_hashes
from drss_dl.samples.kinds import Piece, table
from drss_dl.samples.samples import Part, Samples


def read(source: Source | None, layout: Layout) -> Samples:
    if not isinstance(source, Path) or not is_sharded(path := source.absolute(), layout):
        return table.read(source, layout)
    found = open_shard_set(path, layout, layout.check_shards)
    warn_of_idle_settings(layout, "shards", path)
    if found.labels is not None and not layout.later:
        check_labels(found.labels, layout, path)
    names, counts = relative_names([own.path for own in found.files]), [f.size for f in found.files]
    sizes = [own.path.stat().st_size / max(1, own.size) for own in found.files]
    terms = str(path), found.layout.pack(), " ".join(found.digests)
    return Samples(
        Part(len(found.X), "embeddings", *terms, shards=names),
        found.labels,
        found.X,
        stored=found,
        ids=found.ids,
        weights=found.weights,
        groups=found.groups,
        splits=found.splits,
        sizes=np.repeat(sizes, counts),
    )


def identify(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    keys = row_hashes(batch for _, batch in samples.inputs.batches("Comparing")).view(np.int64)
    return keys, first_equal_rows(samples.inputs, keys)


def copy(pieces: Sequence[Piece], target: Path) -> bool:
    (samples, stays, labels), *others = pieces
    if others or labels:
        return False
    found: ShardSet = samples.stored
    layout, names = samples.layout, relative_names(found.paths)
    parts = np.split(stays, np.cumsum([file.size for file in found.files])[:-1])
    alone = not (is_pattern(Path(samples.part.path)) or found.label_files)
    if alone:
        require_same_format(found.paths[0], target)
    for pattern in filter(None, (samples.part.path, layout.labels)):
        if any(would_match(Path(pattern), target / name) for name in names):
            raise InputError(f"{pattern} would match the copies in {target}, as further samples.")
    label_parts = parts if found.label_files[1:] else [stays]
    with drafted(target) as draft:
        for file, name, own in zip(found.files, names, parts, strict=False):
            file.write_reduced(layout, own, draft if alone else draft / name)
        for listed, name, own in zip(
            found.label_files, names[len(parts) :], label_parts, strict=False
        ):
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(reduced(listed, layout, own))
    return True
