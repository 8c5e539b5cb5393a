"""One small filtering problem per state component, all held as one batch.

Site n's members are `(M, 1 + L)`: component n, then the L predicted observations nearest to it.
Sites form the first batch dimension.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.context import Context
from torch_etpf.likelihood.bound import ObservedLikelihood
from torch_etpf.likelihood.form import GaussianForm
from torch_etpf.likelihood.gaussian import IndependentGaussian
from torch_etpf.likelihood.general import BoundFamily


@dataclass(frozen=True, eq=False)
class Sites:
    """Which observations each site sees.

    Attributes:
        components: The observation in each slot, `(S, L)`.
        taper: Each slot's weight, `(S, L)`; 0 in the slots that pad a short list.
        count: The number of observed components, K.
    """

    components: Tensor
    taper: Tensor
    count: int

    def gather(self, values: Tensor) -> Tensor:
        """From `(..., K)` to `(S, ..., L)`."""
        return values.movedim(-1, 0)[self.components].movedim(1, -1)

    def gather_row(self, values: Tensor, batch_shape: torch.Size) -> Tensor:
        """A row that broadcasts to `(*batch, K)`, as `(S, *batch, L)`."""
        return self.gather(values.to(self.taper.device).expand(*batch_shape, self.count))

    def shared_normal(self, name: str, like: Tensor, context: Context) -> Tensor:
        """One draw per member and observation, the same at every site that sees it."""
        return self.gather(context.normal(name, (1, *like.shape[1:-1], self.count), like)[0])

    def layers(self) -> Tensor:
        """For each slot, how many earlier slots hold the same observation; 0 for padding."""
        flat = torch.where(self.taper > 0, self.components, self.count).flatten()
        ordered, order = flat.sort(stable=True)
        rank = torch.arange(len(flat), device=flat.device) - torch.searchsorted(ordered, ordered)
        rank = torch.empty_like(rank).scatter(0, order, rank).view_as(self.components)
        return rank.masked_fill(self.taper == 0, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class SiteForm(GaussianForm):
    """A Gaussian form that knows which observation each slot holds."""

    sites: Sites


@dataclass(frozen=True, eq=False)
class _GaussianSites(IndependentGaussian):
    sites: Sites

    def gaussian(self) -> GaussianForm:
        return SiteForm(**vars(super().gaussian()), sites=self.sites)


@dataclass(frozen=True, eq=False)
class _GeneralSites(ObservedLikelihood):
    """Any likelihood at the sites.

    A family may hold a parameter per component, so it must see whole rows of K. The slots are
    laid into as many such rows as there are sites that share one observation.
    """

    sites: Sites
    whole: ObservedLikelihood
    forecast: Tensor
    layers: Tensor

    def terms(self, predicted: Tensor) -> Tensor:
        return self._from_rows(self.whole.terms(self._to_rows(predicted)))

    def gaussian(self) -> GaussianForm:
        whole = self.whole
        if not isinstance(whole, BoundFamily):
            return super().gaussian()

        def moment(particles: Tensor, order: int) -> Tensor:
            return self._from_rows(whole.moments(self._to_rows(self.predict(particles)))[order])

        return SiteForm(
            self.values,
            lambda x: moment(x, 0),
            lambda x: moment(x, 1),
            weights=self.weights,
            exact=False,
            sites=self.sites,
        )

    def _to_rows(self, predicted: Tensor) -> Tensor:
        used = self.sites.taper > 0
        forecast = self.forecast.movedim(-1, 0)
        rows = forecast.expand(int(self.layers.max()) + 1, *forecast.shape)
        places = (self.layers[used], self.sites.components[used])
        return rows.index_put(places, predicted.movedim(-1, 1)[used]).movedim(1, -1)

    def _from_rows(self, rows: Tensor) -> Tensor:
        return rows.movedim(-1, 1)[self.layers, self.sites.components].movedim(1, -1)


def site_likelihood(
    whole: ObservedLikelihood, predicted: Tensor, sites: Sites
) -> ObservedLikelihood:
    """The tapered likelihood of each site's members. `predicted` is h of the whole forecast."""
    batch = predicted.shape[:-2]
    weights = sites.taper.to(predicted).view(len(sites.taper), *[1] * len(batch), -1)
    if whole.weights is not None:
        weights = weights * sites.gather_row(whole.weights, batch)
    values = sites.gather_row(whole.values, batch)
    informed = (weights > 0).expand(values.shape)
    observed = None if informed.any(-1).all() else informed
    shared = (values, observed, weights.expand(values.shape), _predicted_columns)
    if not isinstance(whole, IndependentGaussian):
        return _GeneralSites(*shared, sites, whole, predicted, sites.layers())
    variance: Any = whole.variance
    if isinstance(variance, Tensor):
        variance = sites.gather_row(variance, batch)
    return _GaussianSites(*shared, variance, sites)


def _predicted_columns(particles: Tensor) -> Tensor:
    return particles[..., 1:]
