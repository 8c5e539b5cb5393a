"""Whole cycles: a forecast and its update."""

from torch_etpf.schemes.base import Leg, Scheme
from torch_etpf.schemes.recommended import Recommended
from torch_etpf.schemes.sequential import Sequential

__all__ = ["Leg", "Recommended", "Scheme", "Sequential"]
