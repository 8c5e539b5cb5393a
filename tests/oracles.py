"""Independent answers, in NumPy, and small models that many tests share."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import torch_etpf as etpf


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def randn(*shape, seed=0):
    return tensor(np.random.default_rng(seed).standard_normal(shape))


def still(noise=None):
    return etpf.MapDynamics(lambda t, x: x, noise=noise)


def lorenz63():
    return etpf.ODEDynamics(etpf.Lorenz63(), step_size=0.01, method="implicit_midpoint")


def twin(dynamics, likelihood, start, interval, cycles, members, seeds):
    """Observations of one truth per seed, and members around each truth's start."""
    starts = start + randn(len(seeds), 1, len(start), seed=seeds[0])
    starts = dynamics(starts, 0.0, 5.0)
    times = interval * np.arange(1, cycles + 1)
    observations = etpf.simulate(dynamics, likelihood, starts[:, 0], times, seed=seeds)
    return observations, starts + randn(len(seeds), members, len(start), seed=seeds[0] + 1)


def kalman_update(mean, covariance, y, operator, errors):
    """The posterior mean and covariance, and the log-evidence. NaN in y is missing."""
    mean, covariance, y, operator, errors = map(np.asarray, (mean, covariance, y, operator, errors))
    seen = ~np.isnan(y)
    if not seen.any():
        return mean, covariance, 0.0
    y, operator, errors = y[seen], operator[seen], errors[np.ix_(seen, seen)]
    total = operator @ covariance @ operator.T + errors
    gain = np.linalg.solve(total, operator @ covariance).T
    evidence = multivariate_normal(operator @ mean, total).logpdf(y)
    return mean + gain @ (y - operator @ mean), covariance - gain @ operator @ covariance, evidence


def kalman_filter(mean, covariance, ys, transition, noise, operator, errors):
    """Means, covariances and log-likelihoods, with one transition before each row."""
    rows = []
    for y in np.asarray(ys):
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
        mean, covariance, evidence = kalman_update(mean, covariance, y, operator, errors)
        rows.append((mean, covariance, evidence))
    return [np.array(column) for column in zip(*rows, strict=True)]


def kalman_smoother(means, covariances, transition, noise):
    """The Rauch–Tung–Striebel pass over a Kalman filter's results."""
    means, covariances = means.copy(), covariances.copy()
    for k in range(len(means) - 2, -1, -1):
        forecast = transition @ covariances[k] @ transition.T + noise
        gain = covariances[k] @ transition.T @ np.linalg.inv(forecast)
        means[k] += gain @ (means[k + 1] - transition @ means[k])
        covariances[k] += gain @ (covariances[k + 1] - forecast) @ gain.T
    return means, covariances


def unshipped(name):
    """The path of a series that may not be shipped. The test is skipped without it."""
    folder = os.environ.get("ETPF_DATA")
    if not folder or not (Path(folder) / name).is_file():
        pytest.skip(f"{name} may not be shipped: set ETPF_DATA to the folder that holds it")
    return Path(folder) / name


def standardised(*shape, seed=0):
    """Gaussian members whose mean is exactly 0, and whose covariance is exactly the identity."""
    draws = randn(*shape, seed=seed)
    frame, triangle = torch.linalg.qr(draws - draws.mean(-2, keepdim=True))
    return frame * triangle.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2) * (shape[-2] - 1) ** 0.5
