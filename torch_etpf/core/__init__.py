"""Records, random streams, checks and linear algebra."""

from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.errors import FilterWarning, NoGaussianFormError, NumericalError
from torch_etpf.core.law import GaussianLaw
from torch_etpf.core.layout import Layout
from torch_etpf.core.move import Move
from torch_etpf.core.observations import Observation, Observations
from torch_etpf.core.settings import Positive, PositiveDefinite

__all__ = [
    "Context",
    "Ensemble",
    "FilterWarning",
    "GaussianLaw",
    "Layout",
    "Move",
    "NoGaussianFormError",
    "NumericalError",
    "Observation",
    "Observations",
    "Positive",
    "PositiveDefinite",
]
