"""A model of the Hugging Face hub, or a folder like one: its files, their hash, and its network."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import nn

from drss_dl._support.errors import InputError
from drss_dl._support.storage import Stamp, digest_file

WEIGHTS, SHARD_INDEX = "model.safetensors", "model.safetensors.index.json"


class HubModel:
    """Only safetensors are loaded, and no code that comes with a model is run."""

    def __init__(self, name: str, revision: str | None = None) -> None:
        folder = Path(name).expanduser()
        self.is_folder = folder.is_dir()
        self.name = str(folder.absolute()) if self.is_folder else name
        self.revision = None if self.is_folder else revision
        self._stamps: dict[str, Stamp] = {}
        if (config := self.file("config.json")) is None:
            raise self._unavailable("it has no config.json")
        self.revision = None if self.is_folder else config.parent.name  # so all files agree

    def file(self, name: str) -> Path | None:
        """None if the model has no such file."""
        if self.is_folder:
            if not (path := Path(self.name, name)).is_file():
                return None
            self._stamps.setdefault(name, Stamp(path)).require_unchanged()
            return path
        transformers()
        from huggingface_hub import errors, hf_hub_download

        try:
            return Path(hf_hub_download(self.name, name, revision=self.revision))
        except errors.LocalEntryNotFoundError:
            raise self._unavailable(
                f"the hub cannot be reached, and {name} is not cached"
            ) from None
        except errors.EntryNotFoundError:
            return None
        except (OSError, ValueError) as error:
            raise self._unavailable(str(error).strip().splitlines()[0]) from None

    def settings(self, name: str) -> Any:
        path = self.file(name)
        try:
            return None if path is None else json.loads(path.read_bytes())
        except ValueError as error:
            raise InputError(f"{path} is damaged ({error}).") from None

    def digest(self, *other_files: str) -> str:
        """Of the weights, the config, and those of the other files that it has."""
        return self.digest_of(*self._weight_files, "config.json", *other_files)

    def require_unchanged(self) -> None:
        """A folder's files are hashed long before they are loaded."""
        for stamp in self._stamps.values():
            stamp.require_unchanged()

    def digest_of(self, *names: str) -> str:
        digests = [f"{name} {digest_file(path)}" for name in names if (path := self.file(name))]
        return hashlib.sha256(" ".join(digests).encode()).hexdigest()

    def load(self, kind: str, **options: Any) -> Any:
        """Through transformers' class of this name."""
        library = transformers()
        try:
            with _quiet(library):
                loaded = getattr(library, kind).from_pretrained(
                    self.name, revision=self.revision, trust_remote_code=False, **options
                )
        except Exception as error:  # it raises many kinds, for the user's files
            cause = str(error).strip().splitlines()[0][:300]
            raise InputError(f"transformers cannot load {self.name}: {cause}") from None
        self.require_unchanged()
        return loaded

    def network(self) -> tuple[nn.Module, bool]:
        """Without its head, in float32, and whether its pooling layer has trained weights."""
        with torch.random.fork_rng(devices=[]):
            network, found = self.load("AutoModel", use_safetensors=True, output_loading_info=True)
        missing = sorted(found["missing_keys"])
        if needed := [key for key in missing if "pooler" not in key]:
            raise InputError(
                f"{self.name} lacks {len(needed)} of its weights, such as {needed[0]}."
            )
        return network.float().eval().requires_grad_(False), not missing

    @cached_property
    def _weight_files(self) -> list[str]:
        if self.file(WEIGHTS):
            return [WEIGHTS]
        if index := self.settings(SHARD_INDEX):
            return sorted(set(index["weight_map"].values()))
        raise InputError(
            f"{self.name} has no {WEIGHTS}, and other formats could run code. If you trust it, "
            "load it yourself, call save_pretrained(FOLDER), and set backbone.name=FOLDER."
        )

    def _unavailable(self, cause: str) -> InputError:
        return InputError(
            f"Cannot get the model {self.name}: {cause}. Check its name. Without a network, run "
            f"'hf download {self.name} --local-dir FOLDER' elsewhere, copy that folder here, and "
            "set backbone.name=FOLDER (for a refit, backbone.weights=FOLDER)."
        )


def transformers() -> Any:
    try:
        import transformers as library
    except ImportError:
        raise InputError('Models of the hub need an extra: pip install "drss-dl[hub]"') from None
    return library


@contextmanager
def _quiet(library: Any) -> Iterator[None]:
    """It reports the head that it drops, which is just what is wanted."""
    log = library.utils.logging
    level, bars = log.get_verbosity(), log.is_progress_bar_enabled()
    log.set_verbosity_error()
    log.disable_progress_bar()
    try:
        yield
    finally:
        log.set_verbosity(level)
        if bars:
            log.enable_progress_bar()
