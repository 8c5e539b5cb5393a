"""Learning a filter's parameters."""

from torch_etpf.training.checkpoint import load_parameters
from torch_etpf.training.fitting import fit
from torch_etpf.training.records import FitResult, TrainingStep

__all__ = [
    "FitResult",
    "TrainingStep",
    "fit",
    "load_parameters",
]
