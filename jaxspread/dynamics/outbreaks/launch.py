"""Running a kernel over a batch of runs, on all the cores of the host."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from types import ModuleType
from typing import Protocol

import numpy as np

from jaxspread.dynamics.outbreaks.records import (
    ENDLESS,
    LOG,
    Batch,
    History,
    Problem,
    Share,
    Size,
    Sums,
    Work,
)
from jaxspread.dynamics.progress import cores

Report = Callable[[int, int], object]

NO_SUMS = Sums(*[np.zeros((1, 1, 0))] * len(Sums._fields))
NO_HISTORY = History(
    np.zeros(0),
    np.zeros((0, 3, 0), np.int32),
    np.zeros((1, 0, 0), np.int64),
    np.zeros((0, 3, 0), np.int32),
    np.zeros(0, LOG),
    np.zeros(0, np.int64),
)
_SECONDS_A_ROUND = 0.25  # short enough for progress and Ctrl-C, long enough to even out the threads
_WORTH_A_THREAD = 3e-4  # seconds; waking a thread costs about a third of this
_FIRST_ROOM = 2**18  # Untouched pages cost nothing, so this can be generous.
_MOST_LANES, _RUNS_A_LANE, _MOST_SUMMED = 64, 32, 2**22


class Launcher(Protocol):
    """Something that runs kernels: the host's threads, or GPUs."""

    def run(
        self, kernel: ModuleType, problem: Problem, batch: Batch, report: Report | None = None
    ) -> Batch:
        """Fill in `batch`, whose sums and tally have one lane, and return it."""


def size_of(problem: Problem, room: int) -> Size:
    n, people, cuts = len(problem.edges.first) - 1, problem.start.people, problem.cuts
    pairs = len(cuts.site) + len(cuts.home)
    return Size(n, len(problem.edges.target), int(people[-1]) if len(people) else n, pairs, room)


def check_status(batch: Batch) -> bool:
    """Whether the batch was done. If not, it needs more room, and has been wiped to start again."""
    status, batch.status[0] = batch.status[0], 0
    if status == ENDLESS:
        raise ValueError(
            "An outbreak was still spreading after tens of millions of contacts, so it may never "
            "end. Give a time limit as until, or a discount_rate."
        )
    if status:
        for part in (*batch.sums, *batch.history[1:4]):
            part[...] = 0
    return not status


class Threads:
    """Runs kernels on the host, and keeps their scratch space from one batch to the next.

    Args:
        threads: the most threads to use; by default one for each core.
    """

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or cores()
        self._room = _FIRST_ROOM
        self._work: dict[str, tuple[Size, Work]] = {}
        self._pace: dict[tuple, float] = {}
        self._lock = threading.Lock()

    def run(
        self, kernel: ModuleType, problem: Problem, batch: Batch, report: Report | None = None
    ) -> Batch:
        """Fill in `batch`, whose sums and tally have one lane, and return it."""
        runs, summed = len(batch.cost), sum(part.size for part in batch.sums)
        # The order of a sum of floats shows in its last digits, so it must not follow the threads.
        lanes = min(runs // _RUNS_A_LANE, _MOST_SUMMED // max(summed, 1), _MOST_LANES)
        lanes = 1 << (max(lanes, 2).bit_length() - 1) if summed else min(self.threads, runs)
        sums = Sums(*(np.zeros((lanes, *part.shape[1:])) for part in batch.sums))
        tally = np.zeros((lanes, *batch.history.tally.shape[1:]), np.int64)
        wide = batch._replace(sums=sums, history=batch.history._replace(tally=tally))
        with self._lock:
            self._rounds(kernel, problem, wide, lanes, report)
            while not check_status(wide):
                self._room *= 4
                self._rounds(kernel, problem, wide, lanes, report)
        for whole, parts in zip((*batch.sums, batch.history.tally), (*sums, tally), strict=True):
            if whole.size:
                parts.sum(0, out=whole[0])
        return batch

    def _scratch(self, kernel: ModuleType, size: Size) -> Work:
        kept = self._work.get(kernel.__name__)
        if kept is None or kept[0] != size:
            # A spare cache line between the rows keeps the threads out of each other's way.
            rows = (np.zeros((self.threads, n + 16), kind) for kind, n in kernel.scratch(size))
            kept = self._work[kernel.__name__] = size, Work(*rows)
        return kept[1]

    def _rounds(
        self, kernel: ModuleType, problem: Problem, batch: Batch, lanes: int, report: Report | None
    ) -> None:
        work, runs, done = self._scratch(kernel, size_of(problem, self._room)), len(batch.cost), 0
        task = kernel.__name__, *(part.size > 0 for part in batch.sums)
        count = 8 * lanes if task not in self._pace else runs
        while done < runs and not batch.status[0]:
            pace = self._pace.get(task, 0.0)  # seconds for one run on one thread
            if pace:
                count = min(count, int(_SECONDS_A_ROUND * self.threads / pace))
            stop = min(done + max(count // lanes, 1) * lanes if count < runs else runs, runs)
            small = 0 < pace * (stop - done) < _WORTH_A_THREAD
            share = Share(1 if small else min(self.threads, lanes), lanes, done, stop)
            others = [
                _pool(self.threads).submit(kernel.run, problem, work, batch, share, worker)
                for worker in range(1, share.workers)
            ]
            began = time.thread_time()
            try:
                kernel.run(problem, work, batch, share, 0)
            finally:
                wait(others)
            self._pace[task] = (time.thread_time() - began) * share.workers / (stop - done)
            for other in others:
                other.result()
            done, count = stop, 16 * (stop - done)
            if report is not None and not batch.status[0]:
                report(done, runs)


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads - 1, "jaxspread")


if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)
