"""A forward and backward pass, beside unrolled Sinkhorn iterations."""

from functools import partial

import torch
from torch import Tensor

import torch_etpf as etpf
from benchmarks.ensembles import KINDS
from benchmarks.measure import Row, best_times, peak_megabytes, speedup_row
from benchmarks.transforms import stacked


def _unrolled_sinkhorn(particles: Tensor, log_weights: Tensor) -> Tensor:
    """100 iterations in scaling form, which is far cheaper to unroll than the log domain."""
    cost = torch.cdist(particles, particles).square()
    # A wide blur keeps the kernel clear of slow subnormal numbers.
    gibbs = (cost / (-0.5 * cost.detach().mean((-2, -1), keepdim=True))).exp()
    posterior = particles.shape[-2] * log_weights.softmax(-1).unsqueeze(-1)
    columns = torch.ones_like(posterior)
    for _ in range(100):
        rows = posterior / (gibbs @ columns)
        columns = 1 / (gibbs.mT @ rows)
    return columns * (gibbs.mT @ (rows * particles))


def _both_passes(transform, particles: Tensor, log_weights: Tensor) -> None:
    loss = transform(particles, log_weights).square().sum()
    gradients = torch.autograd.grad(loss, (particles, log_weights))
    assert all(gradient.isfinite().all() for gradient in gradients)


def forward_and_backward() -> Row:
    """A batch of 32 with 500 members, four of each kind."""
    parts = zip(*(stacked(kind, 32 // len(KINDS), 500) for kind in KINDS), strict=True)
    inputs = [torch.cat(part).requires_grad_() for part in parts]
    ours = partial(_both_passes, etpf.ensemble_transform, *inputs)
    unrolled = partial(_both_passes, _unrolled_sinkhorn, *inputs)
    (own_time,), peer_times = best_times([ours], repeats=4), []
    own, peer = (
        peak_megabytes(ours),
        peak_megabytes(lambda: peer_times.extend(best_times([unrolled], 1))),
    )

    beside = f"100 unrolled Sinkhorn iterations, in {peer:.0f} MB"
    work, times = "Forward and backward, batch of 32, M = 500", {"": (own_time, peer_times[0])}
    return speedup_row(work, beside, times, own)
