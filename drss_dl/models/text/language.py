"""Whether texts are in a language that an encoder was made for, judged by its vocabulary."""

import re
from collections.abc import Sequence
from typing import Any

SEEN_TEXTS, SEEN_CHARACTERS, LEAST_WORDS = 1000, 500, 20
MANY_LANGUAGES = 100_000  # tokens. Such a vocabulary splits the words of most of its languages
PIECES_A_WORD, LETTERS_A_PIECE = 1.6, 3.1
# Of the scripts that put spaces between words: Latin, Greek, Cyrillic, Semitic and Indic ones.
WORD = re.compile("[a-z\u00df-\u0dff\u1e00-\u1fff]{2,}")


def splits_into_fragments(tokenizer: Any, texts: Sequence[str]) -> bool:
    """Technical words also take several tokens, but long ones. Codes and addresses do not count."""
    if len(tokenizer) >= MANY_LANGUAGES:
        return False
    some = (text[:SEEN_CHARACTERS].lower() for text in texts[:: len(texts) // SEEN_TEXTS + 1])
    parts = [part.strip(".,;:!?¿¡\"'()«»“”„") for text in some for part in text.split()]
    spaced = [part for part in parts if WORD.fullmatch(part)]
    others = [part for part in parts if part.isalpha() and min(part) > "\u0dff"]
    words = max(spaced, others, key=lambda own: sum(map(len, own)))
    if len(words) < LEAST_WORDS:
        return False
    found = tokenizer([f" {word}" for word in words], add_special_tokens=False, verbose=False)
    pieces, letters = sum(map(len, found["input_ids"])), sum(map(len, words))
    if words is others:  # a sign may well be a token, but should not take several
        return pieces > 1.3 * letters
    return pieces > PIECES_A_WORD * len(words) and letters < LETTERS_A_PIECE * pieces
