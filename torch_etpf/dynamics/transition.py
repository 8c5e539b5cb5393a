"""The dynamics, bound to one gap."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_etpf.core.checks import all_finite, check_members
from torch_etpf.core.context import Context, independent_draws
from torch_etpf.core.copies import changed
from torch_etpf.core.law import GaussianLaw
from torch_etpf.core.move import Move, Split
from torch_etpf.core.ranges import restricts
from torch_etpf.core.streams import RandomStreams
from torch_etpf.dynamics.keeper import Keeper
from torch_etpf.dynamics.open_noise import Draws, OpenNoise

Time = float | Tensor

_NOT_FINITE = (
    "Try a smaller step_size, and check the model. If it needs values in a range, declare that "
    "with Filter(components=)."
)
_UNKNOWN_INPUTS = "This row's inputs hold NaN. Give every input that the dynamics use."


class Transition:
    """Any dynamics bound to one gap, as a bound likelihood is a likelihood bound to one row.

    Every call uses the same random numbers, so members can be moved and run again. The noise that
    goes through `GaussianNoise` or `context.add_noise` is in the open: its draws can be read and
    replaced, and the law of the last is known. Members that a step or that noise takes out of
    their declared range are brought back at once.

    Args:
        dynamics: Called as `dynamics(particles, start, end, context)`.
        start: The time at which the members hold.
        end: The time to move them to. With no gap, they stay as they are. Both times may be
            tensors `(*batch, 1, 1)`, for dynamics of your own that take a gap for each entry.
        context: Gives the inputs, the random streams and the layout.
    """

    _strayed: Tensor | None = None

    def __init__(
        self,
        dynamics: Callable[..., Tensor],
        start: Time,
        end: Time,
        context: Context | None = None,
    ) -> None:
        context = context or Context()
        self.start, self.end = start, end
        self._dynamics, self._context = dynamics, context
        self._moves, self._resting = _who_moves(start, end, context.failed)
        self._streams = context.streams or RandomStreams(
            int(torch.randint(2**62, (), device="cpu")), 0
        )

    def sample(self, particles: Tensor, draws: Draws = None) -> Tensor:
        """The members, `(*batch, M, N)`, at the end of the gap.

        Args:
            particles: The members at its start.
            draws: In place of the transition's own, a tensor like that of the method `draws`; or
                a function of the members, the law and a context, called each time noise is added.
        """
        return self.move(particles, draws).members

    def split(self, particles: Tensor) -> Split | None:
        """The members before the last noise, and its law. None unless such noise comes last."""
        return self.move(particles).split()

    def draws(self, particles: Tensor) -> Tensor:
        """The transition's own standard normal draws, side by side, `(*batch, M, D)`.

        It runs the model once. D is 0 where no noise is in the open.
        """
        taken = [particles[..., :0].detach()]

        def keep(members: Tensor, law: GaussianLaw, context: Context) -> Tensor:
            taken.append(independent_draws(members, law, context))
            return taken[-1]

        with torch.no_grad():
            self.move(particles, keep)
        return torch.cat(taken, -1)

    def move(self, particles: Tensor, draws: Draws = None) -> Move:
        """As `sample`, with the record of where the members came from and of their last noise."""
        streams = self._streams.fork()
        layout, keeper, first = self._context.layout, None, particles
        if self._moves and (restricts(layout) or layout.accumulators):
            keeper = Keeper(layout, particles)
            first = keeper.start(particles)
        noise = OpenNoise(first, draws, streams, keeper)
        if not self._moves:
            noise.check_all_used()
            return Move(particles, particles, lambda: None)
        context = changed(
            self._context,
            streams=streams,
            time=self.start,
            _add_noise=noise.add,
            _bring_back=keeper and keeper.brought_back,
        )
        # The dynamics may work in place.
        moved = self._dynamics(first.clone(), self.start, self.end, context)
        members = self._checked(moved, particles)
        if keeper is not None:
            members = keeper.brought_back(members)
            self._strayed = keeper.strayed
        noise.check_all_used()
        hidden = streams.count - self._streams.count > noise.drawn
        return Move(
            particles,
            members,
            lambda: noise.split(moved),
            stretches=noise.stretches_until(members),
            random=hidden or noise.last is not None,
            additive=noise.shared and not hidden,
        )

    def added_variance(self, particles: Tensor) -> Tensor | float | None:
        """What the dynamics' own `noise_variance` says of this gap, if they have that method."""
        method: Any = getattr(self._dynamics, "noise_variance", None)
        return method(self.start, self.end, particles) if method and self._moves else None

    def _checked(self, moved: Any, particles: Tensor) -> Tensor:
        if not isinstance(moved, Tensor) or moved.shape != particles.shape:
            found = tuple(moved.shape) if isinstance(moved, Tensor) else type(moved).__name__
            raise ValueError(f"The dynamics turned shape {tuple(particles.shape)} into {found}.")
        # A copy, since the dynamics may fill the same buffer again.
        moved = moved.clone() if moved.dtype == particles.dtype else moved.to(particles.dtype)
        if self._resting is not None:
            moved = torch.where(self._resting.to(moved.device), particles, moved)
        if not all_finite(moved):
            inputs = self._context.inputs
            known = inputs is None or all_finite(inputs)
            check_members(moved, "The dynamics", _NOT_FINITE if known else _UNKNOWN_INPUTS)
        return moved


def strayed(transition: Transition) -> Tensor | None:
    """The mask of the values that its last pass brought back, or None without bounds."""
    return transition._strayed


def _who_moves(start: Time, end: Time, failed: Tensor | None) -> tuple[bool, Tensor | None]:
    """Whether any batch entry moves, and the mask `(*batch, 1, 1)` of those that do not."""
    resting = None if failed is None else failed[..., None, None]
    if not isinstance(start, Tensor) and not isinstance(end, Tensor):
        return _lies_after(end, start), resting
    gaps: Any = end - start
    if not (gaps.isfinite() & (gaps >= 0)).all():
        raise ValueError("Each entry's end must be finite, and not before its start.")
    return bool(gaps.any()), (gaps == 0) if resting is None else resting | (gaps == 0).to(resting)


def _lies_after(end: float, start: float) -> bool:
    if start < end < math.inf:
        return True
    # A time that went through float32 may fall just short of the state's.
    if end == start or end == float(np.float32(start)):
        return False
    raise ValueError(
        f"The observation's time must be finite and not before the state's, t={start:g}. "
        "Set the first time with init(..., time=)."
    )
