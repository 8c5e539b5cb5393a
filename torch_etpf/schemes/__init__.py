"""Whole cycles: a forecast and its update."""

from torch_etpf.schemes.recommended import Recommended

__all__ = ["Recommended"]
