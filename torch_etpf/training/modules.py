"""The modules that a training changes: the filter, and any that makes its first members."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torch_etpf.filtering import Filter, FixedLagSmoother

Trainable = Filter | FixedLagSmoother


@dataclass(frozen=True, eq=False)
class Modules:
    """`state` is empty unless `fit` was given a module under that name."""

    model: Trainable
    state: nn.Module

    def __iter__(self) -> Iterator[nn.Module]:
        return iter((self.model, self.state))

    def learnable(self) -> dict[str, nn.Parameter]:
        """The parameters that take a gradient, each once."""
        named: dict[int, tuple[str, nn.Parameter]] = {}
        for name, value in (*self.model.named_parameters(), *self.state.named_parameters("state")):
            if value.requires_grad:
                named.setdefault(id(value), (name, value))
        return dict(named.values())

    def copied(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Both state dictionaries, which later updates do not reach."""
        return _copied(self.model), _copied(self.state)

    def load(self, model: dict[str, Any], state: dict[str, Any]) -> None:
        """The inverse of `copied`."""
        self.model.load_state_dict(model)
        self.state.load_state_dict(state)

    @contextlib.contextmanager
    def in_mode(self, training: bool) -> Iterator[None]:
        """Train or evaluate for a block, and then put every part back in the mode that it had."""
        modes = [(part, part.training) for module in self for part in module.modules()]
        for module in self:
            if training:
                _wake(module, not module.training)
            else:
                module.eval()
        try:
            yield
        finally:
            for part, mode in modes:
                part.training = mode


def _wake(module: nn.Module, with_parent: bool) -> None:
    """Undo `eval()`, but not on a frozen part or on one layer: there it is meant for training."""
    learned = [parameter.requires_grad for parameter in module.parameters()]
    if learned and not any(learned):
        return
    children = list(module.children())
    wakes = not module.training and (with_parent or bool(children))
    module.training = module.training or wakes
    for child in children:
        _wake(child, wakes)


def _copied(module: nn.Module) -> dict[str, Any]:
    return {
        name: value.clone() if isinstance(value, Tensor) else copy.deepcopy(value)
        for name, value in module.state_dict().items()
    }
