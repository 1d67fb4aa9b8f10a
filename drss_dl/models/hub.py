"""A model of the Hugging Face hub, or a folder like one: its files, their hash, and its network."""

import hashlib
import importlib
import json
import logging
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
MODULES = "modules.json"


class Reloading:
    """Another process loads the network for itself, in place of being sent it."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: own for name, own in vars(self).items() if name not in ("network", "processor")
        }


class HubModel:
    """Only safetensors are loaded, and no code that comes with a model is run."""

    def __init__(self, name: str, revision: str | None = None) -> None:
        folder = Path(name).expanduser()
        self.is_folder = folder.is_dir()
        self.name = str(folder.absolute()) if self.is_folder else name
        self.revision = None if self.is_folder else revision
        self._is_pinned = revision is not None  # by a stored model, whose hash shows what is absent
        self._stamps: dict[str, Stamp] = {}
        if (config := self.file("config.json")) is None:
            raise self._unavailable("it has no config.json")
        self.revision = None if self.is_folder else config.parent.name  # so all files agree
        self.folder = config.parent
        if "/" in str(
            [own for key, own in self.settings("config.json").items() if "attn_impl" in key]
        ):
            raise InputError(f"{self.name} asks for attention code from the hub, which is not run.")

    def file(self, name: str) -> Path | None:
        """None if the model has no such file. It is fetched into `folder`."""
        if self.is_folder:
            if not (path := Path(self.name, name)).is_file():
                return None
            self._stamps.setdefault(name, Stamp(path)).require_unchanged()
            return path
        library("transformers")
        from huggingface_hub import errors, hf_hub_download, try_to_load_from_cache

        if self.revision and (
            known := try_to_load_from_cache(self.name, name, None, self.revision)
        ):
            # The cache notes absent ones too.
            return Path(known) if isinstance(known, str) else None

        try:
            return Path(hf_hub_download(self.name, name, revision=self.revision))
        except errors.LocalEntryNotFoundError as error:
            if getattr(getattr(error.__cause__, "response", None), "status_code", 0) == 404:
                return None  # a mirror's way of saying that there is no such file
            if name == MODULES and not self._is_pinned:
                raise self._unavailable(
                    f"the hub cannot be reached, and the cache does not tell whether it has a "
                    f"{MODULES}, which decides its pooling"
                ) from None
            if name != "config.json" and not name.endswith(("_bert_config.json", "/config.json")):
                return None  # its library has cached all that it needs, or will say so
            if name != "config.json" and self.file(MODULES) is None:
                return None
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
            content = None if path is None else json.loads(path.read_bytes())
        except ValueError as error:
            raise InputError(f"{path} is damaged ({error}).") from None
        if path and not isinstance(content, list if name == MODULES else dict):
            raise InputError(f"{path} is damaged: it does not hold a model's settings.")
        return content

    def digest(self, *other_files: str) -> str:
        """Of the weights, the config, and those of the other files that it has."""
        return self.digest_of(*self._weight_files, "config.json", *other_files)

    def require_unchanged(self) -> None:
        """A folder's files are hashed long before they are loaded."""
        for stamp in self._stamps.values():
            stamp.require_unchanged()

    def has_changed(self) -> bool:
        """Whether a file of the folder that is still there has been written since it was read."""
        return any(own.path.exists() and own.has_changed() for own in self._stamps.values())

    def digest_of(self, *names: str) -> str:
        digests = [f"{name} {digest_file(path)}" for name in names if (path := self.file(name))]
        return hashlib.sha256(" ".join(digests).encode()).hexdigest()

    @contextmanager
    def loading(self) -> Iterator[None]:
        """For a library that loads from `folder`."""
        try:
            with _quiet(library("transformers")), torch.random.fork_rng(devices=[]):
                yield
        except InputError:
            raise
        except Exception as error:  # they raise many kinds, for the user's files
            cause = (str(error).strip() or repr(error)).splitlines()[0][:300]
            raise InputError(f"Cannot load {self.name}: {cause}") from None
        self.require_unchanged()

    def require_weights(self, kind: Any, **options: Any) -> tuple[nn.Module, bool]:
        """The network of this class of transformers, and whether its pooling layer has weights."""
        options |= {"use_safetensors": True, "output_loading_info": True}
        network, found = kind.from_pretrained(self.folder, **options)
        missing = sorted(found["missing_keys"])
        if needed := [key for key in missing if "pooler" not in key]:
            raise InputError(
                f"{self.name} lacks {len(needed)} of its weights, such as {needed[0]}."
            )
        return network, not missing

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


def library(name: str, extra: str = "hub") -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f'This needs {name}, from an extra: pip install "drss-dl[{extra}]"'
        ) from None


@contextmanager
def _quiet(transformers: Any) -> Iterator[None]:
    """It reports the head that it drops, which is just what is wanted."""
    log = transformers.utils.logging
    logging.getLogger("sentence_transformers").setLevel(logging.ERROR)
    level, bars = log.get_verbosity(), log.is_progress_bar_enabled()
    log.set_verbosity_error()
    log.disable_progress_bar()
    try:
        yield
    finally:
        log.set_verbosity(level)
        if bars:
            log.enable_progress_bar()
