"""What the likelihood modules share."""

import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torch_etpf.core.callables import declared_keywords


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
        """h for one row, as a function of the particles alone; None for the identity."""
        return None if self.operator is None else with_row(self.operator, time, inputs)


def with_row(
    function: Callable[..., Any], time: float | None, inputs: Tensor | None, after: int = 1
) -> Callable[..., Any]:
    """`function` with the row's `time` and `inputs` filled in, where it declares them."""
    row = {"time": time, "inputs": inputs}
    wanted = declared_keywords(function, *row, after=after)
    given = {name: row[name] for name in wanted if row[name] is not None}
    if len(given) < len(wanted):
        return functools.partial(_call_without, set(wanted) - set(given), function, **given)
    return functools.partial(function, **given) if given else function


def _call_without(absent: set[str], function: Callable[..., Any], *args: Any, **given: Any) -> Any:
    try:
        return function(*args, **given)
    except TypeError as error:
        raise ValueError(
            f"The likelihood asks for {' and '.join(sorted(absent))}, which the observation does "
            f"not carry: {error}"
        ) from error
