"""TensorBoard, progress and plots."""

from torch_etpf.monitoring.ensemble_plots import plot_analysis, plot_coupling
from torch_etpf.monitoring.logger import TensorBoardLogger
from torch_etpf.monitoring.plots import plot_estimate, plot_rank_histogram, plot_rmse
from torch_etpf.monitoring.prediction_plots import plot_prediction
from torch_etpf.monitoring.progress import ProgressBar
from torch_etpf.monitoring.sweeps import log_sweep

__all__ = [
    "ProgressBar",
    "TensorBoardLogger",
    "log_sweep",
    "plot_analysis",
    "plot_coupling",
    "plot_estimate",
    "plot_prediction",
    "plot_rank_histogram",
    "plot_rmse",
]
