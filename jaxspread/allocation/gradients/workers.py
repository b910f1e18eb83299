"""Processes that take a share of a batch. Threads would wait for each other in the interpreter."""

import os
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from importlib import import_module
from multiprocessing import current_process
from multiprocessing.util import Finalize
from typing import TypeVar

from jaxspread.dynamics.progress import cores

Result = TypeVar("Result")

# A worker ends after this many idle seconds.
_IDLE = 120
_BEFORE_QUEUES = 100  # Those of multiprocessing are closed at a priority of 10.
# A worker must not take a GPU's memory, nor start workers of its own.
_ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "JAXSPREAD_PROCESSES": "1"}


def processes() -> int:
    """How many processes may share a batch, with this one."""
    given = os.environ.get("JAXSPREAD_PROCESSES", "").strip()
    if given and not (given.isdecimal() and int(given) > 0):
        raise ValueError(f"JAXSPREAD_PROCESSES must be a whole number from 1 up, not {given!r}.")
    return int(given) if given else cores()


# The same share of each batch goes to the same process, so that it can keep its solves.
_workers: dict[tuple[int, int], Executor] = {}
_lock = threading.Lock()


def shared(tasks: Sequence[Callable[[], Result]], here: Sequence[bool]) -> list[Result]:
    """The results of `tasks`. The first is done here, and so is any that `here` marks.

    Nothing waits for a worker to start. A task whose worker is not ready in time, or fails in any
    way, is done here too, where it raises any error of its own.
    """
    if len(tasks) == 1:
        return [tasks[0]()]
    waiting = {k for k in range(1, len(tasks)) if not here[k]}
    sent: dict[int, Future] = {}
    claims = threading.Lock()

    def send(k: int, worker: Executor, ready: Future) -> None:
        with claims, suppress(RuntimeError):
            if k in waiting and ready.exception() is None:
                sent[k] = worker.submit(_with_warnings, tasks[k])

    for k in sorted(waiting):
        if (woken := _woken(k)) is not None:
            woken[1].add_done_callback(partial(send, k, woken[0]))
    results = {}
    try:
        for k, task in enumerate(tasks):
            with claims:
                waiting.discard(k)
            if k not in sent:
                results[k] = task()
        for k, future in sent.items():
            if future.exception() is not None:
                results[k] = tasks[k]()
                continue
            results[k], raised = future.result()
            for warning in raised:
                warnings.warn(warning, stacklevel=2)
    finally:
        waiting.clear()
    return [results[k] for k in range(len(tasks))]


def _woken(number: int) -> tuple[Executor, Future] | None:
    """A worker and when it is ready; or None if it has broken, or no process can be started."""
    if current_process().daemon:  # As in a pool of multiprocessing, which may have no children.
        return None
    from loky import ProcessPoolExecutor

    key = os.getpid(), number  # A forked copy of this process has no use of its parent's.
    with _lock:
        try:
            if key not in _workers:
                _workers[key] = ProcessPoolExecutor(1, timeout=_IDLE, env=_ENVIRONMENT)
                # A child of multiprocessing would wait at its end until its workers fell idle.
                Finalize(None, _workers[key].shutdown, exitpriority=_BEFORE_QUEUES)
            return _workers[key], _workers[key].submit(_load)
        except (OSError, RuntimeError):
            _workers.pop(key, None)
            return None


def _load() -> None:
    import_module("jaxspread.allocation.gradients.batch")


def _with_warnings(task: Callable[[], Result]) -> tuple[Result, list]:
    with warnings.catch_warnings(record=True) as raised:
        return task(), [each.message for each in raised]
