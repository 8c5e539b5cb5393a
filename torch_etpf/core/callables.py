"""Finding which arguments a user's function or module asks for."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import nn


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """The signature of a function, or of a module's `forward`."""
    return inspect.signature(function.forward if isinstance(function, nn.Module) else function)


def declared_keywords(function: Callable[..., Any], *names: str, after: int = 0) -> tuple[str, ...]:
    """Those of `names` that `function` declares beyond its first `after` parameters."""
    try:
        parameters = list(signature_of(function).parameters)[after:]
    except (TypeError, ValueError):  # built-ins such as torch.exp have no signature
        return ()
    return tuple(name for name in names if name in parameters)


def accepts(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> bool:
    """Whether the signature of `function` allows this call."""
    try:
        signature_of(function).bind(*arguments, **keywords)
    except (TypeError, ValueError):
        return False
    return True
