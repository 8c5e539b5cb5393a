"""Particle filter updates that reweight or copy members, and move none."""

from typing import Literal

import torch
from torch import Tensor, nn

from torch_etpf.analysis.base import ParticleAnalysis
from torch_etpf.analysis.copying import ancestors_from
from torch_etpf.analysis.update import Update
from torch_etpf.analysis.updates.transform import transport_problem
from torch_etpf.analysis.weights import weighted_update
from torch_etpf.core.assembly import equally_weighted
from torch_etpf.core.checks import check_choice, checked_module
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.no_gradient import without_gradient
from torch_etpf.core.ordered_sums import cumulative_mass
from torch_etpf.coupling import ExactCoupling
from torch_etpf.likelihood.bound import BoundLikelihood

ResamplingScheme = Literal["multinomial", "systematic", "stratified", "residual"]


class ImportanceWeighting(ParticleAnalysis):
    """Multiply the weights by the likelihood, and move nothing."""

    def analyse(self, ensemble: Ensemble, bound: BoundLikelihood, context: Context) -> Update:
        return weighted_update(ensemble, bound)


class Resampling(ParticleAnalysis):
    """The bootstrap particle filter's update: copy members in proportion to their weights.

    It has no gradient. Wrap it in `Deferred` to resample only when the weights degenerate.

    Args:
        scheme: `"systematic"`, `"stratified"`, `"residual"` or `"multinomial"`.
    """

    def __init__(self, scheme: ResamplingScheme = "systematic") -> None:
        super().__init__()
        choices = ("multinomial", "systematic", "stratified", "residual")
        self.scheme = check_choice(scheme, "scheme", choices)

    def analyse(self, ensemble: Ensemble, bound: BoundLikelihood, context: Context) -> Update:
        update = weighted_update(ensemble, bound)
        weights = update.ensemble.weights.detach().double()  # float32 sums drift over many members
        size = ensemble.size
        shape = (*ensemble.batch_shape, 1 if self.scheme == "systematic" else size)
        uniforms = context.uniform("resampling", shape, weights)
        slots = torch.arange(size, dtype=weights.dtype, device=weights.device)
        if self.scheme == "residual":
            copies = (size * weights / weights.sum(-1, keepdim=True) + 1e-9).floor()
            certain = torch.searchsorted(cumulative_mass(copies), slots.expand(shape) + 0.5)
            drawn = _inverse_cdf((size * weights - copies).clamp_min(0), uniforms)
            ancestors = torch.where(certain < size, certain, drawn)
        elif self.scheme == "multinomial":
            ancestors = _inverse_cdf(weights, uniforms)
        else:
            ancestors = _inverse_cdf(weights, (slots + uniforms) / size)
        return _copied(update, ancestors, "Resampling")

    def extra_repr(self) -> str:
        return self.scheme


class TransportResampling(ParticleAnalysis):
    """Replace member j by member i with probability M·t_ij, for the optimal coupling T.

    Of all unbiased resampling schemes it moves the members least. It has no gradient.

    Args:
        solver: Finds the coupling; `ExactCoupling()` by default.
    """

    def __init__(self, solver: nn.Module | None = None) -> None:
        super().__init__()
        self.solver = ExactCoupling() if solver is None else checked_module(solver, "solver")

    def analyse(self, ensemble: Ensemble, bound: BoundLikelihood, context: Context) -> Update:
        update = weighted_update(ensemble, bound)
        weights = update.ensemble.weights.detach()
        target = equally_weighted(ensemble.particles.detach())
        coupling = self.solver(transport_problem(target, weights, context.layout))
        return _copied(update, ancestors_from(coupling, context), "TransportResampling")


def _inverse_cdf(masses: Tensor, levels: Tensor) -> Tensor:
    cumulative = cumulative_mass(masses)
    positions = levels.clamp_max(1 - 2.0**-52) * cumulative[..., -1:]
    return torch.searchsorted(cumulative, positions, right=True).clamp_max(masses.shape[-1] - 1)


def _copied(update: Update, ancestors: Tensor, layer: str) -> Update:
    posterior = update.ensemble
    copies = posterior.particles.take_along_dim(ancestors.unsqueeze(-1), -2)
    copies = without_gradient(
        copies, layer, "Train through EnsembleTransform.", posterior.log_weights
    )
    return Update(equally_weighted(copies), update.log_evidence, update.diagnostics)
