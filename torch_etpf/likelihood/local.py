"""A likelihood as each site of `Localized` sees it."""

import torch
from torch import Tensor

from torch_etpf.core.angles import nearest
from torch_etpf.core.copies import changed
from torch_etpf.core.layout import Layout
from torch_etpf.core.sites import Sites
from torch_etpf.likelihood.form import GaussianForm
from torch_etpf.likelihood.observed import ObservedLikelihood, checked_moments
from torch_etpf.likelihood.operator import Columns


def site_likelihood(
    whole: ObservedLikelihood,
    predicted: Tensor,
    sites: Sites,
    layout: Layout,
    skip_empty: bool = True,
) -> ObservedLikelihood:
    """The tapered likelihood of each site's members.

    Args:
        whole: The likelihood of the whole state.
        predicted: h of the whole forecast.
        sites: Which observations each site sees.
        layout: That of the state.
        skip_empty: Whether a site without data counts as a missing row.
    """
    batch = predicted.shape[:-2]
    weights = sites.taper.to(predicted).view(len(sites.taper), *[1] * len(batch), -1)
    if whole.weights is not None:
        weights = weights * sites.gather_row(whole.weights, batch)
    values = sites.gather_row(whole.values, batch)
    weights = weights.expand(values.shape)
    observed = weights > 0
    local = whole._selected(lambda row: sites.gather_row(row, batch))
    return changed(
        local or _WholeRows(whole, predicted, sites, layout),
        values=values,
        observed=observed if skip_empty and not observed.any(-1).all() else None,
        weights=weights,
        operator=Columns(1),
    )


class _WholeRows(ObservedLikelihood):
    """Any terms at the sites.

    They may hold a parameter per component, so they must see whole rows of K. The slots are laid
    into as many such rows as there are sites that share one observation.
    """

    def __init__(
        self, whole: ObservedLikelihood, forecast: Tensor, sites: Sites, layout: Layout
    ) -> None:
        super().__init__(whole.values)
        self.whole, self.forecast, self.sites, self.layers = whole, forecast, sites, sites.layers()
        self.bounds = layout.bounds

    def terms(self, predicted: Tensor) -> Tensor:
        return self._from_rows(self.whole.terms(self._to_rows(predicted)))

    def moments(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = checked_moments(self.whole, self._to_rows(predicted))
        return self._from_rows(mean), self._from_rows(variance)

    def gaussian(self) -> GaussianForm:
        self.whole.gaussian()  # raises where there are no moments
        return super().gaussian()

    def _to_rows(self, predicted: Tensor) -> Tensor:
        used = self.sites.taper > 0
        forecast = self.forecast.movedim(-1, 0)
        rows = forecast.expand(int(self.layers.max()) + 1, *forecast.shape)
        places = (self.layers[used], self.sites.components[used])
        rows = rows.index_put(places, predicted.movedim(-1, 1)[used]).movedim(1, -1)
        return rows if self.bounds is None else self._mirrored(rows, self.bounds[1])

    def _mirrored(self, rows: Tensor, upper: Tensor) -> Tensor:
        """A site moves predictions without the operator. Rates and chances must stay valid."""
        lowest, highest = self.forecast.detach().aminmax(dim=-2, keepdim=True)
        chances = (lowest >= 0) & (highest <= 1) & bool(upper.isfinite().any())
        return torch.where(
            lowest >= 0, torch.where(chances, nearest(rows, 0.0, 2.0), rows).abs(), rows
        )

    def _from_rows(self, rows: Tensor) -> Tensor:
        return rows.movedim(-1, 1)[self.layers, self.sites.components].movedim(1, -1)
