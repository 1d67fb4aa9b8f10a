"""Downloads that fail quickly, and say how to do without them."""

import http.client
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from drss_dl._support.errors import InputError

TIMEOUT_SECONDS = 8
OFFLINE_ADVICE = (
    "To work offline, set dataset.root to a copy of the images on disk, "
    "and backbone.weights to a state-dict file."
)


@contextmanager
def downloading(what: str, advice: str = OFFLINE_ADVICE) -> Iterator[None]:
    # torchvision sets no timeout of its own, so a silent network would hang it for minutes.
    previous = socket.getdefaulttimeout()
    socket.setdefaulttimeout(TIMEOUT_SECONDS)
    try:
        yield
    except (OSError, RuntimeError, http.client.HTTPException) as error:
        raise InputError(f"Could not download {what} ({error}). {advice}") from None
    finally:
        socket.setdefaulttimeout(previous)
