"""Bayes updates of an ensemble, and wrappers that vary them."""

from torch_etpf.analysis.base import Analysis, Wrapper
from torch_etpf.analysis.local.localized import Localized
from torch_etpf.analysis.local.taper import gaspari_cohn
from torch_etpf.analysis.update import Update
from torch_etpf.analysis.updates.hybrid import Hybrid
from torch_etpf.analysis.updates.kalman import ESRF, EnKF
from torch_etpf.analysis.updates.rank_histogram import RankHistogramFilter
from torch_etpf.analysis.updates.resampling import (
    ImportanceWeighting,
    Resampling,
    TransportResampling,
)
from torch_etpf.analysis.updates.transform import EnsembleTransform, ensemble_transform
from torch_etpf.analysis.wrappers.bounded import Bounded
from torch_etpf.analysis.wrappers.deferred import Deferred
from torch_etpf.analysis.wrappers.guarded import Guarded
from torch_etpf.analysis.wrappers.spread import Inflated, Rejuvenated
from torch_etpf.analysis.wrappers.tempered import Tempered

__all__ = [
    "ESRF",
    "Analysis",
    "Bounded",
    "Deferred",
    "EnKF",
    "EnsembleTransform",
    "Guarded",
    "Hybrid",
    "ImportanceWeighting",
    "Inflated",
    "Localized",
    "RankHistogramFilter",
    "Rejuvenated",
    "Resampling",
    "Tempered",
    "TransportResampling",
    "Update",
    "Wrapper",
    "ensemble_transform",
    "gaspari_cohn",
]
