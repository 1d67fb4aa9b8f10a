"""A frozen text model of the hub, with the pooling that its sentence-transformers files name."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from drss_dl._support.errors import InputError
from drss_dl._support.parallel import Workers
from drss_dl._support.precision import full_precision, precision_named
from drss_dl.sources.cache import Cache, Tensors
from drss_dl.sources.encoding import Pass, Tick, encode_samples
from drss_dl.sources.hub import HubModel
from drss_dl.sources.sample_cache import SampleCache, text_keys

SHARD_SIZE = 2048  # an interruption costs at most this many texts
MODULES, OWN_SETTINGS = "modules.json", "sentence_bert_config.json"
TOKENIZER = "tokenizer.json", "tokenizer_config.json"
SPECIAL_TOKENS = "special_tokens_map.json", "added_tokens.json"
VOCABULARIES = (  # which a tokenizer is built from, where there is no tokenizer.json
    *("vocab.txt", "vocab.json", "merges.txt", "bpe.codes", "dict.txt", "spm.model"),
    *("spiece.model", "sentencepiece.bpe.model", "sentencepiece.model", "tokenizer.model"),
)
POOLINGS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {  # from states and a (B, T, 1) mask
    "cls_token": lambda states, mask: states[:, 0],
    "max_tokens": lambda states, mask: states.masked_fill(mask == 0, -torch.inf).amax(1),
    "mean_tokens": lambda states, mask: (states * mask).sum(1) / mask.sum(1),
    "mean_sqrt_len_tokens": lambda states, mask: (states * mask).sum(1) / mask.sum(1).sqrt(),
    "lasttoken": lambda states, mask: (states * (mask.cumsum(1) == mask.sum(1, True)) * mask).sum(
        1
    ),
}
SHORT_NAMES = {"cls": "cls_token", "max": "max_tokens", "mean": "mean_tokens"}
ACTIVATIONS = {"Identity": nn.Identity(), "Tanh": nn.Tanh(), "ReLU": nn.ReLU(), "GELU": nn.GELU()}


class Encoded(NamedTuple):
    values: Tensor  # (n, width) on the CPU
    n_cut: int  # at the length limit
    n_computed: int  # the others were cached


class TextEncoder:
    """A model with no such files takes the mean over its tokens."""

    def __init__(
        self, model: HubModel, max_length: int | None, device: torch.device, precision: str
    ) -> None:
        self.model, self.device, self._dtype = model, device, precision_named(precision)
        self._own = model.settings(OWN_SETTINGS) or {}
        self._modules = [m for m in model.settings(MODULES) or () if _kind(m) != "Transformer"]
        self.max_length = max_length or self._own.get("max_seq_length") or self._longest
        files = [f"{m['path']}/config.json" for m in self._modules if _kind(m) != "Normalize"]
        files += [f"{m['path']}/model.safetensors" for m in self._modules if _kind(m) == "Dense"]
        digest = model.digest(MODULES, OWN_SETTINGS, *TOKENIZER, *files)
        self.identity = f"{digest} {self.max_length} {precision}"
        # Apart from the identity, which models before version 4 hold without it.
        others = () if model.file(TOKENIZER[0]) else VOCABULARIES
        self.vocabulary = model.digest_of(*SPECIAL_TOKENS, *others)

    def encode(
        self,
        texts: Sequence[str],
        cache: Cache | None = None,
        batch_size: int = 64,
        progress: bool = False,
        n_jobs: Workers = None,
    ) -> Encoded:
        own = cache and SampleCache.of(
            cache, f"{self.identity} {self.vocabulary} {self.device.type}"
        )
        work = Pass(
            text_keys(texts),
            lambda rows: partial(self._encode, [texts[row] for row in rows], batch_size),
            SHARD_SIZE,
            "text",
        )
        found, computed = encode_samples(work, own, n_jobs, progress)
        return Encoded(found["features"], int(found["cut"].sum()), computed)

    def _encode(self, texts: Sequence[str], batch_size: int, done: Tick) -> Tensors:
        texts = [text.lower() for text in texts] if self._own.get("do_lower_case") else texts
        longer = self._tokenizer(texts, truncation=True, max_length=self.max_length + 1)
        lengths = torch.tensor(list(map(len, longer["input_ids"])), device="cpu")
        order, parts = lengths.argsort(stable=True), []  # texts of one length need no padding
        for rows in order.split(batch_size):
            parts.append(self._features([texts[row] for row in rows.tolist()]))
            done(len(rows))
        features = torch.cat(parts)[order.argsort()]
        if not features.isfinite().all():
            raise InputError(f"{self.model.name} gives NaN or infinity, perhaps for an empty text.")
        return {"features": features, "cut": lengths > self.max_length}

    def _features(self, texts: list[str]) -> Tensor:
        limits = {"truncation": True, "max_length": self.max_length, "padding": True}
        tokens = self._tokenizer(texts, return_tensors="pt", **limits).to(self.device)
        with torch.no_grad(), full_precision(self.device):
            states = self._network(**tokens).last_hidden_state.float()
            mask = tokens["attention_mask"][..., None].float()
            features = torch.cat([pool(states, mask) for pool in self._poolings], dim=1).cpu()
            for step in self._later_steps:
                features = step(features)
        return features

    @cached_property
    def _tokenizer(self) -> Any:
        tokenizer = self.model.load("AutoTokenizer", padding_side="right")
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token  # the mask hides it
        return tokenizer

    @property
    def _longest(self) -> int:
        config = self.model.settings("config.json")
        positions = config.get("max_position_embeddings") or config.get("n_positions") or 512
        return int(min(self._tokenizer.model_max_length, positions))

    @cached_property
    def _network(self) -> Any:
        network: Any = self.model.network()[0]
        if network.main_input_name != "input_ids":
            raise InputError(f"{self.model.name} is not a model for text.")
        if self.max_length > max(self._longest, self._own.get("max_seq_length") or 0):
            raise InputError(f"{self.model.name} takes at most {self._longest} tokens.")
        network = network.get_encoder() if network.config.is_encoder_decoder else network
        return network.to(self.device, self._dtype)

    @cached_property
    def _poolings(self) -> list[Callable[[Tensor, Tensor], Tensor]]:
        paths = [module["path"] for module in self._modules if _kind(module) == "Pooling"]
        config = (
            self.model.settings(f"{paths[0]}/config.json") if paths else {"pooling_mode": "mean"}
        )
        named = config.get("pooling_mode") or []
        chosen = {SHORT_NAMES.get(n, n) for n in ([named] if isinstance(named, str) else named)}
        prefix = "pooling_mode_"
        chosen |= {
            k.removeprefix(prefix) for k, on in config.items() if on and k.startswith(prefix)
        }
        if not chosen or chosen - set(POOLINGS):
            raise InputError(
                f"{self.model.name} pools by {sorted(chosen)}, which is not supported."
            )
        return [pool for name, pool in POOLINGS.items() if name in chosen]

    @cached_property
    def _later_steps(self) -> list[Callable[[Tensor], Tensor]]:
        steps: list[Callable[[Tensor], Tensor]] = []
        for module in self._modules:
            if _kind(module) == "Normalize":
                steps.append(nn.functional.normalize)
            elif _kind(module) == "Dense":
                steps += self._dense(module["path"])
            elif _kind(module) != "Pooling":
                raise InputError(
                    f"{self.model.name} has a {module['type']}, which is not supported."
                )
        return steps

    def _dense(self, folder: str) -> list[Callable[[Tensor], Tensor]]:
        named = self.model.settings(f"{folder}/config.json")["activation_function"]
        weights, activation = (
            self.model.file(f"{folder}/model.safetensors"),
            named.rpartition(".")[2],
        )
        if weights is None or activation not in ACTIVATIONS:
            raise InputError(f"{self.model.name}'s {folder} has no safetensors, or uses {named}.")
        state = {key.rpartition(".")[2]: value.float() for key, value in load_file(weights).items()}
        self.model.require_unchanged()
        return [partial(nn.functional.linear, **state), ACTIVATIONS[activation]]


def _kind(module: dict[str, Any]) -> str:
    return str(module["type"].rpartition(".")[2])
