"""The transport problem that every solver takes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_etpf.core.tracing import is_traced

MAX_DENSE_ENTRIES = 2**27  # 1 GB in float64, and an entropic solve holds about ten such arrays.


@dataclass(frozen=True, eq=False)
class TransportProblem:
    """Couple two weightings of the same members at the least cost.

    Find T ≥ 0 with row sums w and column sums p that minimises Σ t_ij c_ij (Reich 2013).
    Solvers normalise both sets of weights, so they need not sum to one.

    Attributes:
        particles: The members, `(*batch, M, N)`, in float32 or float64.
        posterior_weights: w, `(*batch, M)`.
        prior_weights: p, `(*batch, M)`. `None` means equal weights.
        cost: c, `(*batch, M, M)`, with row i posterior and column j prior. `None` means the
            squared Euclidean distance, which the exact solver does not store for large M.
    """

    particles: Tensor
    posterior_weights: Tensor
    prior_weights: Tensor | None = None
    cost: Tensor | None = None

    def __post_init__(self) -> None:
        _check_particles(self.particles)
        shape = tuple(self.particles.shape[:-1])
        _check_weights("posterior_weights", self.posterior_weights, self.particles)
        if self.prior_weights is not None:
            _check_weights("prior_weights", self.prior_weights, self.particles)
        if self.cost is not None:
            check_dense(shape[-1:])
            _check_companion("cost", self.cost, (*shape, shape[-1]), self.particles)

    @classmethod
    def unchecked(
        cls,
        particles: Tensor,
        posterior_weights: Tensor,
        prior_weights: Tensor | None = None,
        cost: Tensor | None = None,
    ) -> "TransportProblem":
        """Build a problem from inputs whose shapes are known to be right.

        Solvers still refuse values that are not finite, with a `NumericalError`.
        """
        problem = object.__new__(cls)
        problem.__dict__.update(
            particles=particles,
            posterior_weights=posterior_weights,
            prior_weights=prior_weights,
            cost=cost,
        )
        return problem

    def marginals(self) -> tuple[Tensor, Tensor]:
        """Return the normalised posterior and prior weights, in the particles' dtype."""
        dtype, given = self.particles.dtype, self.prior_weights
        posterior = _normalised(self.posterior_weights, dtype)
        return posterior, _normalised(torch.ones_like(posterior) if given is None else given, dtype)

    def cost_matrix(self) -> Tensor:
        """Return the cost of every pair, `(*batch, M, M)`."""
        check_dense(self.particles.shape[:-1])
        if self.cost is not None:
            return self.cost.to(self.particles.dtype)
        # Differences, unlike the expansion in inner products, survive a far-off origin.
        mode = "donot_use_mm_for_euclid_dist"
        points = self.particles.detach()
        cost = torch.cdist(points, points, compute_mode=mode).square()
        if not is_traced(self.particles):
            return cost
        # cdist has no second derivative and no forward mode, so the expansion gives those.
        offsets = self.particles - points.median(-2, keepdim=True).values
        squares = offsets.square().sum(-1, keepdim=True)
        expansion = squares + squares.mT - 2 * offsets @ offsets.mT
        return cost + (expansion - expansion.detach())


def check_dense(members: tuple[int, ...]) -> None:
    """Refuse an M×M matrix for each entry of `(*batch, M)` where that would exhaust the memory."""
    entries = math.prod(members) * members[-1]
    if entries > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"A dense array of shape {(*members, members[-1])} has {entries:,} entries, and the "
            f"limit is {MAX_DENSE_ENTRIES:,}. Use fewer members or a smaller batch, or "
            "ExactCoupling with its default cost and start, and read the plan from its rows, "
            "columns and flows."
        )


def _normalised(weights: Tensor, dtype: torch.dtype) -> Tensor:
    # Casting first would turn tiny or huge float64 weights into 0 or inf.
    wide = weights.to(torch.promote_types(weights.dtype, dtype))
    return (wide / wide.sum(-1, keepdim=True)).to(dtype)


def _check_particles(particles: Tensor) -> None:
    if not isinstance(particles, Tensor) or particles.dtype not in (torch.float32, torch.float64):
        found = particles.dtype if isinstance(particles, Tensor) else type(particles).__name__
        raise ValueError(f"particles must be a float32 or float64 tensor, not {found}.")
    if particles.ndim < 2 or 0 in particles.shape[-2:]:
        raise ValueError(
            f"particles must have shape (*batch, M, N) with M, N ≥ 1, not "
            f"{tuple(particles.shape)}. For a scalar state, use particles[..., None]."
        )
    if not particles.isfinite().all():
        raise ValueError("particles must be finite. Remove the members that hold NaN or inf.")


def _check_companion(name: str, tensor: Tensor, shape: tuple[int, ...], particles: Tensor) -> None:
    if not isinstance(tensor, Tensor):
        raise ValueError(f"{name} must be a tensor, not {type(tensor).__name__}.")
    if tensor.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape} to go with particles of shape "
            f"{tuple(particles.shape)}, not {tuple(tensor.shape)}."
        )
    if tensor.device != particles.device:
        raise ValueError(f"{name} is on {tensor.device}. Move it to {particles.device}.")
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or inf.")


def _check_weights(name: str, weights: Tensor, particles: Tensor) -> None:
    _check_companion(name, weights, tuple(particles.shape[:-1]), particles)
    if (weights < 0).any():
        raise ValueError(f"{name} must not be negative. For log-weights, take the softmax first.")
    if not (weights.sum(-1) > 0).all():
        raise ValueError(f"{name} are all zero. At least one member must carry weight.")
