"""What every benchmark shares: timing, tables, real data and peak memory."""

import importlib.util
import multiprocessing
import os
import platform
import re
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple


class MissingInput(Exception):
    """A benchmark cannot run here; the message says what it needs."""


@dataclass
class Table:
    """One table of the performance page. `method` says what was run and how."""

    title: str
    method: str
    columns: list[str]
    rows: list[list[Any]] = field(default_factory=list)

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        body = "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
        return f"## {self.title}\n\n{self.method}\n\n{body}\n"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else "n/a" if value is None else str(value)


class Timing(NamedTuple):
    seconds: float
    first: float
    result: Any

    @property
    def compile(self) -> float:
        """What the first call took beyond a later one."""
        return max(self.first - self.seconds, 0.0)


def timed(call: Callable[[], Any], repeats: int = 3) -> Timing:
    """Time a first call, then the best of `repeats` more. With none, the first is the time."""
    import jax

    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return Timing(min(times[1:] or times), times[0], result)


def data(name: str) -> Path:
    """The folder of one real data set."""
    if not os.environ.get("JAXSPREAD_DATA"):
        raise MissingInput(f"set JAXSPREAD_DATA to the folder that holds {name}")
    return Path(os.environ["JAXSPREAD_DATA"]) / name


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def peak_megabytes() -> float:
    """The most host memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # Unlike ru_maxrss, this does not inherit the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 1024)


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    return function(*arguments), peak_megabytes()


def isolated(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a module-level function in a new process; return its result and peak megabytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def hardware() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    device = jax.devices()[0]
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{'no GPU' if device.platform == 'cpu' else device.device_kind}; "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def measure(topic: str) -> tuple[str, str]:
    tables = importlib.import_module(f"bench.{topic}").run()
    return "\n".join(table.markdown() for table in tables), hardware()
