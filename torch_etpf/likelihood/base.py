"""What the likelihood modules share."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torch_etpf.core.callables import with_row
from torch_etpf.likelihood.absent import PaddedOperator
from torch_etpf.likelihood.padding import Padding


class Likelihood(nn.Module):
    """A base for likelihoods that see the state through an operator h. A subclass writes `given`.

    Args:
        operator: h; the identity by default. It receives the row's `time=` and `inputs=` if it
            declares them.
    """

    def __init__(self, operator: Callable[..., Tensor] | None = None) -> None:
        super().__init__()
        if operator is not None and not callable(operator):
            raise ValueError(
                "operator must be a function or a module. For a matrix H, use lambda x: x @ H.T."
            )
        self.operator = operator

    def operator_at(self, time: float | None, inputs: Tensor | None) -> Any:
        """h for one row, as a function of the particles alone; None for the identity.

        It predicts NaN for a sensor that depends on a NaN among the inputs.
        """
        if self.operator is None:
            return None
        operator, padding = with_row(self.operator, time, inputs), Padding.of(self.operator, inputs)
        return operator if padding is None else PaddedOperator(operator, padding)
