"""Which devices a filter can run on."""

from __future__ import annotations

import torch


def check_supported(device: torch.device | str) -> None:
    """Refuse a device that cannot run a filter."""
    if torch.device(device).type == "mps":
        raise ValueError(
            "A filter cannot run on Apple's MPS device: it has no float64, which the weights, the "
            "times and the transport solver need whatever the members' dtype. Use the device 'cpu'."
        )
