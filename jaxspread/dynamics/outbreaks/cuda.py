"""The kernels compiled for CUDA, from the very functions that the CPU runs."""

import importlib
import types
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from jaxspread.dynamics.outbreaks import compiled
from jaxspread.dynamics.outbreaks.records import Batch, Setting, Share, Work

# numba-cuda puts its own module in this place. Neither describes its intrinsics to a type checker.
cuda: Any = importlib.import_module("numba.cuda")

_BLOCK = 64  # threads. Runs part ways at once, so small blocks spread a batch over the most cores.
_MOST_BLOCKS = 4096


def usable() -> bool:
    return bool(cuda.is_available())


def _add(sums: np.ndarray, lane: int, row: int, item: int, value: float) -> None:
    cuda.atomic.add(sums, (np.int64(lane), np.int64(row), np.int64(item)), value)


@cache
def _on_device(function: Callable[..., object]) -> Callable[..., object]:
    """A CPU kernel's function as a device function, which calls those of its callees."""
    if function is compiled.add:
        return cuda.jit(_add, device=True)
    source = function.py_func  # type: ignore[attr-defined]
    names = dict(source.__globals__)
    for name in source.__code__.co_names:
        if hasattr(names.get(name), "py_func"):
            names[name] = _on_device(names[name])
    return cuda.jit(types.FunctionType(source.__code__, names, source.__name__), device=True)


def entry(kernel: types.ModuleType) -> Callable[[Setting, Work, Batch, Share], None]:
    """What each thread of a GPU runs, not yet compiled."""
    body = _on_device(kernel.run)

    def thread(setting: Setting, work: Work, batch: Batch, share: Share) -> None:
        worker = cuda.grid(1)
        if worker < share.workers:
            body(setting, work, batch, share, worker)

    return thread


@cache
def _launchable(kernel: types.ModuleType) -> Any:
    return cuda.jit(entry(kernel))


def clear(words: np.ndarray) -> None:
    """Set a flat array to zero."""
    for k in range(cuda.grid(1), len(words), cuda.gridsize(1)):
        words[k] = 0


_clear = cuda.jit(clear)


class CudaDriver:
    """One GPU, by CUDA's number for it. All work goes to its default stream, and so is in order."""

    def __init__(self, number: int) -> None:
        self.number = number

    def free_memory(self) -> int:
        with cuda.gpus[self.number]:
            context = cuda.current_context()
            context.deallocations.clear()  # Numba holds on to the arrays of earlier batches.
            return int(min(context.get_memory_info().free, 2**62))

    def upload(self, array: np.ndarray) -> object:
        with cuda.gpus[self.number]:
            return cuda.to_device(array)

    def zeros(self, shape: tuple[int, ...], kind: np.dtype) -> object:
        with cuda.gpus[self.number]:
            array = cuda.device_array(shape, kind)
            if array.size:
                words = array.reshape(array.size).view(np.uint32)
                _clear[min(-(-words.size // _BLOCK), _MOST_BLOCKS), _BLOCK](words)
            return array

    def download(self, array: object, into: np.ndarray) -> None:
        with cuda.gpus[self.number]:
            array.copy_to_host(into)  # type: ignore[attr-defined]

    def launch(
        self, kernel: types.ModuleType, setting: Setting, work: Work, batch: Batch, share: Share
    ) -> None:
        with cuda.gpus[self.number]:
            _launchable(kernel)[-(-share.workers // _BLOCK), _BLOCK](setting, work, batch, share)
