"""Ending with a message when memory runs out.

Compiled libraries do not always raise an error when they are refused memory: they may abort, wait
for ever or try again for ever. So under a cap on Linux, a command runs in a child process, and the
parent speaks for a child that dies or is stuck.
"""

import ctypes
import errno
import mmap
import os
import re
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

MIB = 2**20
# With less room than this, a thread's stack or a BLAS buffer may have been refused.
_MARGIN = 64 * MIB
_POLL_SECONDS = 0.25
# A process that waits for one of its own threads, and uses no CPU, for this long is deadlocked.
_IDLE_SECONDS = 10
_IDLE_TICKS = 2  # hundredths of a second of CPU in one poll
# One that is at the cap, and neither takes nor frees a page for this long, is retrying in vain.
_SPIN_SECONDS = 20
_REFUSALS = re.compile(
    r"RESOURCE_EXHAUSTED|bad_alloc|out of memory|cannot allocate|failed to allocate"
    r"|failed to map segment|can't start new thread|thread creation",
    re.IGNORECASE,
)
_M_ARENA_MAX, _PR_SET_PDEATHSIG = -8, 1  # from malloc.h and prctl.h


def address_cap() -> int | None:
    """The bytes that ``ulimit -v`` or ``ulimit -d`` allows, if either is set."""
    if sys.platform != "linux":
        return None
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=None)


def group_cap() -> int | None:
    """The bytes that a container or a batch job allows, if it sets a limit."""
    limits = []
    for kind, group in re.findall(r"(?m)^\d+:(memory|):/(.*)$", _read("/proc/self/cgroup")):
        name = "memory.limit_in_bytes" if kind else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            limits += re.findall(r"\d+", _read(Path("/sys/fs/cgroup", kind, folder, name)))
    # Where there is no limit, the file holds "max" or nearly 2**63.
    return min((int(limit) for limit in limits if int(limit) < 2**62), default=None)


def advice() -> str:
    cap = address_cap() or group_cap()
    limit = f" under the cap of {cap / MIB:,.0f} MiB" if cap else ""
    return (
        f"Out of memory: the command stopped when memory ran out{limit}. Allow it more, or use a "
        "smaller network, a shorter record, or fewer stages or runs."
    )


def ran_out(error: BaseException | None) -> bool:
    """Whether an error, or one that led to it, comes from a lack of memory."""
    while error is not None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return True
        if isinstance(error, ValueError):  # Its text may quote a user's file.
            if str(error).startswith("RESOURCE_EXHAUSTED"):
                return True
        elif _REFUSALS.search(str(error)) or (
            _at_cap("self", "VmPeak") and not _about_files(error)
        ):
            return True
        error = error.__cause__ or error.__context__
    return False


def watched(work: Callable[[], int], report: Callable[[str], int]) -> int:
    """Return ``work()``, or ``report(message)`` if it ends for lack of memory without a word.

    Call it once, before JAX is imported: under a cap it returns in two processes.
    """
    if sys.platform != "linux" or "jax" in sys.modules or not (address_cap() or group_cap()):
        return work()
    libc = ctypes.CDLL(None)
    if address_cap():
        # XLA's own queue never wakes its caller after a refusal; a direct call raises an error.
        os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "0")
        with suppress(AttributeError):  # glibc would set 64 MiB aside for each thread.
            libc.mallopt(_M_ARENA_MAX, 1)
    passed_on = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    before = signal.pthread_sigmask(signal.SIG_BLOCK, passed_on | {signal.SIGCHLD})
    said = mmap.mmap(-1, 1)  # shared by both: 1 + the exit code, once the child has had its say
    sys.stdout.flush()
    if child := os.fork():
        code = _wait(child, passed_on)
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        if said[0]:
            return said[0] - 1
        if code is not None and -code in (*passed_on, signal.SIGPIPE):
            return 128 - code
        if code is None or code == -signal.SIGKILL or address_cap():
            return report(advice())
        return 128 - code if code < 0 else code
    libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    signal.pthread_sigmask(signal.SIG_SETMASK, before)
    try:
        code = work()
    except Exception:
        said[0] = 2  # A fault of the program keeps its traceback, and Python's exit code.
        raise
    with suppress(OSError):
        sys.stdout.flush()
    said[0] = 1 + code
    return code


def _wait(child: int, passed_on: set[signal.Signals]) -> int | None:
    """The exit code of the child, or None if it was stuck and has been killed."""
    assert sys.platform == "linux"
    idle = spinning = 0.0
    last: list[str] = []
    while not (ended := os.waitpid(child, os.WNOHANG))[0]:
        if received := signal.sigtimedwait(passed_on | {signal.SIGCHLD}, _POLL_SECONDS):
            # Ctrl-C has no sender, and reaches both processes by itself.
            own = received.si_signo == signal.SIGINT and not received.si_pid
            if received.si_signo in passed_on and not own:
                os.kill(child, received.si_signo)
            continue
        now = _read(f"/proc/{child}/stat").rpartition(")")[2].split()
        if address_cap() and now and last:
            # Fields 7, 11 and 12 count page faults and CPU time, and 20 and 21 its size.
            ticks = sum(map(int, now[11:13])) - sum(map(int, last[11:13]))
            frozen = now[0] == "R" and (now[7], now[20:22]) == (last[7], last[20:22])
            # A progress bar wakes now and then, so one busy moment does not start the count anew.
            waiting = ticks <= _IDLE_TICKS and _waits_for_itself(child)
            idle = max(idle + _POLL_SECONDS * (1 if waiting else -4), 0)
            spinning = (spinning + _POLL_SECONDS) * (frozen and _at_cap(child, "VmSize"))
            if idle > _IDLE_SECONDS or spinning > _SPIN_SECONDS:
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
                return None
        last = now
    return os.waitstatus_to_exitcode(ended[1])


def _waits_for_itself(process: int) -> bool:
    """Whether every thread sleeps, the main one on a lock and not on a pipe or a file."""
    try:
        threads = os.listdir(f"/proc/{process}/task")
    except OSError:
        return False
    states = (_read(f"/proc/{process}/task/{k}/stat").rpartition(") ")[2][:1] for k in threads)
    return "futex" in _read(f"/proc/{process}/wchan") and set(states) == {"S"}


def _about_files(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno is not None


def _at_cap(process: int | str, field: str) -> bool:
    cap = address_cap()
    if cap is None or sys.platform != "linux":
        return False
    import resource

    field = field if resource.getrlimit(resource.RLIMIT_AS)[0] == cap else "VmData"
    size = re.search(rf"{field}:\s*(\d+) kB", _read(f"/proc/{process}/status"))
    return size is not None and 1024 * int(size[1]) > cap - _MARGIN


def _read(path: str | Path) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""
