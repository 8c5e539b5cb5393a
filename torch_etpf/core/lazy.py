"""Loading compiled code at its first use, since importing numba is slow."""

from functools import cache
from importlib import import_module
from typing import Any


@cache
def kernels(package: str, name: str) -> Any:
    """The module `name` in the `kernels` folder of one of the toolkit's packages."""
    return import_module(f"torch_etpf.{package}.kernels.{name}")
