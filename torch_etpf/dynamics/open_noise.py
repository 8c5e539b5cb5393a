"""What stands behind `context.add_noise` during one pass through the dynamics."""

from torch import Tensor

from torch_etpf.core.context import Context, DrawNoise, independent_draws
from torch_etpf.core.law import GaussianLaw
from torch_etpf.core.move import Split
from torch_etpf.core.streams import RandomStreams
from torch_etpf.dynamics.keeper import Keeper

Draws = Tensor | DrawNoise | None

_MAX_STRETCHES = 8


class OpenNoise:
    """Hands out the draws, and notes where noise was added.

    Attributes:
        drawn: How many draws from the streams went into that noise.
        shared: Whether all of it was on the whole state, with one law for every member.
    """

    def __init__(
        self, particles: Tensor, draws: Draws, streams: RandomStreams, keeper: Keeper | None
    ) -> None:
        self.draws, self.streams, self.keeper = draws, streams, keeper
        self.used, self.drawn, self.shared = 0, 0, True
        self.last: tuple[Tensor, GaussianLaw, Tensor, Tensor] | None = None
        self.stretch_start = particles
        self.stretches: list[tuple[Tensor, Tensor]] = []

    def add(self, members: Tensor, law: GaussianLaw, context: Context) -> Tensor:
        earlier = self.streams.count
        draws = self._draws_for(members, law, context)
        self.drawn += self.streams.count - earlier
        noisy = self._noisy(members, law, draws)
        self.last = members, law, draws, noisy
        whole = members.shape == self.stretch_start.shape
        self.shared &= whole and law.is_shared(members)
        if whole:
            # Copies, since the dynamics may go on in place.
            self.stretches.append((self.stretch_start, members.clone()))
            self.stretch_start = noisy.clone()
            del self.stretches[1:-_MAX_STRETCHES]
        return noisy

    def check_all_used(self) -> None:
        if isinstance(self.draws, Tensor) and self.used != self.draws.shape[-1]:
            raise ValueError(
                f"The model's noise takes {self.used} draws for each member over this gap, and "
                f"got {self.draws.shape[-1]}."
            )

    def stretches_until(self, members: Tensor) -> tuple[tuple[Tensor, Tensor], ...]:
        """The stretches between the noises, for a pass that ended at `members`."""
        if self.stretches and members.equal(self.stretch_start):
            return tuple(self.stretches)
        return (*self.stretches, (self.stretch_start, members))

    def split(self, result: Tensor) -> Split | None:
        if self.last is None:
            return None
        members, law, draws, noisy = self.last
        # The dynamics may have gone on after the noise, also in place.
        untouched = result is noisy and self._noisy(members, law, draws).equal(result)
        return (members, law) if untouched else None

    def _noisy(self, members: Tensor, law: GaussianLaw, draws: Tensor) -> Tensor:
        noisy = law.added(members, draws)
        if self.keeper is None:
            return noisy
        self.keeper.check_noise(members, noisy)
        return self.keeper.brought_back(noisy)

    def _draws_for(self, members: Tensor, law: GaussianLaw, context: Context) -> Tensor:
        shape = (*members.shape[:-1], law.width(members))
        # Noise that is not one draw per member stays the model's own affair.
        if self.draws is None or members.shape[:-1] != self.stretch_start.shape[:-1]:
            draws = independent_draws(members, law, context)
        elif isinstance(self.draws, Tensor):
            draws = self.draws[..., self.used : self.used + shape[-1]].to(members)
            self.used += shape[-1]
        else:
            draws = self.draws(members, law, context)
        if draws.shape != shape:
            raise ValueError(
                f"The model's noise needs draws of shape {shape} here, and got "
                f"{tuple(draws.shape)}. Transition.draws shows how many it takes in all."
            )
        return draws
