"""Localisation: an analysis of each state component on the observations near it."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_etpf.analysis.base import ClearWrapper, evidence_of
from torch_etpf.analysis.local.taper import home_sites, neighbour_lists
from torch_etpf.analysis.update import Update
from torch_etpf.core.assembly import equally_weighted, rebatched
from torch_etpf.core.context import Context
from torch_etpf.core.copies import changed
from torch_etpf.core.ensemble import Ensemble, unequally_weighted
from torch_etpf.core.errors import NumericalError
from torch_etpf.core.layout import Layout, at_sites
from torch_etpf.core.memory import check_memory
from torch_etpf.core.ranges import reflected
from torch_etpf.core.sites import Sites
from torch_etpf.likelihood.bound import BoundLikelihood
from torch_etpf.likelihood.componentwise import componentwise
from torch_etpf.likelihood.local import site_likelihood
from torch_etpf.likelihood.observed import ObservedLikelihood


class Localized(ClearWrapper):
    """Analyse each state component with observation k weighted by `taper[n, k]`.

    Around `ESRF` this is the LETKF, and around `EnsembleTransform` the local transform. All sites
    run as one batch and share their random draws. The errors must be independent, and the inner
    analysis must return equal weights. A setting per component, such as an inflation or a bound,
    holds at that component's site.

    The evidence is the sum of each observed component's own predictive log-density, as the site
    that weights it most would judge it. That is a composite likelihood: good for training, but not
    log p(y).

    Args:
        analysis: The update at each site.
        taper: `(N, K)`, dense or sparse, as from `gaspari_cohn`.
    """

    components: Tensor
    taper: Tensor
    _homes: Tensor
    _home_slots: Tensor

    def __init__(self, analysis: nn.Module, taper: Any) -> None:
        super().__init__(analysis)
        components, weights, self.observation_count = neighbour_lists(taper)
        homes, slots = home_sites(components, weights, self.observation_count)
        self.register_buffer("components", components, persistent=False)
        self.register_buffer("taper", weights, persistent=False)
        self.register_buffer("_homes", homes, persistent=False)
        self.register_buffer("_home_slots", slots, persistent=False)

    def analyse(self, ensemble: Ensemble, bound: BoundLikelihood, context: Context) -> Update:
        whole, predicted = self._predict(ensemble, bound, context)
        size, depth = len(self.taper), len(ensemble.batch_shape)
        owners = torch.arange(size, device=predicted.device)
        sites = Sites(
            owners,
            self.components.to(owners),
            self.taper.to(predicted),
            size,
            self.observation_count,
        )
        # A site without data must not be skipped while it has weights to shed.
        local = site_likelihood(whole, predicted, sites, skip_empty=ensemble.equally_weighted)
        inner = _context_at(sites, context, _site_memory(context, depth))
        try:
            update = self.analysis(_members_at(sites, ensemble, predicted), local, inner)
            log_evidence = self._composite_evidence(ensemble, whole, predicted, context)
        except NumericalError as error:
            if error.entries is not None and error.entries.ndim > depth:
                error.entries = error.entries.any(0)
            raise
        return _assembled(update, log_evidence, local.informed_entries())

    def log_evidence(
        self, ensemble: Ensemble, bound: BoundLikelihood, context: Context | None = None
    ) -> Tensor:
        context = context or Context()
        return self._composite_evidence(ensemble, *self._predict(ensemble, bound, context), context)

    def _predict(
        self, ensemble: Ensemble, bound: BoundLikelihood, context: Context
    ) -> tuple[ObservedLikelihood, Tensor]:
        if context.layout.local:
            raise ValueError("This analysis is already localised. Use one Localized.")
        size = ensemble.particles.shape[-1]
        # Sites see only predictions, so the bounds of a layer among them must act before that.
        inside = self.describe_layout(Layout(extra=context.layout.extra), size)
        if inside.bounds is not None:
            bound = bound.composed(functools.partial(reflected, inside))
        whole, predicted = componentwise(
            bound, ensemble.particles, "Localized", self.observation_count
        )
        expected = (size, whole.values.shape[-1])
        if (len(self.taper), self.observation_count) != expected:
            raise ValueError(
                f"The taper has shape {(len(self.taper), self.observation_count)}, but the state "
                f"and the observation have {expected} components."
            )
        return whole, predicted

    def _composite_evidence(
        self, ensemble: Ensemble, whole: ObservedLikelihood, predicted: Tensor, context: Context
    ) -> Tensor:
        """Each observation alone, at a copy of its home site with that site's memory."""
        count, depth = self.observation_count, len(ensemble.batch_shape)
        homes = self._homes.to(predicted.device)
        memory = {
            name: value[homes] if value.ndim > depth and len(value) == len(self.taper) else value
            for name, value in _site_memory(context, depth).items()
        }
        components = torch.arange(count, device=homes.device).unsqueeze(-1)
        taper = predicted.new_ones(count, 1)
        # The other slots only cost time, unless a remembered tensor has a place for each.
        if any(value.ndim > depth + 1 for value in memory.values()):
            slots = self._home_slots.to(homes).unsqueeze(-1)
            around = self.components.to(homes)[homes]
            components = around.scatter(-1, slots, components)
            taper = predicted.new_zeros(around.shape).scatter(-1, slots, taper)
        alone = Sites(homes, components, taper, len(self.taper), count)
        members = _members_at(alone, ensemble, predicted)
        inner = _context_at(alone, context, memory)
        local = site_likelihood(whole, predicted, alone)
        return evidence_of(self.analysis, members, local, inner).sum(0)


def _members_at(sites: Sites, ensemble: Ensemble, predicted: Tensor) -> Ensemble:
    check_memory(
        2 * ensemble.log_weights.numel() * sites.components.numel(),
        predicted,
        f"{len(sites.owners):,} sites of {sites.components.shape[-1]:,} observations each",
        "Use a narrower taper, fewer members or a smaller batch.",
    )
    members = torch.cat([sites.own(ensemble.particles), sites.gather(predicted)], -1)
    return rebatched(ensemble, members, lambda weights: weights.expand(members.shape[:-1]))


def _context_at(sites: Sites, context: Context, memory: Mapping[str, Tensor]) -> Context:
    inner = context.child("analysis").with_layout(at_sites(context.layout, sites))
    return changed(inner, memory=memory)


def _site_memory(context: Context, depth: int) -> dict[str, Tensor]:
    """The inner layers' memory, with the sites in front of the batch's `depth` dimensions."""
    place = context.child("analysis").place
    return {
        name: value.movedim(depth, 0) if value.ndim > depth else value
        for name, value in context.memory.items()
        if name.startswith(place)
    }


def _assembled(update: Update, log_evidence: Tensor, informed: Tensor | None) -> Update:
    """The whole state's update from those of its sites, of which the `informed` had data."""
    depth = log_evidence.ndim
    if not update.ensemble.equally_weighted and unequally_weighted(update.ensemble).any():
        raise ValueError(
            "Localized needs an analysis that returns equal weights, since sites cannot each keep "
            "their own. Use EnsembleTransform(weights='equal') or ESRF(rotate=True)."
        )
    particles = update.ensemble.particles[..., 0].movedim(0, -1).contiguous()
    return Update(
        equally_weighted(particles),
        log_evidence,
        {k: _site_mean(v.to(particles), informed) for k, v in update.diagnostics.items() if v.ndim},
        {k: v.movedim(0, depth) if v.ndim > depth else v for k, v in update.memory.items()},
    )


def _site_mean(values: Tensor, informed: Tensor | None) -> Tensor:
    """A site without data reports 0, and must not count."""
    if informed is None or informed.shape != values.shape:
        return values.mean(0)
    return values.sum(0) / informed.sum(0).clamp_min(1)
