"""Handing tensors to compiled code."""

import numpy as np
from torch import Tensor


def host_array(tensor: Tensor, dimensions: int) -> np.ndarray:
    """A contiguous float64 array, with one dimension for all before the last `dimensions`."""
    array = np.ascontiguousarray(tensor.numpy(force=True), dtype=np.float64)
    return array.reshape(-1, *tensor.shape[tensor.ndim - dimensions :])
