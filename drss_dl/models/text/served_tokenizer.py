"""An encoder's tokenizer as one file, which also cuts, pads and adds the prompt."""

from copy import deepcopy
from pathlib import Path
from typing import Any

from drss_dl._support.errors import InputError
from drss_dl._support.storage import write_json
from drss_dl.models.hub import library

TEXTS = ["One.", "Is THIS a longer question, with the café's 2 prices?", "so on " * 2000, "x y"]


def write_tokenizer(encoder: Any, folder: Path) -> tuple[Any, list[str]]:
    """The tokenizer as it is read back, and texts on which to check the graph."""
    given, prompt = encoder.network.tokenizer, encoder.prompt
    if not hasattr(given, "backend_tokenizer"):
        raise InputError(f"{encoder.model.name} has no tokenizer that runs without transformers.")
    texts = [*TEXTS, "", f"one {given.sep_token or given.pad_token} two"]
    wanted = given([prompt + own for own in texts], truncation=True, max_length=encoder.max_length)

    def matched(own: Any) -> list[str]:
        pairs = zip(texts, wanted["input_ids"], strict=True)
        return [text for text, ids in pairs if own.encode(text).ids == ids]

    # In a vocabulary of bytes, the space that ends a prompt belongs to the text's first word.
    words = prompt.rstrip()
    ways = dict.fromkeys([(prompt, ""), (words, ""), (words, prompt[len(words) :])])
    own = max((_with_prompt(encoder, *way) for way in ways), key=lambda own: len(matched(own)))
    if not set(TEXTS) <= set(checked := matched(own)):
        raise InputError(
            f"A tokenizer's file cannot add the prompt {prompt!r} as {encoder.model.name} does, "
            "since its last token depends on the text. Train with a prompt that ends in a space."
            if prompt
            else f"The tokenizer of {encoder.model.name} gives other tokens without transformers."
        )
    own.enable_padding(
        direction=given.padding_side, pad_id=given.pad_token_id, pad_token=given.pad_token
    )
    own.save(str(path := folder / "tokenizer.json"))
    settings = {"model_max_length": encoder.max_length, "pad_token": given.pad_token}
    write_json(
        folder / "tokenizer_config.json", settings | {"tokenizer_class": "PreTrainedTokenizerFast"}
    )
    written = library("tokenizers").Tokenizer.from_file(str(path))
    return written, [text for text in checked if written.encode(text).ids]


def _with_prompt(encoder: Any, prompt: str, space: str) -> Any:
    """The prompt joins the template: a normalizer would add it again after each special token."""
    tokenizers, given = library("tokenizers"), encoder.network.tokenizer
    own = deepcopy(given.backend_tokenizer)
    own.no_padding()
    own.no_truncation()
    if prompt:
        found = own.encode(prompt)
        end = max((n + 1 for n, of in enumerate(found.sequence_ids) if of is not None), default=0)
        parts = {"before": slice(end), "after": slice(end, None)}
        own.post_processor = tokenizers.processors.TemplateProcessing(
            single="before $A after",
            special_tokens=[
                {"id": name, "ids": found.ids[part], "tokens": found.tokens[part]}
                for name, part in parts.items()
            ],
        )
    if space:
        steps = tokenizers.normalizers.Prepend(space), own.normalizer
        own.normalizer = tokenizers.normalizers.Sequence([s for s in steps if s is not None])
    own.enable_truncation(encoder.max_length, direction=given.truncation_side)
    return own
