"""Methods that choose their own steps, and finding the batch entry that stalls them."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint

from torch_etpf.core.errors import NumericalError
from torch_etpf.core.no_gradient import without_gradient
from torch_etpf.core.tracing import backward_only
from torch_etpf.dynamics.calls import Field

# A trial step may leave the field's domain, and is then shortened. At the domain's very edge the
# steps would creep on for ever.
_MAX_BROKEN_TRIALS = 100


@dataclass(frozen=True)
class AdaptiveSolver:
    """A method with its tolerances and its longest step."""

    method: str
    rtol: float
    atol: float
    max_step: float

    def __call__(self, field: Any, state: Any, times: Tensor) -> Any:
        """The state at `times`. It is the members, or a tuple as in `adjoint.py`."""
        if self.method == "scipy_solver":
            return self._through_scipy(field, state, times)
        norm = _WorstError(self.method)
        try:
            # Without step_t the last step passes the end, where the solution may not exist.
            return self._solve(field, state, times, norm=norm, step_t=times[-1:])
        except AssertionError as error:
            if not str(error).startswith(("underflow in dt", "non-finite values", "max_num_steps")):
                raise
            raise _stalled(self.method, _worst_entries(norm.last)) from error

    def _solve(self, field: Any, state: Any, times: Tensor, **options: Any) -> Any:
        def checked(t: Tensor, x: Any) -> Any:
            slope = field(t, x)
            # torchdiffeq's own steps would refuse, and not say what to do.
            for one in (x, slope) if isinstance(x, Tensor) else ():
                backward_only(one, f"The method {self.method!r}", "Use fixed steps, as in 'rk4'.")
            return slope

        # The slack saves a last step that would only cover the round-off of the others.
        options["max_step"] = self.max_step * (1 + 1e-9)
        return odeint(
            checked,
            state,
            times,
            method=self.method,
            rtol=self.rtol,
            atol=self.atol,
            options=options,
        )

    def _through_scipy(self, field: Field, particles: Tensor, times: Tensor) -> Tensor:
        rates = particles

        def watched(t: Tensor, x: Tensor) -> Tensor:
            nonlocal rates
            slope = field(t, x)
            rates = slope / (self.atol + self.rtol * x.abs())
            # SciPy would accept the step, and so lose control of every entry's error.
            if not slope.isfinite().all():
                raise _stalled(self.method, _worst_entries(rates))
            return slope

        with torch.no_grad():
            path = self._solve(watched, particles.detach(), times)
        if len(path) != len(times):
            raise _stalled(self.method, _worst_entries(rates))
        slope = field(times[0], particles)
        return without_gradient(
            path, "The method 'scipy_solver'", "Use 'dopri5'.", particles, slope
        )


class _WorstError:
    """The maximum norm, under which every member meets the tolerance whatever its batch-mates."""

    def __init__(self, method: str) -> None:
        self.method = method
        self.last: Tensor | None = None
        self.broken_trials: Tensor | int = 0

    @torch.no_grad()
    def __call__(self, errors: Tensor | tuple[Tensor, ...]) -> Tensor:
        if not isinstance(errors, Tensor):
            # Each element of a parameter's gradient is a sum, which may cancel to round-off.
            sums = [error.square().mean().sqrt() for error in errors[2:] if error.numel()]
            errors = torch.maximum(errors[0].abs(), errors[1].abs())
            errors = errors.maximum(torch.stack(sums).max()) if sums else errors
        self.last = errors.detach()
        worst = errors.abs().max().double()
        if math.isfinite(worst):
            return worst
        self.broken_trials = trials = self.broken_trials + ~errors.isfinite().flatten(-2).all(-1)
        if (trials > _MAX_BROKEN_TRIALS).any():
            raise _stalled(self.method, trials > _MAX_BROKEN_TRIALS)
        # Given NaN or infinity, torchdiffeq takes a step of zero and spoils every entry.
        return torch.full_like(worst, 1e30)


def _worst_entries(errors: Tensor | None) -> Tensor | None:
    if errors is None:
        return None
    errors = errors.abs().nan_to_num(torch.inf, torch.inf).amax((-2, -1))
    return errors == errors.max()


def _stalled(method: str, entries: Tensor | None) -> NumericalError:
    return NumericalError(
        f"The dynamics' {method} steps shrank to nothing. The solution blows up, or the vector "
        "field is not finite.",
        entries,
    )
