"""The predator and prey model of Lotka and Volterra."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_etpf.core.settings import Setting, register_setting
from torch_etpf.models.coefficients import check_components, per_entry


class LotkaVolterra(nn.Module):
    """Predator and prey. The state is (prey u, predators v).

    u′ = (α − βv)·u, v′ = (δu − γ)·v. Each rate may be learned, and is one number or one per
    batch entry, `(*batch,)`.

    Args:
        growth: α, the prey's growth rate.
        predation: β, the prey's loss per predator.
        death: γ, the predators' death rate.
        conversion: δ, the predators' gain per prey.
        log: The state is (log u, log v), so that no analysis can make a population negative.
    """

    RATES = ("growth", "predation", "death", "conversion")

    def __init__(
        self,
        growth: Setting = 1.0,
        predation: Setting = 1.0,
        death: Setting = 1.0,
        conversion: Setting = 1.0,
        *,
        log: bool = False,
    ) -> None:
        super().__init__()
        self.log = log
        for name, value in zip(self.RATES, (growth, predation, death, conversion), strict=True):
            register_setting(self, name, value)

    def forward(self, t: Any, state: Tensor) -> Tensor:
        check_components(self, state, 2)
        growth, predation, death, conversion = (per_entry(self, n, state) for n in self.RATES)
        prey, predators = (state.exp() if self.log else state).unbind(-1)
        rates = torch.stack([growth - predation * predators, conversion * prey - death], -1)
        return rates if self.log else rates * state
