"""Localisation: an analysis of each state component on the observations near it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_etpf.analysis.base import Update, Wrapper, evidence_of
from torch_etpf.analysis.local.sites import Sites, site_likelihood
from torch_etpf.analysis.local.taper import neighbour_lists
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.errors import NumericalError
from torch_etpf.likelihood.bound import BoundLikelihood, ObservedLikelihood
from torch_etpf.likelihood.gaussian import IndependentGaussian


class Localized(Wrapper):
    """Analyse each state component with observation k weighted by `taper[n, k]`.

    Around `ESRF` this is the LETKF, and around `EnsembleTransform` the local transform. All sites
    run as one batch and share their random draws. The errors must be independent, and the inner
    analysis must return equal weights.

    The evidence is the sum of each observed component's own predictive log-density. That is a
    composite likelihood: good for training, but not log p(y).

    Args:
        analysis: The update at each site.
        taper: `(N, K)`, dense or sparse, as from `gaspari_cohn`.
    """

    components: Tensor
    taper: Tensor

    def __init__(self, analysis: nn.Module, taper: Any) -> None:
        super().__init__(analysis)
        components, weights, self.observation_count = neighbour_lists(taper)
        self.register_buffer("components", components, persistent=False)
        self.register_buffer("taper", weights, persistent=False)

    def analyse(self, ensemble: Ensemble, bound: BoundLikelihood, context: Context) -> Update:
        whole, predicted = self._predict(ensemble, bound)
        sites = Sites(
            self.components.to(predicted.device), self.taper.to(predicted), self.observation_count
        )
        own = ensemble.particles.movedim(-1, 0).unsqueeze(-1)
        members = _at_sites(ensemble, torch.cat([own, sites.gather(predicted)], -1))
        depth = len(ensemble.batch_shape)
        inner = context.child("analysis")
        memory = {
            k: v.movedim(depth, 0) for k, v in inner.memory.items() if self._holds(k, v, inner)
        }
        inner = replace(inner, memory=memory, local=True)
        try:
            local = site_likelihood(whole, predicted, sites)
            if not ensemble.equally_weighted:
                # A site without data must not be skipped: it too has to shed its weights.
                local = replace(local, observed=None)
            update = self.analysis(members, local, inner)
            log_evidence = self._composite_evidence(ensemble, whole, predicted)
        except NumericalError as error:
            if error.entries is not None and error.entries.ndim > depth:
                error.entries = error.entries.any(0)
            raise
        return _assembled(update, log_evidence, depth)

    def log_evidence(self, ensemble: Ensemble, bound: BoundLikelihood) -> Tensor:
        return self._composite_evidence(ensemble, *self._predict(ensemble, bound))

    def _holds(self, key: str, value: Tensor, inner: Context) -> bool:
        return key.startswith(inner.place) and value.ndim > 0

    def _predict(
        self, ensemble: Ensemble, bound: BoundLikelihood
    ) -> tuple[ObservedLikelihood, Tensor]:
        if not isinstance(bound, ObservedLikelihood):
            raise ValueError(
                "Localized needs one term per component. Use GaussianLikelihood, "
                "DistributionLikelihood or DensityLikelihood."
            )
        whole = bound.componentwise()
        predicted = whole.predict(ensemble.particles)
        expected = (ensemble.particles.shape[-1], whole.values.shape[-1])
        if (len(self.taper), self.observation_count) != expected:
            raise ValueError(
                f"The taper has shape {(len(self.taper), self.observation_count)}, but the state "
                f"and the observation have {expected} components."
            )
        if not isinstance(whole, IndependentGaussian):
            whole.check_separable(predicted, "Localized")
        return whole, predicted

    def _composite_evidence(
        self, ensemble: Ensemble, whole: ObservedLikelihood, predicted: Tensor
    ) -> Tensor:
        count = self.observation_count
        each = torch.arange(count, device=predicted.device).unsqueeze(-1)
        alone = Sites(each, predicted.new_ones(count, 1), count)
        members = _at_sites(ensemble, alone.gather(predicted).expand(*[-1] * predicted.ndim, 2))
        return evidence_of(self.analysis, members, site_likelihood(whole, predicted, alone)).sum(0)


def _at_sites(ensemble: Ensemble, particles: Tensor) -> Ensemble:
    log_weights = ensemble.log_weights.expand(particles.shape[:-1])
    return Ensemble._unchecked(particles, log_weights, ensemble.equally_weighted)


def _assembled(update: Update, log_evidence: Tensor, depth: int) -> Update:
    """The whole state's update from those of its sites."""
    log_weights = update.ensemble.log_weights
    if not update.ensemble.equally_weighted and (log_weights != log_weights[..., :1]).any():
        raise ValueError(
            "Localized needs an analysis that returns equal weights, since sites cannot each keep "
            "their own. Use EnsembleTransform(weights='equal') or ESRF(rotate=True)."
        )
    particles = update.ensemble.particles[..., 0].movedim(0, -1).contiguous()
    return Update(
        Ensemble._unchecked(particles),
        log_evidence,
        {k: v.to(particles.dtype).mean(0) for k, v in update.diagnostics.items() if v.ndim},
        {k: v.movedim(0, depth) for k, v in update.memory.items() if v.ndim},
    )
