"""Fitting a job to the devices and to a memory limit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspread._checks import whole
from jaxspread.dynamics.execution.chunks import Layout
from jaxspread.dynamics.progress import cores

_MOST_ROWS = 1024
_SECONDS_A_CHUNK = 0.25  # short enough for progress and Ctrl-C, long enough to hide dispatch
_MOST_ENTRIES = 2**31 - 1


class Footprint(NamedTuple):
    """Bytes for a run under way, for a finished run's row, and for each worker's tally."""

    lane: int
    row: int
    tally: int


def pick_devices(devices: Any, traced: bool) -> Sequence[Any]:
    """The devices to shard over; none if the work should stay where JAX puts it."""
    if devices is None:
        pinned = isinstance(jax.default_device.value, jax.Device | str)
        return () if traced or pinned or jax.device_count() == 1 else jax.devices()
    if isinstance(devices, Sequence) and devices:
        if not all(isinstance(d, jax.Device) for d in devices) or len(set(devices)) < len(devices):
            raise ValueError("devices must be a number, or distinct entries of jax.devices().")
        return list(devices)
    if whole("devices", devices, 1) > jax.device_count():
        raise ValueError(
            f"devices is {devices}, but JAX has {jax.device_count()}. For more CPU devices, set "
            "JAX_NUM_CPU_DEVICES before Python starts."
        )
    return jax.devices()[:devices]


def default_device() -> jax.Device:
    """Where JAX puts work that names no device, which ``jax.default_device`` can set."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_host(devices: Sequence[jax.Device]) -> bool:
    """Whether work for `devices`, or by default if there are none, runs on a CPU."""
    if devices or jax.default_device.value is not None:
        return (devices[0] if devices else default_device()).platform == "cpu"
    return jax.default_backend() == "cpu"


def check_size(**entries: int) -> None:
    """Refuse arrays that 32-bit indices cannot reach, before their memory is taken."""
    for name, size in entries.items():
        if size > _MOST_ENTRIES:
            raise ValueError(
                f"{name.replace('_x_', ' x ').replace('_', ' ')} is {size:,}; the limit is "
                f"{_MOST_ENTRIES:,}. Ask for less in one call."
            )


def count_lanes(method: str, on_cpu: bool, runs: int, need: Footprint, memory: int) -> int:
    """How many runs advance together. It does not depend on the number of devices."""
    if need.lane + need.row > memory:
        raise ValueError(
            f"One run needs {need.lane + need.row:,} bytes, but memory is {memory:,}. Raise "
            "memory; or, for large populations, give a step."
        )
    if on_cpu and method != "sweep":
        return 1
    room = min(memory, 4 * _MOST_ENTRIES) // (need.lane + need.row)
    if on_cpu:  # Stay near the cache, and leave work for a second core.
        return _power_of_two(min(room, max(2**22 // need.lane, 8), 256, max(runs // 2, 1)))
    return _power_of_two(min(room, _MOST_ROWS, 2 * runs - 1))


def lay_out(
    devices: Sequence[Any],
    on_cpu: bool,
    traced: bool,
    runs: int,
    lanes: int,
    seconds: float,
    need: Footprint,
    memory: int,
) -> Layout:
    """Size the chunks so that `memory` holds what one device has under way."""
    busy = lanes * (need.lane + need.row)
    threads = 1
    if on_cpu and not devices and not traced:
        threads = min(cores(), 1 + (memory - busy) // (busy + need.tally))
    spare = (memory - (threads - 1) * need.tally) // threads - lanes * need.lane
    size = max(_power_of_two(min(spare // need.row, 2**24 // need.row, _MOST_ROWS)), lanes)
    workers = max(len(devices), threads)
    if traced:
        size = min(size, _round_up(-(-runs // workers), lanes))
        return Layout(devices, 1, size, size)
    most = int(np.clip(_SECONDS_A_CHUNK / max(seconds, 1e-9), 1, size))
    if threads > 1 and runs * seconds > 0.02:  # Runs vary in length; small chunks even that out.
        most = min(most, -(-runs // (8 * threads)))
    rounds = -(-runs // (workers * most))
    return Layout(devices, threads, size, _round_up(-(-runs // (workers * rounds)), lanes))


def _power_of_two(limit: int) -> int:
    return 1 << (max(int(limit), 1).bit_length() - 1)


def _round_up(number: int, unit: int) -> int:
    return -(-number // unit) * unit
