"""A likelihood as each site of `Localized` sees it."""

import contextlib
from collections.abc import Callable, Sequence

from torch import Tensor

from torch_etpf.core.angles import nearest
from torch_etpf.core.copies import changed
from torch_etpf.core.layout import Layout
from torch_etpf.core.ranges import reflected
from torch_etpf.core.sites import Sites
from torch_etpf.likelihood.form import GaussianForm
from torch_etpf.likelihood.observed import ObservedLikelihood, checked_moments
from torch_etpf.likelihood.operator import Columns


def site_likelihood(
    whole: ObservedLikelihood,
    predicted: Tensor,
    sites: Sites,
    ranges: Layout,
    skip_empty: bool = True,
) -> ObservedLikelihood:
    """The tapered likelihood of each site's members.

    Args:
        whole: The likelihood of the whole state.
        predicted: h of the whole forecast.
        sites: Which observations each site sees.
        ranges: Has the predictions' bounds, where they are known.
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
        local or _WholeRows(whole, predicted, sites, ranges),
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
        self, whole: ObservedLikelihood, forecast: Tensor, sites: Sites, ranges: Layout
    ) -> None:
        super().__init__(whole.values)
        self.whole, self.forecast, self.sites, self.layers = whole, forecast, sites, sites.layers()
        self.ranges = ranges

    def terms(self, predicted: Tensor) -> Tensor:
        return self._asked(lambda rows: (self.whole.terms(rows),), predicted)[0]

    def moments(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._asked(lambda rows: checked_moments(self.whole, rows), predicted)
        return mean, variance

    def gaussian(self) -> GaussianForm:
        self.whole.gaussian()  # raises where there are no moments
        return super().gaussian()

    def _to_rows(self, predicted: Tensor) -> Tensor:
        used = self.sites.taper > 0
        forecast = self.forecast.movedim(-1, 0)
        rows = forecast.expand(int(self.layers.max()) + 1, *forecast.shape)
        places = (self.layers[used], self.sites.components[used])
        rows = rows.index_put(places, predicted.movedim(-1, 1)[used]).movedim(1, -1)
        return reflected(self.ranges, rows)

    def _asked(self, ask: Callable[[Tensor], Sequence[Tensor]], predicted: Tensor) -> list[Tensor]:
        """A site moves predictions without the operator, and may spoil a rate or a chance.

        Only if the likelihood refuses them are they mirrored: at 0, and then at 1.
        """
        rows = self._to_rows(predicted)
        lowest, highest = self.forecast.detach().aminmax(dim=-2, keepdim=True)
        rates = rows.abs().where(lowest >= 0, rows)
        chances = nearest(rates, 0.0, 2.0).abs().where((lowest >= 0) & (highest <= 1), rates)
        for trial, repaired in ((rows, rates), (rates, chances)):
            if (spoiled := (trial - repaired).abs() > 0).any():
                with contextlib.suppress(ValueError):
                    answers = ask(trial)
                    if not (answers[0].isnan() & spoiled).any():
                        return list(map(self._from_rows, answers))
        return list(map(self._from_rows, ask(chances)))

    def _from_rows(self, rows: Tensor) -> Tensor:
        return rows.movedim(-1, 1)[self.layers, self.sites.components].movedim(1, -1)
