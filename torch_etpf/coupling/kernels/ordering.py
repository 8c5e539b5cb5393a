"""Sorting, and the k-d order in which every aligned run of 2^level members is a compact cell."""

import numpy as np
from numpy import ndarray

from torch_etpf.core.jit import inner, kernel, unsigned

_SAMPLE = 32  # Members that are enough to tell a cell's widest axis.


@inner
def sort_by_key(keys: ndarray, items: ndarray, count: int) -> None:
    """Shell-sort the first `count` keys with their items. Short lists get an insertion sort."""
    gap = 1
    while 9 * gap < count:
        gap = 3 * gap + 1
    while gap:
        for start in range(gap, count):
            key, item, place = keys[start], items[start], start
            while place >= gap and keys[place - gap] > key:
                keys[place], items[place] = keys[place - gap], items[place - gap]
                place -= gap
            keys[place], items[place] = key, item
        gap //= 3


@inner
def _select(keys: ndarray, items: ndarray, low: int, high: int, cut: int) -> None:
    """Rearrange `low:high` so that no key before `cut` exceeds one after it."""
    ties = False
    while low < cut < high:
        a, b, c = keys[low], keys[(low + high) // 2], keys[high - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        front = low
        for place in range(low, high):  # Swapping every time is faster than a branch.
            here, there = unsigned(place), unsigned(front)
            key, item = keys[here], items[here]
            keys[here], items[here] = keys[there], items[there]
            keys[there], items[there] = key, item
            front += (key < pivot) | (ties & (key == pivot))
        if ties and front >= cut:
            return
        ties = front == low  # The pivot is the least key: next, take all its copies.
        low, high = (front, high) if front <= cut else (low, front)


@inner
def _widest_axis(points: ndarray, order: ndarray, low: int, high: int) -> int:
    stride = 1 + (high - low - 1) // _SAMPLE
    widest, most = 0, 0.0
    for axis in range(points.shape[1]):
        origin, count, total, squares = points[order[low], axis], 1, 0.0, 0.0
        for place in range(low + stride, high, stride):
            offset = points[order[unsigned(place)], axis] - origin
            count, total, squares = count + 1, total + offset, squares + offset * offset
        spread = count * squares - total * total
        if spread > most:
            widest, most = axis, spread
    return widest


@kernel
def order_members(points: ndarray, order: ndarray) -> None:
    """Put finite `points` `(M, N)` in k-d order, by halving cells along their widest axes."""
    size, half = len(points), 1
    keys = np.zeros((1, size))[0]
    for member in range(size):
        order[member] = member
    while 2 * half < size:
        half *= 2
    while half > 1:
        for low in range(0, size - half, 2 * half):
            high = min(low + 2 * half, size)
            axis = _widest_axis(points, order, low, high)
            for place in range(low, high):
                keys[place] = points[order[place], axis]
            _select(keys, order, low, high, low + half)
        half //= 2
