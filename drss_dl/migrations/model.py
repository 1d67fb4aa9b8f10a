"""A model's fields, and the records of how its files were read."""

from typing import Any

from drss_dl.formats.tables.schema import BY_NAME, Dialect, Layout
from drss_dl.samples.samples import Part

VERSION = 5
DEFAULTS = {  # what a field meant before it was stored
    "multi_class": "ovr",
    "layout": None,
    "columns": None,
    "assurance": "certified",
    "excess": 0.0,
    "n_fetched": 0,
    "calibration": None,
    "needs_float64": None,
}
UNRECORDED = {"quotes": True, "na_classes": []}  # and a layout's
RETIRED = ("legacy", "revision")  # the keys by which a layout named its release
BUILTIN = ("cifar10", "digits")


def upgraded_model(fields: dict[str, Any], version: int) -> dict[str, Any]:
    if version >= VERSION:
        return fields
    fields = DEFAULTS | fields
    encoder, layout = fields["encoder"], fields["layout"]
    hub = (encoder and encoder.get("hub")) or {}
    if encoder:
        kind = (
            "embeddings" if encoder["backbone"] is None else "text" if "text" in hub else "images"
        )
        fields["encoder"] = encoder | {"kind": kind}
    if layout:
        layout = fields["layout"] = _settled(layout)
        if _has_quoted_words(fields) and layout.get("quotes") is None:
            layout["quotes"] = True
    if hub.get("text") and not (layout and layout.get("trained")):
        # It knows only its columns of the text and of the label.
        parts = {"item": hub["text"], "label": str((layout or {}).get("label"))}
        header = not all(name.isdecimal() for name in parts.values())
        count = 0 if header else max(map(int, parts.values())) + 1
        trained = Dialect(list(map(str, range(count))), header, parts=parts, items=True)
        fields["layout"] = (layout or {}) | {"trained": trained.pack()}
    if fields["calibration"]:
        scale, sharpness, bias, of_another_model = fields["calibration"]
        offsets = [0.0, bias] if len(fields["classes"]) == 2 else []
        fields["calibration"] = None if of_another_model else [scale, sharpness, offsets]
    return fields


def _settled(layout: dict[str, Any]) -> dict[str, Any]:
    """Releases before 0.4 took labels as they were stored."""
    kept = {key: value for key, value in layout.items() if key not in RETIRED}
    return kept | {"raw_labels": layout.get("legacy", True)}


def _has_quoted_words(fields: dict[str, Any]) -> bool:
    """Releases before 0.5 read single quotes as text, without asking."""
    categories = (fields["columns"] or {}).get("categories", {})
    columns = fields["classes"], *categories.values()
    return any(str(word).startswith("'") for words in columns for word in words)


def upgraded_part(record: dict[str, Any], count: int) -> Part:
    """From what a summary, a kept set or a roster said of a file."""
    kind, path, sha256 = record.get("kind", "table"), record.get("path"), record["sha256"]
    if reader := record.get("images"):
        name = reader["_target_"].rpartition(".")[2]
        kind, path = "images", reader.get("root")
        own = {"classes": reader.get("classes"), "download_to": reader.get("download_to")}
        own |= {"builtin": name if name in BUILTIN else None, "later": name == "class_images"}
        layout = Layout(in_folders=True).pack() | own
    elif "layout" not in record:  # a folder of texts
        layout = Layout(encoding=record["encoding"], code_page="cp1252").pack()
    else:
        layout = _settled(UNRECORDED | record["layout"])
        layout["allow_tags"] = True  # the run has taken them for classes
        # Where a release guessed the encoding and did not record it, it mostly chose this one.
        guessed = (layout.get("trained") or {}).get("encoding")
        layout["code_page"] = "cp1252" if guessed in (None, "utf-8") else guessed
        layout |= {"trained": record.get("later"), "later": "id" in layout.get("optional", ())}
        layout |= {"item": record.get("text", record.get("image")), "root": record.get("root")}
        if layout["label"] is None and not layout.get("labels"):
            layout["label"] = BY_NAME
        if layout["raw_labels"] and not str(layout["item"] or 0).isdecimal():
            layout["header"] = True  # its column had a name, even if that is also a label
        if kind == "images":
            sha256 += f" {record['images_sha256']}"
            layout["beside"] = path and path.replace("\\", "/").rpartition("/")[0]
    terms = kind, path or "", layout, sha256
    return Part(
        count, *terms, shards=record.get("shards", ()), is_test=record.get("is_test", False)
    )
