"""Observation models."""

from torch_etpf.likelihood.base import Likelihood
from torch_etpf.likelihood.bound import BoundLikelihood
from torch_etpf.likelihood.form import GaussianForm
from torch_etpf.likelihood.gaussian import GaussianLikelihood
from torch_etpf.likelihood.general import DensityLikelihood, DistributionLikelihood
from torch_etpf.likelihood.observed import ObservedLikelihood

__all__ = [
    "BoundLikelihood",
    "DensityLikelihood",
    "DistributionLikelihood",
    "GaussianForm",
    "GaussianLikelihood",
    "Likelihood",
    "ObservedLikelihood",
]
