"""Dynamics in discrete time."""

from collections.abc import Callable

from torch import Tensor, nn

from torch_etpf.core.checks import checked_positive
from torch_etpf.core.context import Context, brought_back
from torch_etpf.core.copies import changed
from torch_etpf.dynamics.calls import Caller, checked_members, time_tensor
from torch_etpf.dynamics.noise import GaussianNoise, checked_noise
from torch_etpf.dynamics.steps import count_whole_steps


class MapDynamics(nn.Module):
    """Applies x ← transition(t, x) once per `step_size` of time.

    A gap that is not a whole number of steps is an error.

    Args:
        transition: A module or function of the step's start `t`, a float64 scalar tensor, and
            the members `x`, `(*batch, M, N)`. It may declare `inputs=` to get the row's known
            inputs, and `context=` to draw its own noise with `context.normal`.
        step_size: The time that one step covers.
        noise: Added after every step.
    """

    def __init__(
        self,
        transition: Callable[..., Tensor],
        step_size: float = 1.0,
        noise: GaussianNoise | None = None,
    ) -> None:
        super().__init__()
        self._caller = Caller(transition, "transition")
        self.transition = transition
        self.step_size = checked_positive(step_size, "step_size")
        self.noise = checked_noise(noise)

    def forward(
        self, particles: Tensor, start: float, end: float, context: Context | None = None
    ) -> Tensor:
        """The members, `(*batch, M, N)`, moved from `start` to `end`."""
        start, context = float(start), context or Context()
        count = count_whole_steps(start, float(end), self.step_size)
        # A transition that works in place must not reach the caller's tensor.
        particles = checked_members(particles).clone()
        transition = self._caller.bind(self.transition, context, particles)
        for index in range(count):
            time = time_tensor(start + index * self.step_size, particles)
            particles = brought_back(transition(time, particles), context)
            if self.noise is not None:
                after = changed(context, time=start + (index + 1) * self.step_size)
                particles = self.noise(particles, self.step_size, after)
        return particles

    def noise_variance(self, start: float, end: float, like: Tensor) -> Tensor | float | None:
        """The variance that `noise` adds over the gap, which broadcasts to `(*batch, N)`."""
        return None if self.noise is None else self.noise.added_variance(end - start, like)

    def extra_repr(self) -> str:
        return f"step_size={self.step_size:g}"
