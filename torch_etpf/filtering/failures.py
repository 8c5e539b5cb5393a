"""Saying where a cycle failed, and letting batch entries fail one by one."""

import re
from dataclasses import replace

import torch
from torch import Tensor

from torch_etpf.core.assembly import select_entries
from torch_etpf.core.checks import broadcasts_to
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.errors import NoGaussianFormError, NumericalError
from torch_etpf.core.times import Time
from torch_etpf.core.tracing import note_transform
from torch_etpf.filtering.state import Failure, FilterState, failed_entries

# How PyTorch and NumPy refuse a parameter of a distribution.
_OUT_OF_SUPPORT = re.compile(r"to satisfy the constraint|^\w+ (<|<=|>) [01]\b")
_DECLARE = (
    "\nIf that value comes from the state, declare what each component may hold, as in "
    'Filter(components={"rate": "positive", "cases": "count", "share": (0, 1)}).'
)


def with_failures(state: FilterState, error: NumericalError, time: Time) -> FilterState | None:
    """`state` with the error's entries marked as failed, or None if it names no new one."""
    batch = state.ensemble.batch_shape
    if error.entries is None or not broadcasts_to(error.entries.shape, batch):
        return None
    new = error.entries.to(state.ensemble.particles.device).expand(batch)
    if (known := failed_entries(state)) is not None:
        new = new & ~known
    entries = [tuple(entry) for entry in new.nonzero().tolist()]
    times = torch.as_tensor(time, dtype=torch.float64, device="cpu").expand(batch)
    failures = [Failure(one, state.cycle + 1, float(times[one]), str(error)) for one in entries]
    return replace(state, failures=(*state.failures, *failures)) if failures else None


def with_stand_ins(ensemble: Ensemble, failed: Tensor) -> Ensemble:
    """The ensemble with a healthy entry's members in each failed one.

    The batch keeps its shape, which parameters may share, and no layer meets the bad members again.
    """
    healthy = tuple((~failed).nonzero()[0].tolist())
    stand_in = ensemble.with_particles(ensemble.particles[healthy].detach())
    return select_entries(failed, stand_in, ensemble)


def locate(error: BaseException, cycle: int, time: Time) -> None:
    """Add the cycle and the time to an error's message."""
    note_transform(error)
    first, last = (time.min(), time.max()) if isinstance(time, Tensor) else (time, time)
    where = f"cycle {cycle}, t={first:.10g}" + ("" if first == last else f" to {last:.10g}")
    plain = type(error) in (ValueError, RuntimeError, NumericalError, NoGaussianFormError)
    if plain and len(error.args) == 1:
        advice = _DECLARE if _OUT_OF_SUPPORT.search(str(error)) else ""
        error.args = (f"At {where}: {error.args[0]}{advice}",)
    else:
        error.add_note(f"Raised at {where}.")
