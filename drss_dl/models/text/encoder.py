"""A frozen text model of the hub, run by sentence-transformers from the files that were hashed."""

import json
import threading
from collections.abc import Sequence
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.parallel import Workers
from drss_dl._support.precision import full_precision, precision_named
from drss_dl.models.cache import Cache, Tensors
from drss_dl.models.encoding import Pass, Tick, encode_samples
from drss_dl.models.hub import MODULES, WEIGHTS, HubModel, Reloading, library
from drss_dl.models.sample_cache import SampleCache, text_keys

SHARD_SIZE = 2048
OWN_SETTINGS, PROMPTS = "sentence_bert_config.json", "config_sentence_transformers.json"
TOKENIZER = "tokenizer.json", "tokenizer_config.json"
SPECIAL_TOKENS = "special_tokens_map.json", "added_tokens.json"
VOCABULARIES = (  # which a tokenizer is built from, where there is no tokenizer.json
    *("vocab.txt", "vocab.json", "merges.txt", "bpe.codes", "dict.txt", "spm.model"),
    *("spiece.model", "sentencepiece.bpe.model", "sentencepiece.model", "tokenizer.model"),
)
KINDS = (
    "Transformer",
    "Pooling",
    "Normalize",
    "Dense",
    "LayerNorm",
    "Dropout",
    "WeightedLayerPooling",
)
WEIGHTED = ("Dense", "LayerNorm", "WeightedLayerPooling")
PROBE = "A probe, to tell 2 encoders apart."
CHARACTERS_A_TOKEN = 16  # a first guess, which is checked
TOKENIZING = threading.RLock()  # each call sets the tokenizer's own limit and padding


class Encoded(NamedTuple):
    values: Tensor  # (n, width) on the CPU
    n_cut: int  # at the length limit
    n_unknown: int  # of whose tokens most are unknown to the model
    n_computed: int  # the others were cached


class TextEncoder(Reloading):
    """With `legacy` it gives the embeddings of versions before 0.4, which had their own pooling."""

    def __init__(
        self,
        model: HubModel,
        max_length: int | None,
        device: torch.device,
        precision: str,
        prompt: str | None = None,
        legacy: bool = False,
    ) -> None:
        self.model, self.device, self._dtype = model, device, precision_named(precision)
        self._limit, self._prompt, self._legacy = max_length, prompt, legacy
        self._modules = _checked_modules(model)
        files = [f"{path}/config.json" for kind, path in self._modules if kind != "Normalize"]
        files += [f"{path}/{WEIGHTS}" for kind, path in self._modules if kind in WEIGHTED]
        digest = model.digest(MODULES, OWN_SETTINGS, *TOKENIZER, *files)
        # Apart from the identity, which models before version 4 hold without it.
        others = () if model.file(TOKENIZER[0]) else VOCABULARIES
        self.vocabulary = model.digest_of(*SPECIAL_TOKENS, *others)
        self._prompts = model.digest_of(PROMPTS)
        self.max_length: int = self.network.max_seq_length
        self.identity = f"{digest} {self.max_length} {precision}"

    @property
    def prompt(self) -> str:
        """What goes before every text."""
        own = self.network
        default = "" if self._legacy else own.prompts.get(own.default_prompt_name) or ""
        return default if self._prompt is None else self._prompt

    def probe(self) -> Tensor:
        return self.features([PROBE])[0]

    def encode(
        self,
        texts: Sequence[str],
        cache: Cache | None = None,
        batch_size: int = 64,
        progress: bool = False,
        n_jobs: Workers = None,
    ) -> Encoded:
        terms = self.identity, self.vocabulary, self._prompts, self.prompt, self._legacy
        key = json.dumps([*terms, self.device.type, version("sentence-transformers")])
        work = Pass(
            text_keys(texts),
            lambda rows: partial(self._encode, [texts[row] for row in rows], batch_size),
            SHARD_SIZE,
            "text",
            self.device,
        )
        found, computed = encode_samples(
            work, SampleCache.of(cache, key) if cache else None, n_jobs, progress
        )
        counts = (int(found[name].sum()) for name in ("cut", "unknown"))
        return Encoded(found["features"], *counts, computed)  # type: ignore[call-arg]

    def features(self, texts: Sequence[str], batch_size: int = 64) -> Tensor:
        options = {"prompt": self.prompt, "batch_size": batch_size, "show_progress_bar": False}
        with TOKENIZING, full_precision(self.device):
            found = self.network.encode(
                list(map(self._clipped, texts)), convert_to_tensor=True, **options
            )
        features: Tensor = found.cpu().float().clone()  # which leaves inference mode
        if not features.isfinite().all():
            raise InputError(f"{self.model.name} gives NaN or infinity, perhaps for an empty text.")
        return features

    def _encode(self, texts: Sequence[str], batch_size: int, done: Tick) -> Tensors:
        texts, tokenizer, parts = list(map(self._clipped, texts)), self.network.tokenizer, []
        tokens = self._tokens([self.prompt + text for text in texts], self.max_length + 1)
        special = len(self._tokens([self.prompt], self.max_length)[0])
        unknown = [
            2 * own.count(tokenizer.unk_token_id) > max(1, len(own) - special) - 1 for own in tokens
        ]
        lengths = torch.tensor(list(map(len, tokens)), device="cpu")
        order = lengths.argsort(stable=True)  # texts of one length need no padding
        for rows in order.split(batch_size):
            parts.append(self.features([texts[row] for row in rows.tolist()], batch_size))
            done(len(rows))
        features, cut = torch.cat(parts)[order.argsort()], lengths > self.max_length
        return {"features": features, "cut": cut, "unknown": cut.new_tensor(unknown)}

    def _tokens(self, texts: list[str], limit: int) -> list[list[int]]:
        with TOKENIZING:
            found = self.network.tokenizer(texts, truncation=True, max_length=limit)
        return list(found["input_ids"])

    def _clipped(self, text: str) -> str:
        """A tokenizer takes hundreds of bytes for each letter of the whole text, and then cuts."""
        size, enough = CHARACTERS_A_TOKEN * (self.max_length + 32), self.max_length + 32
        while len(text) > 2 * size:
            part = text[-size:] if self.network.tokenizer.truncation_side == "left" else text[:size]
            if len(self._tokens([part], enough)[0]) == enough:
                return part
            size *= 4
        return text

    @cached_property
    def network(self) -> Any:
        model, kind = self.model, library("sentence_transformers").SentenceTransformer
        options = {"local_files_only": True, "trust_remote_code": False, "device": "cpu"}
        with model.loading():
            network = kind(str(model.folder), model_kwargs={"use_safetensors": True}, **options)
            inner, tokenizer = network[0].auto_model, network.tokenizer
            model.require_weights(type(inner), config=inner.config)
        if inner.main_input_name != "input_ids":
            raise InputError(f"{model.name} is not a model for text.")
        if len(tokenizer) <= len(set(tokenizer.all_special_ids)):
            raise InputError(f"{model.name} has no tokenizer's files, so it would know no word.")
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token  # the mask hides it
        positions = getattr(inner.config, "max_position_embeddings", None) or 2**15
        longest = min(positions - 2 * ("roberta" in inner.config.model_type), 2**15)
        if self._limit is not None and self._limit > max(longest, network.max_seq_length or 0):
            raise InputError(f"{model.name} takes at most {longest} tokens.")
        own = network.max_seq_length
        network.max_seq_length = self._limit or min(own if own and own < 10**6 else 512, longest)
        if self._legacy:
            self._pool_as_before(network)
        return network.eval().requires_grad_(False).to(self.device, self._dtype)

    def _pool_as_before(self, network: Any) -> None:
        network.truncate_dim, network.tokenizer.padding_side = None, "right"
        pooling, width = network[1], network[0].auto_model.config.hidden_size
        if not any(kind == "Pooling" for kind, _ in self._modules):
            network[1] = type(pooling)(width, "mean")
        elif not isinstance(modes := getattr(pooling, "pooling_mode", ""), str) and len(modes) > 1:
            raise InputError(
                f"{self.model.name} joins several poolings, which the version that trained this "
                "model may have ordered otherwise. Its embeddings cannot be repeated: train again."
            )


def _checked_modules(model: HubModel) -> list[tuple[str, str]]:
    """The kind and the folder of each after the first. None may name code, or another model."""
    found, own = [], model.settings(OWN_SETTINGS) or {}
    for module in model.settings(MODULES) or ():
        name, path = str(module.get("type")), str(module.get("path"))
        kind, inner = name.rpartition(".")[2], ".." not in PurePosixPath(path).parts
        ours = name.startswith("sentence_transformers.") and kind in KINDS
        if not (ours and inner) or path.startswith("/") or (kind == "Transformer" and path):
            raise InputError(f"{model.name} has a {name} in {path!r}, which is not supported.")
        if kind in WEIGHTED and not model.file(f"{path}/{WEIGHTS}"):
            raise InputError(
                f"{model.name}'s {path} has no {WEIGHTS}, and other formats could run code."
            )
        settings = model.settings(f"{path}/config.json") if kind == "Dense" else None
        if not (settings or {}).get("activation_function", "torch.nn.").startswith("torch.nn."):
            raise InputError(f"{model.name}'s {path} names an activation that is not torch's.")
        found += [(kind, path)] * (kind != "Transformer")
    if "/" in json.dumps(own) or (model.is_folder and model.file("adapter_config.json")):
        raise InputError(
            f"{model.name} refers to another model, which cannot be pinned. Merge them."
        )
    return found
