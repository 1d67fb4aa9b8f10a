"""Texts through a hub model: the functions of `EncoderKind`."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl.models.encoder import Encoder, Fitted, probed
from drss_dl.models.encoding_terms import Recipe, Work
from drss_dl.models.hub import HubModel
from drss_dl.models.text.encoder import Encoded, TextEncoder
from drss_dl.models.text.language import splits_into_fragments
from drss_dl.samples.samples import Samples

log = logging.getLogger(__name__)
MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
UNKNOWN = 0.25  # the share of the texts from which an encoder's ignorance is worth a warning


def fit(samples: Samples, recipe: Recipe, work: Work) -> Fitted:
    model, texts = HubModel(str(work.weights or recipe.name)), samples.inputs
    backbone = TextEncoder(model, recipe.max_length, work.device, recipe.precision, recipe.prompt)
    found, column = (
        _encoded(backbone, texts, work),
        samples.dialect and samples.dialect.parts["item"],
    )
    log.info(
        "Encoder: ran on %d of %d texts. The others were cached.", found.n_computed, len(texts)
    )
    for hint in (hints := _hints(backbone, texts, found)):
        log.warning("Warning: %s.", hint)
    note = (
        f"{found.n_cut:,} of {len(texts):,} were cut at the limit of {backbone.max_length} tokens"
    )
    hub: dict[str, Any] = {
        "revision": model.revision,
        "max_length": backbone.max_length,
        "prompt": backbone.prompt,
    }
    hub |= {"vocabulary": backbone.vocabulary, "probe": probed(backbone)}
    encoder = Encoder(
        model.name, None, 0, backbone.identity, precision=recipe.precision, hub=hub, kind="text"
    )
    return Fitted(
        encoder, found.values, hints, {"Texts": f"column {column!r}; {note}" if column else note}
    )


def restore(encoder: Encoder, location: str | None, device: torch.device) -> TextEncoder:
    hub = encoder.hub or {}
    model = HubModel(str(location or encoder.backbone), hub["revision"])
    terms = encoder.precision, hub.get("prompt")
    return TextEncoder(model, hub["max_length"], device, *terms, legacy="probe" not in hub)


def features(backbone: Any, inputs: Any, rows: np.ndarray, work: Work) -> Tensor:
    return _encoded(backbone, [inputs[row] for row in rows.tolist()], work).values


def features_of(backbone: Any, texts: Sequence[Any]) -> Tensor:
    listed = [texts] if isinstance(texts, str) else list(texts)
    if not listed or not all(isinstance(text, str) for text in listed):
        raise InputError("This model takes one or more texts, as strings.")
    return torch.as_tensor(backbone.features(listed))


def _encoded(backbone: TextEncoder, texts: Sequence[str], work: Work) -> Encoded:
    return backbone.encode(texts, work.cache, work.batch_size, work.progress, work.n_jobs)


def _hints(backbone: TextEncoder, texts: Sequence[str], found: Encoded) -> list[str]:
    hints = []
    if found.n_unknown > UNKNOWN * len(texts):
        hints.append(
            f"in {found.n_unknown:,} of the texts most tokens are unknown to the encoder, so set "
            "backbone.name to a model for their language"
        )
    elif splits_into_fragments(backbone.network.tokenizer, texts):
        hints.append(
            "the encoder splits most words into fragments, as it does in a language that it was "
            f"not made for, so set backbone.name to a model for theirs, such as {MULTILINGUAL}"
        )
    if "e5-" in backbone.model.name.rpartition("/")[2] and not backbone.prompt:
        hints.append("e5 models expect \"backbone.prompt='query: '\"")
    return hints
