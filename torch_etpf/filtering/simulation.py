"""Twin experiments: a true trajectory, and noisy observations of it."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from torch_etpf.core.checks import as_float_tensor
from torch_etpf.core.components import Components, declared_layout
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.memory import check_memory
from torch_etpf.core.observations import Observations, checked_times
from torch_etpf.core.streams import RandomStreams, checked_seed
from torch_etpf.dynamics.transition import Transition
from torch_etpf.filtering.declared import check_declared
from torch_etpf.filtering.failures import locate
from torch_etpf.filtering.placement import note_placement


@torch.no_grad()
def simulate(
    dynamics: nn.Module,
    likelihood: nn.Module,
    initial_state: Any,
    times: Any,
    seed: Any = 0,
    *,
    time: float = 0.0,
    inputs: Any = None,
    components: Components | None = None,
    accumulators: Iterable[str] = (),
) -> Observations:
    """Run the model, noise included, and observe it at each of `times`.

    Its random streams are its own, so a filter with the same seed never sees the truth's noise.

    Args:
        dynamics: The true model.
        likelihood: Draws the observations, through its method `sample`.
        initial_state: `(*batch, N)`.
        times: When to observe.
        seed: One seed, or one per batch entry.
        time: The time of `initial_state`.
        inputs: Known controls or covariates, one row per time.
        components: As in `Filter`. The truth is held to them as the members are.
        accumulators: As in `Filter`.
    """
    sample: Any = getattr(likelihood, "sample", None)
    if sample is None:
        raise ValueError(
            f"{type(likelihood).__name__} cannot draw observations. Use DistributionLikelihood, "
            "or give it a method sample(particles, time, context)."
        )
    start = torch.atleast_1d(as_float_tensor(initial_state, "initial_state"))
    state = Ensemble(start.unsqueeze(-2)).particles
    layout = declared_layout(components, accumulators)
    check_declared(layout, state, "initial_state")
    times, seed = checked_times(times), checked_seed(seed, state.shape[:-2])
    if not len(times):
        raise ValueError("times is empty.")
    # The rows, and their stack.
    advice = "Simulate the series in parts, each from the last truth and with a seed of its own."
    check_memory(2 * len(times) * state.numel(), state, "The true states", advice)
    rows = Observations(times, torch.full_like(times, torch.nan), inputs=inputs)
    truth, values = [], []
    for number, row in enumerate(rows, 1):
        known = None if row.inputs is None else row.inputs.to(state)
        context = Context(known, RandomStreams(seed, number), place="truth.", time=row.time)
        context = context.with_layout(layout)
        try:
            state = Transition(dynamics, time, row.time, context).sample(state)
            # A copy, since the operator may work in place.
            values.append(sample(state.clone(), row.time, context.child("likelihood")))
        except Exception as error:
            locate(error, number, row.time)
            note_placement(error, dynamics, state.device, "dynamics")
            note_placement(error, likelihood, state.device, "likelihood")
            raise
        truth.append(state)
        time = row.time
    return Observations(
        times, torch.stack(values).squeeze(-2), torch.stack(truth).squeeze(-2), rows.inputs
    )
