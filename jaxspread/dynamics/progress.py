"""Long jobs: how many cores they have, and a progress bar that appears once they prove long."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

Report = Callable[[int, int], object]  # hears how much is done, and how much there is
_PATIENCE = 2.0  # seconds


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def reporter(progress: Any, label: str = "Simulating {total:,} runs") -> Iterator[Report]:
    """A function of (done, total) that reports as a user's argument `progress` asks."""
    if callable(progress):
        yield progress
        return
    if progress is not None and not isinstance(progress, bool):
        raise ValueError(f"progress must be True, False or a function, not {progress!r}.")
    wanted = progress or (progress is None and sys.stderr is not None and sys.stderr.isatty())
    due = time.monotonic() + (0 if progress else _PATIENCE)
    bar = None

    def report(done: int, total: int) -> None:
        nonlocal bar
        if bar is None and wanted and time.monotonic() >= due and (progress or done < total):
            from rich.console import Console
            from rich.progress import Progress

            display = Progress(
                console=Console(stderr=True), transient=not progress, redirect_stdout=False
            )
            bar = stack.enter_context(display)
            bar.add_task(label.format(total=total), total=total)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    with ExitStack() as stack:
        yield report
