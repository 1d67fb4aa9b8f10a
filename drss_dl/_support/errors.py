"""The errors and warnings that users may want to catch."""

import difflib
import re
from collections.abc import Iterable

CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def visible(text: str) -> str:
    """With the characters that would command a terminal spelt out. Users' names may hold them."""
    return CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


class InputError(ValueError):
    """The data, a file or a setting cannot be used. The message names the cause."""

    def __str__(self) -> str:
        return visible(super().__str__())


class CorruptFileError(InputError):
    """A file that drss-dl wrote has been cut short or changed."""


class UnprovenRefitError(InputError):
    """A refit cannot be proven to give the model that the full data would give."""


class ConvergenceWarning(UserWarning):
    """A solver stopped above the duality gap that was asked for."""


class StaleCertificateWarning(UserWarning):
    """A model has changed since its embeddings were certified."""


def unknown_name(what: str, name: object, choices: Iterable[object]) -> InputError:
    """The error for a mistyped name, with the nearest valid one."""
    names = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return InputError(f"Unknown {what} {name!r}.{hint} Choose from: {listed}.")


def raise_all(problems: list[str]) -> None:
    """One error for all of a file's problems, if it has any."""
    if len(problems) > 1:
        more = [f"and {len(problems) - 20:,} more"] if problems[20:] else []
        raise InputError(
            "\n  ".join([f"it has {len(problems):,} problems.", *problems[:20], *more])
        )
    if problems:
        raise InputError(problems[0])
