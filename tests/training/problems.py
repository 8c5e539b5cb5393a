"""A small linear Gaussian problem, and its Kalman filter."""

import math

import torch
from torch import nn

import torch_etpf as etpf

DOUBLE = torch.float64


class Decay(nn.Module):
    def __init__(self, factor, dropout=0.0):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(factor, dtype=DOUBLE))
        self.dropout = nn.Dropout(dropout)

    def forward(self, t, x):
        return self.factor * self.dropout(x)


def linear_filter(factor=0.3, analysis=None, dropout=0.0):
    dynamics = etpf.MapDynamics(
        Decay(factor, dropout), noise=etpf.GaussianNoise(etpf.Positive(0.5))
    )
    return etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0), analysis or etpf.EnsembleTransform())


def linear_data(series=(4,), rows=8, members=12, size=1, seed=0):
    """A state drawn from N(0, 1), and observations of x ← 0.9x + N(0, 0.5) with R = 1."""
    generator = torch.Generator().manual_seed(seed)
    draws = torch.randn(*series, members + 1, size, generator=generator, dtype=DOUBLE)
    truth = linear_filter(0.9)
    with torch.no_grad():
        observations = etpf.simulate(
            truth.dynamics, truth.likelihood, draws[..., 0, :], range(1, rows + 1), seed=seed
        )
    return truth.init(draws[..., 1:, :], seed=seed), observations


def kalman_log_likelihood(values, factor, noise, error):
    """For independent components that start from N(0, 1)."""
    mean, variance, total = 0.0, 1.0, 0.0
    for row in values:
        mean, variance = factor * mean, factor**2 * variance + noise
        spread = variance + error
        total = total - ((2 * math.pi * spread).log() + (row - mean) ** 2 / spread).sum() / 2
        mean, variance = mean + variance / spread * (row - mean), variance * error / spread
    return total


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


class Encoder(nn.Module):
    """Members around a learned multiple of the first reading, drawn anew at each call."""

    def __init__(self, members=12):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.2, dtype=DOUBLE))
        self.members = members

    def forward(self, rows):
        mean = self.gain * rows.values[0]
        return mean.unsqueeze(-2) + torch.randn(*mean.shape[:-1], self.members, 1, dtype=DOUBLE)


def listed(lengths, seed=0, uneven=False):
    """Series of these lengths, at 1, 2, 3… or with gaps of their own of one to three steps."""
    generator, truth, series = torch.Generator().manual_seed(seed), linear_filter(0.9), []
    for place, length in enumerate(lengths):
        gaps = torch.randint(1, 4 if uneven else 2, (length,), generator=generator)
        start = torch.randn(1, generator=generator, dtype=DOUBLE)
        with torch.no_grad():
            parts = truth.dynamics, truth.likelihood, start, gaps.cumsum(0)
            series.append(etpf.simulate(*parts, seed=100 * seed + place))
    return series
