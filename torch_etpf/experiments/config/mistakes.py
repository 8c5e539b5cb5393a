"""One-line messages for mistakes in a config."""

import difflib
from collections.abc import Iterable


class ConfigError(ValueError):
    """A mistake at one key of a config."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)

    def __str__(self) -> str:
        key, problem = self.args
        return f"{key}: {problem}" if key else problem


def suggestion(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `name`."""
    spelled = {option.lower(): option for option in valid}
    if not spelled:
        return "None is accepted here."
    if close := difflib.get_close_matches(name.lower(), spelled, n=1, cutoff=0.6):
        return f"Did you mean '{spelled[close[0]]}'?"
    nearest = difflib.get_close_matches(name.lower(), spelled, n=8, cutoff=0.0)
    return f"The nearest valid names are {', '.join(spelled[option] for option in nearest)}."


def one_line(error: BaseException) -> str:
    """An exception's message on one line, with its type where that is not one of ours."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    text = " ".join(str(error).split())
    if text and isinstance(error, ValueError | RuntimeError):
        return text
    return f"{type(error).__name__}: {text}".removesuffix(": ")


def joined(key: str, name: str | int) -> str:
    """The key of an entry in the table or list at `key`. Lists count from 1."""
    if isinstance(name, int):
        return f"{key}[{name + 1}]"
    return f"{key}.{name}" if key else name
