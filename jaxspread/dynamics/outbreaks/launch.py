"""Running a kernel over a batch of runs, on all the cores of the host."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from types import ModuleType
from typing import NoReturn, Protocol

import numpy as np

from jaxspread.dynamics.outbreaks.records import (
    ENDLESS,
    LOG,
    Batch,
    History,
    Setting,
    Share,
    Size,
    Sums,
    Work,
)
from jaxspread.dynamics.progress import Report, cores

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
        self, kernel: ModuleType, setting: Setting, batch: Batch, report: Report | None = None
    ) -> Batch:
        """Fill in `batch`, whose sums and tally have one lane, and return it."""


def size_of(setting: Setting, batch: Batch, room: int) -> Size:
    n, people, cuts = len(setting.edges.first) - 1, setting.start.people, setting.cuts
    pairs = len(cuts.site) + len(cuts.home)
    gains = batch.sums.beta, batch.sums.nodes, batch.sums.edges, batch.sums.sites
    lines = room if any(part.size for part in gains) else 0
    everyone = int(people[-1]) if len(people) else n
    return Size(n, len(setting.edges.target), everyone, pairs, room, lines)


def bytes_of(kernel: ModuleType, size: Size) -> int:
    """The scratch space of one worker."""
    return sum(kind.itemsize * length for kind, length in kernel.scratch(size))


def refuse_memory(need: int, memory: int) -> NoReturn:
    raise ValueError(
        f"One run needs {need:,} bytes, but memory is {memory:,}. Raise memory; or, for large "
        "populations, give a step."
    )


def shard(setting: Setting, batch: Batch, first: int, stop: int) -> tuple[Setting, Batch]:
    """Some of a batch's runs. Their results are views of the batch's, but their sums are new."""
    history, given = batch.history, setting.start.given
    low, high = history.log_start[[first, stop]] if len(history.log_start) else (0, 0)
    history = history._replace(
        counts=history.counts[first:stop],
        tally=np.zeros_like(history.tally),
        state=history.state[first:stop],
        log=history.log[low:high],
        log_start=history.log_start[first : stop + 1] - low,
    )
    rows = {name: getattr(batch, name)[first:stop] for name in ("weight", "score", "cost", "cases")}
    part = batch._replace(
        number=batch.number + first,
        status=np.zeros_like(batch.status),
        sums=Sums(*map(np.zeros_like, batch.sums)),
        history=history,
        **rows,
    )
    start = setting.start._replace(given=given[first:stop] if len(given) > 1 else given)
    return setting._replace(start=start), part


def summed(batch: Batch) -> tuple[np.ndarray, ...]:
    """The parts of a batch that are sums over its runs."""
    return *batch.sums, batch.history.tally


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
        memory: the most bytes of scratch space, if that is limited.
    """

    def __init__(self, threads: int | None = None, memory: int | None = None) -> None:
        self.threads, self.memory = threads or cores(), memory
        self._room = _FIRST_ROOM
        self._work: dict[str, tuple[Size, Work]] = {}
        self._pace: dict[tuple, float] = {}
        self._lock = threading.Lock()

    def run(
        self, kernel: ModuleType, setting: Setting, batch: Batch, report: Report | None = None
    ) -> Batch:
        """Fill in `batch`, whose sums and tally have one lane, and return it."""
        runs, entries = len(batch.cost), sum(part.size for part in batch.sums)
        # The order of a sum of floats shows in its last digits, so it must not follow the threads.
        lanes = min(runs // _RUNS_A_LANE, _MOST_SUMMED // max(entries, 1), _MOST_LANES)
        lanes = 1 << (max(lanes, 2).bit_length() - 1) if entries else min(self.threads, runs)
        sums = Sums(*(np.zeros((lanes, *part.shape[1:])) for part in batch.sums))
        tally = np.zeros((lanes, *batch.history.tally.shape[1:]), np.int64)
        wide = batch._replace(sums=sums, history=batch.history._replace(tally=tally))
        with self._lock:
            self._rounds(kernel, setting, wide, lanes, report)
            while not check_status(wide):
                self._room *= 4
                self._rounds(kernel, setting, wide, lanes, report)
        for whole, parts in zip(summed(batch), summed(wide), strict=True):
            if whole.size:
                parts.sum(0, out=whole[0])
        return batch

    def _scratch(self, kernel: ModuleType, size: Size) -> Work:
        kept = self._work.get(kernel.__name__)
        if kept is None or any(have < need for have, need in zip(kept[0], size, strict=True)):
            need = bytes_of(kernel, size)
            workers = min(self.threads, self.memory // need) if self.memory else self.threads
            if self.memory and not workers:
                refuse_memory(need, self.memory)
            # A spare cache line between the rows keeps the threads out of each other's way.
            rows = (np.zeros((workers, n + 16), kind) for kind, n in kernel.scratch(size))
            kept = self._work[kernel.__name__] = size, Work(*rows)
        return kept[1]

    def _rounds(
        self, kernel: ModuleType, setting: Setting, batch: Batch, lanes: int, report: Report | None
    ) -> None:
        work = self._scratch(kernel, size_of(setting, batch, self._room))
        runs, done, threads = len(batch.cost), 0, min(len(work.marks), lanes)
        task = kernel.__name__, *(part.size > 0 for part in batch.sums)
        count = 8 * lanes if task not in self._pace else runs
        while done < runs and not batch.status[0]:
            pace = self._pace.get(task, 0.0)  # seconds for one run on one thread
            if pace:
                count = min(count, int(_SECONDS_A_ROUND * threads / pace))
            stop = min(done + max(count // lanes, 1) * lanes if count < runs else runs, runs)
            small = 0 < pace * (stop - done) < _WORTH_A_THREAD
            share = Share(1 if small else threads, lanes, done, stop)
            others = [
                _pool(self.threads).submit(kernel.run, setting, work, batch, share, worker)
                for worker in range(1, share.workers)
            ]
            began = time.thread_time()
            try:
                kernel.run(setting, work, batch, share, 0)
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
