"""What the likelihood modules share."""

import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torch_etpf.core.callables import declared_keywords, with_row
from torch_etpf.core.checks import all_finite
from torch_etpf.likelihood.absent import padded_predictions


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

        It predicts NaN for a sensor whose inputs hold a NaN.
        """
        if self.operator is None:
            return None
        if (
            isinstance(inputs, Tensor)
            and not all_finite(inputs)
            and declared_keywords(self.operator, "inputs", after=1)
        ):
            return functools.partial(padded_predictions, self.operator, time, inputs)
        return with_row(self.operator, time, inputs)
