"""A binary heap of times, each with an item. The caller keeps its size."""

import numpy as np

from jaxspread.dynamics.outbreaks.compiled import inline, signed
from jaxspread.dynamics.outbreaks.records import record

ENTRY = record(time="f8", item="i8")
_ONE = np.uint64(1)  # Unsigned indices spare Numba's check for negative ones.


@inline
def push(heap: np.ndarray, size: int, time: float, item: int) -> int:
    """Add an entry, and return the new size."""
    hole = np.uint64(size)
    while hole > 0:
        parent = (hole - _ONE) >> _ONE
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
    while child + _ONE < np.uint64(size):
        child += np.uint64(heap[child + _ONE]["time"] < heap[child]["time"])
        heap[hole]["time"], heap[hole]["item"] = heap[child]["time"], heap[child]["item"]
        hole, child = child, child + child + _ONE
    if child < np.uint64(size):
        heap[hole]["time"], heap[hole]["item"] = heap[child]["time"], heap[child]["item"]
        hole = child
    push(heap, signed(hole), time, item)


@inline
def pop(heap: np.ndarray, size: int) -> int:
    """Remove the earliest entry, and return the new size."""
    size -= 1
    replace(heap, size, heap[size]["time"], heap[size]["item"])
    return size
