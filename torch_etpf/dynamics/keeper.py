"""Holding one pass through the dynamics to the state's declared values."""

import torch
from torch import Tensor

from torch_etpf.core.layout import Layout
from torch_etpf.core.ranges import allowed, check_whole, inside, with_columns

_ROUND_OFF = 64


class Keeper:
    """Brings back the members that a step or its noise takes out of range.

    Attributes:
        strayed: The values that were brought back at any step, `(*batch, M, N)`, or None while no
            bound has been checked.
    """

    def __init__(self, layout: Layout, particles: Tensor) -> None:
        self.layout, self.shape = layout, particles.shape
        self.strayed: Tensor | None = None

    def start(self, particles: Tensor) -> Tensor:
        """The members from which the forecast starts."""
        check_whole(self.layout, particles)
        places, members = self.layout.accumulators, allowed(self.layout, particles)
        return with_columns(members, places, 0.0) if places else members

    def brought_back(self, members: Tensor) -> Tensor:
        """The members with allowed values. Any part of the state is the model's own affair."""
        if members.shape != self.shape:
            return members
        if self.layout.bounds is not None:
            within = inside(self.layout, members)
            size = members.detach().abs().amax(-2, keepdim=True)
            strayed = (within - members).abs() > _ROUND_OFF * torch.finfo(size.dtype).eps * size
            self.strayed = strayed if self.strayed is None else self.strayed | strayed
            # An overflow must still be noticed.
            members = within.where(members.isfinite(), torch.nan)
        return allowed(self.layout, members) if self.layout.angles else members

    def check_noise(self, members: Tensor, noisy: Tensor) -> None:
        """Raise if Gaussian noise has reached a count."""
        places, names = self.layout.counts, self.layout.names
        if not places or members.shape != self.shape:
            return
        moved = ((noisy - members)[..., places].abs() > 0).flatten(0, -2).any(0).tolist()
        if any(moved):
            assert names is not None
            raise ValueError(
                f"The model adds Gaussian noise to the count {names[places[moved.index(True)]]!r}. "
                "Give that component a variance of 0 and draw its changes with context.sample, "
                "or declare it 'positive'."
            )
