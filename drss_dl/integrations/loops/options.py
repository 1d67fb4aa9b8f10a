"""Showing, in a signature and its docstring, the options that `**options` passes on."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Public = TypeVar("Public", bound=Callable[..., Any])


def shows_options(source: type) -> Callable[[Public], Public]:
    """They are the keyword arguments of `source`, which describes them once for all who use it."""
    parameters = inspect.signature(source).parameters.values()
    options = [own for own in parameters if own.kind is own.KEYWORD_ONLY]
    described = (inspect.getdoc(source) or "").partition("Args:\n")[2]

    def decorate(public: Public) -> Public:
        function: Any = vars(public)["__init__"] if isinstance(public, type) else public
        signature = inspect.signature(function)
        *named, _ = signature.parameters.values()
        function.__signature__ = signature.replace(parameters=[*named, *options])
        text = inspect.cleandoc(public.__doc__ or "")
        public.__doc__ = text.replace("Args:\n", f"Args:\n{described}\n", 1)
        return public

    return decorate
