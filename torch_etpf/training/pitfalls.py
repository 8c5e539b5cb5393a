"""Noticing the mistakes that would leave a training running, and wrong."""

import gc
import warnings
import weakref
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_etpf.core.errors import FilterWarning
from torch_etpf.filtering import FilterState
from torch_etpf.training.modules import Modules
from torch_etpf.training.series import Batch
from torch_etpf.training.starts import Starter


def check_fixed_state(state: FilterState) -> None:
    """Warn of members that were computed from parameters, once and for all."""
    # The end of an earlier run has a graph too, and nobody expects that to be trained.
    tensors = (state.ensemble.particles, state.ensemble.log_weights)
    if state.cycle == 0 and any(tensor.requires_grad for tensor in tensors):
        _warn(
            "The first members depend on parameters, but a FilterState is fixed, so fit cannot "
            "learn those through it. Pass as state an nn.Module that returns the members, or "
            "state.detach() to keep them as they are."
        )


def tried_state(modules: Modules, batch: Batch, burn_in: int) -> FilterState:
    """The state from which `batch` would start, after checks of a module that makes it."""
    series, model = batch.series, modules.model
    if not isinstance(starter := series.state, Starter):
        return starter
    rows = series.rows(batch.chosen, 0, starter.rows)
    with modules.in_mode(training=False), torch.no_grad():
        state = starter(model, rows, 0)
        members = state.ensemble.particles
        if members.shape[:-1] == (len(batch.chosen),) != (1,):
            alone = starter(model, series.rows(batch.chosen[:1], 0, starter.rows), 0)
            if alone.ensemble.particles.shape != members.shape:
                raise ValueError(
                    f"state returned one vector for each series, {tuple(members.shape)}, and a "
                    "series needs an ensemble. Return (*batch, M, N), such as "
                    "mean.unsqueeze(-2) + scale * draws, with draws of shape (M, N)."
                )
        if burn_in == 0:
            try:
                moved = starter(model, replace(rows, values=rows.values + 1), 0)
                reads = not moved.ensemble.particles.equal(members)
            except Exception:  # it refuses the values, so it reads them
                reads = True
            if reads:
                _warn(
                    "state makes the first members from the first row, and that row is scored. "
                    "Copying it lowers the loss, and drags the error variance towards 0. Pass "
                    "burn_in=1, or the number of rows that state should read."
                )
    return state


def check_state_is_optimised(modules: Modules, optimised: Iterable[Tensor]) -> None:
    """Warn of an optimiser that was built from the filter's parameters alone."""
    own = {id(p) for p in modules.state.parameters() if p.requires_grad}
    own -= {*map(id, modules.model.parameters())}
    if own and own.isdisjoint(map(id, optimised)):
        _warn(
            "The optimiser holds none of the parameters of state, so they stay as they are. Build "
            "it from [*model.parameters(), *state.parameters()], or freeze them with "
            "state.requires_grad_(False)."
        )


class Strangers:
    """The tensors that the first loss has a gradient for, and that belong to no trained module."""

    def __init__(self, modules: Modules) -> None:
        self._own = {id(parameter) for module in modules for parameter in module.parameters()}
        self._found: list[weakref.ref[Tensor]] | None = None

    def search(self, loss: Tensor) -> None:
        """Look through the graph of `loss`, unless that of an earlier one was searched."""
        if self._found is not None:
            return
        self._found = []
        seen: set[Any] = {None, loss.grad_fn}
        pending: list[Any] = [loss.grad_fn] if loss.grad_fn else []
        while pending:
            node = pending.pop()
            leaf = getattr(node, "variable", None)
            if isinstance(leaf, Tensor) and id(leaf) not in self._own:
                self._found.append(weakref.ref(leaf))
            earlier = {source for source, _ in node.next_functions} - seen
            seen |= earlier
            pending += earlier

    def report(self) -> None:
        """Warn of those that outlive the graph. A field that differentiates makes others."""
        if not self._found:
            return
        found, self._found = self._found, []
        if not all(isinstance(reference(), nn.Parameter | None) for reference in found):
            gc.collect()
        if shapes := sorted(tuple(leaf.shape) for ref in found if (leaf := ref()) is not None):
            _warn(
                "The loss depends on tensors that require a gradient and are no parameters of the "
                f"filter, so fit neither trains nor saves them. Their shapes: {_listed(shapes)}. A "
                "function such as `lambda t, x: net(x)` hides its network: make it an nn.Module "
                "that holds the network, or freeze that with requires_grad_(False)."
            )


def check_all_were_reached(names: Iterable[str]) -> None:
    """Warn of these parameters, which no step had a gradient for."""
    if names := list(names):
        _warn(
            f"No step had a gradient for {_listed(names)}, so training did not change that. Check "
            "that the model uses it, and not a number, an array or a detached copy made from it."
        )


def _listed(items: list[Any]) -> str:
    return ", ".join(map(str, items[:4])) + (f" and {len(items) - 4} more" if items[4:] else "")


def _warn(message: str) -> None:
    warnings.warn(message, FilterWarning, stacklevel=4)
