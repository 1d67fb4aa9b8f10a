"""The folder of an ONNX export, in which only the files of an earlier export are replaced."""

import shutil
from pathlib import Path

from drss_dl._support.errors import InputError
from drss_dl._support.storage import atomic_path, digest_file, files_below, read_json, write_json

GRAPH, MANIFEST = "model.onnx", ".drss-dl-onnx.json"


def require_no_encoder(folder: Path) -> None:
    """Even a file that is only added, such as tokenizer.json, would change what it computes."""
    if (folder / "config.json").exists() and any(folder.glob("*.safetensors")):
        raise InputError(f"{folder} holds an encoder, which an export would change. Use another.")


def publish(draft: Path, folder: Path) -> None:
    new = {name: digest_file(draft / name) for name in files_below(draft)}
    listed = read_json(folder / MANIFEST) if (folder / MANIFEST).is_file() else {}
    earlier = {
        path.name: digest
        for path in folder.glob("*")
        if path.name in (*listed, *new) and path.is_file()
        if (digest := digest_file(path)) in (*listed.get(path.name, ()), new.get(path.name))
    }
    if others := [name for name in new if name not in earlier and (folder / name).exists()]:
        raise InputError(
            f"The export would replace {', '.join(others)} in {folder}, which it does not know as "
            "its own. Move those, or use another folder."
        )
    # Both versions are listed first, so that an export that is cut short can be repeated.
    both = {name: [own[name] for own in (earlier, new) if name in own] for name in earlier | new}
    write_json(folder / MANIFEST, both)
    for name in earlier:  # so that no graph is ever seen beside another model's classes
        if name == GRAPH or name not in new:
            (folder / name).unlink()
    for name in sorted(new, key=GRAPH.__eq__):
        with atomic_path(folder / name) as partial:
            shutil.copyfile(draft / name, partial)
