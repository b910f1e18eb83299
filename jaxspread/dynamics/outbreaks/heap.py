"""A heap of times, each with an item and four children. The caller keeps its size."""

import numpy as np

from jaxspread.dynamics.outbreaks.compiled import inline, signed
from jaxspread.dynamics.outbreaks.records import record

ENTRY = record(time="f8", item="i8")
_ONE, _TWO, _THREE = map(np.uint64, (1, 2, 3))  # Unsigned indices need no check of their sign.


@inline
def push(heap: np.ndarray, size: int, time: float, item: int) -> int:
    """Add an entry, and return the new size."""
    hole = np.uint64(size)
    while hole > 0:
        parent = (hole - _ONE) >> _TWO
        if heap[parent]["time"] <= time:
            break
        heap[hole]["time"], heap[hole]["item"] = heap[parent]["time"], heap[parent]["item"]
        hole = parent
    heap[hole]["time"], heap[hole]["item"] = time, item
    return size + 1


@inline
def replace(heap: np.ndarray, size: int, time: float, item: int) -> None:
    """Put an entry in the place of the earliest.

    The hole sinks to the bottom and the entry rises from there, which leaves a CPU few branches
    to guess.
    """
    hole, child = np.uint64(0), _ONE
    while child + _THREE < np.uint64(size):
        a, b = heap[child]["time"], heap[child + _ONE]["time"]
        c, d = heap[child + _TWO]["time"], heap[child + _THREE]["time"]
        left, right = np.uint64(b < a), _TWO + np.uint64(d < c)
        child += left + (right - left) * np.uint64(min(c, d) < min(a, b))
        heap[hole]["time"], heap[hole]["item"] = heap[child]["time"], heap[child]["item"]
        hole, child = child, (child << _TWO) + _ONE
    if child < np.uint64(size):
        for other in range(signed(child) + 1, size):
            child = np.uint64(other) if heap[other]["time"] < heap[child]["time"] else child
        heap[hole]["time"], heap[hole]["item"] = heap[child]["time"], heap[child]["item"]
        hole = child
    push(heap, signed(hole), time, item)


@inline
def pop(heap: np.ndarray, size: int) -> int:
    """Remove the earliest entry, and return the new size."""
    size -= 1
    replace(heap, size, heap[size]["time"], heap[size]["item"])
    return size
