"""Running a kernel on GPUs: a thread for each run under way, and a few launches for each batch."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Protocol

import jax
import numpy as np

from jaxspread.dynamics.outbreaks.launch import (
    bytes_of,
    check_status,
    refuse_memory,
    shard,
    size_of,
    summed,
)
from jaxspread.dynamics.outbreaks.records import Batch, Setting, Share, Work
from jaxspread.dynamics.progress import Report

_FIRST_ROOM = 2**14  # Unlike the host's, a GPU's memory is taken whether or not it is touched.
_FREE_SHARE = 0.8  # of the memory that JAX has left, if the caller sets no limit
_MOST_WORKERS = 2**18  # more than any GPU runs at once
_MOST_LAUNCHES = 8  # enough to show progress
_RUNS_A_WORKER = 4  # in a launch, to even out the lengths of runs


class Driver(Protocol):
    """All that is asked of one GPU. `upload` and `download` wait for it; the others do not."""

    def free_memory(self) -> int: ...

    def upload(self, array: np.ndarray) -> object: ...

    def zeros(self, shape: tuple[int, ...], kind: np.dtype) -> object: ...

    def download(self, array: object, into: np.ndarray) -> None: ...

    def launch(
        self, kernel: ModuleType, setting: Setting, work: Work, batch: Batch, share: Share
    ) -> None: ...


def drivers_for(devices: Sequence[jax.Device]) -> list[Driver]:
    """A driver for each of JAX's GPUs; none if they are not NVIDIA's or numba-cuda is missing."""
    try:
        from jaxspread.dynamics.outbreaks.cuda import CudaDriver, usable
    except ImportError:
        return []
    if not (
        usable() and all("cuda" in device.client.platform_version.lower() for device in devices)
    ):
        return []
    return [CudaDriver(device.local_hardware_id or 0) for device in devices]


class Gpus:
    """Shares the runs of a batch evenly over GPUs.

    Counts and costs do not depend on how. Gradients are added up atomically, in no fixed order,
    so their last digits can.

    Args:
        drivers: one for each GPU.
        memory: the most bytes of scratch space on each; by default most of what is free.
    """

    def __init__(self, drivers: Sequence[Driver], memory: int | None = None) -> None:
        self.drivers, self.memory = drivers, memory
        self._room = _FIRST_ROOM

    def run(
        self, kernel: ModuleType, setting: Setting, batch: Batch, report: Report | None = None
    ) -> Batch:
        """Fill in `batch`, whose sums and tally have one lane, and return it."""
        runs = len(batch.cost)
        bounds = np.unique(np.linspace(0, runs, len(self.drivers) + 1).astype(int))
        parts = [shard(setting, batch, *ends) for ends in zip(bounds, bounds[1:], strict=False)]

        def work(k: int) -> None:
            # The first GPU's progress stands for all, since they have equal shares.
            def tell(done: int, total: int) -> None:
                if report is not None and k == 0:
                    report(runs * done // total, runs)

            self._on_one(self.drivers[k], kernel, *parts[k], tell)

        with ThreadPoolExecutor(len(parts)) as pool:
            others = [pool.submit(work, k) for k in range(1, len(parts))]
            work(0)
            for other in others:
                other.result()
        for _, part in parts:
            for whole, piece in zip(summed(batch), summed(part), strict=True):
                whole += piece
        return batch

    def _on_one(
        self, driver: Driver, kernel: ModuleType, setting: Setting, batch: Batch, report: Report
    ) -> None:
        def place(leaf: object) -> object:
            if not isinstance(leaf, np.ndarray):
                return leaf
            return driver.upload(leaf) if leaf.size else driver.zeros(leaf.shape, leaf.dtype)

        def blank(leaf: object) -> object:
            if isinstance(leaf, np.ndarray) and id(leaf) in outputs:
                return driver.zeros(leaf.shape, leaf.dtype)
            return placed(leaf)

        def placed(leaf: object) -> object:
            if id(leaf) not in copies:  # The edges appear twice, and a batch may start again.
                copies[id(leaf)] = place(leaf)
            return copies[id(leaf)]

        copies: dict[int, object] = {}
        results = batch.cost, batch.cases, batch.status, *batch.sums, *batch.history[1:5]
        outputs, tables = set(map(id, results)), jax.tree.map(placed, setting)
        while True:
            room, there = self._room, jax.tree.map(blank, batch)
            self._launches(driver, kernel, (setting, tables), (batch, there), room, report)
            if check_status(batch):
                break
            self._room = max(self._room, 4 * room)
        for here, far in zip(jax.tree.leaves(batch), jax.tree.leaves(there), strict=True):
            if id(here) in outputs and here.size:
                driver.download(far, here)

    def _launches(
        self,
        driver: Driver,
        kernel: ModuleType,
        settings: tuple[Setting, Setting],
        batches: tuple[Batch, Batch],
        room: int,
        report: Report,
    ) -> None:
        """Do all runs, or stop at a bad status. Each pair is the host's copy and the GPU's."""
        (setting, tables), (batch, there) = settings, batches
        size, runs = size_of(setting, batch, room), len(batch.cost)
        memory = self.memory or int(_FREE_SHARE * driver.free_memory())
        workers = min(memory // bytes_of(kernel, size), runs, _MOST_WORKERS)
        if not workers:
            refuse_memory(bytes_of(kernel, size), memory)
        work = Work(*(driver.zeros((workers, n), kind) for kind, n in kernel.scratch(size)))  # type: ignore[arg-type]
        count = workers * max(_RUNS_A_WORKER, -(-runs // (workers * _MOST_LAUNCHES)))
        for first in range(0, runs, count):
            share = Share(workers, workers, first, min(first + count, runs))
            driver.launch(kernel, tables, work, there, share)
            driver.download(there.status, batch.status)
            if batch.status[0]:
                return
            report(share.stop, runs)
