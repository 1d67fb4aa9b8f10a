"""What reaches the terminal: one plain message for an error, and no trace of a closed pipe."""

import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from drss_dl._support.errors import InputError, visible
from drss_dl.app.overrides import nearest_setting

TRACES = "HYDRA_FULL_ERROR"


class _Tolerant:
    """A stream for plain text, whose reader may go away, as `head` does. The run goes on."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(visible(text))
            self._stream.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
        return len(text)


@contextmanager
def plain_console() -> Iterator[None]:
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    logging.getLogger("matplotlib").setLevel(logging.WARNING)  # it reports building its font list
    traces = os.environ.get(TRACES)
    os.environ[TRACES] = "1"  # so that Hydra hands errors on, and adds nothing to them
    try:
        with plain_output():
            yield
    except (InputError, OSError, HydraException, OmegaConfBaseException) as error:
        if traces:
            raise
        message = str(error)
        if unknown := re.match(r"Could not override '([^']*)'", message):
            hint = f" Did you mean '{near}'?" if (near := nearest_setting(unknown[1])) else ""
            if unknown[1] == "add":
                hint = " New samples enter by 'drss-dl update add=...'."
            message = f"There is no setting '{unknown[1]}' here.{hint} --help lists them."
        elif not isinstance(error, InputError):
            message = message.split("\nConfig search path")[0].strip()
        print(f"Error: {visible(message)}", file=sys.stderr)
        sys.exit(1)
    finally:
        if traces is None:
            del os.environ[TRACES]


@contextmanager
def plain_output() -> Iterator[None]:
    """Each job asks for it too, since a launcher may run that in another process."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # not every console's code page has λ
        sys.stdout.reconfigure(errors="backslashreplace")
    stdout, layout = sys.stdout, warnings.formatwarning
    sys.stdout, warnings.formatwarning = _Tolerant(stdout), _warning_line
    for handler in logging.getLogger().handlers:
        handler.addFilter(_made_visible)
    try:
        yield
    finally:
        sys.stdout, warnings.formatwarning = stdout, layout
        for handler in logging.getLogger().handlers:
            handler.removeFilter(_made_visible)


def _made_visible(record: logging.LogRecord) -> bool:
    record.msg, record.args = visible(record.getMessage()), None
    return True


def _warning_line(message: Any, *args: Any, **kwargs: Any) -> str:
    return f"Warning: {visible(str(message))}\n"
