"""Calling the compiled kernels of `outbreaks` from JAX, on the devices that JAX would use."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np

from jaxspread._checks import is_traced
from jaxspread.dynamics.execution.layout import default_device

if TYPE_CHECKING:
    from jaxspread.dynamics.outbreaks.launch import Launcher

T = TypeVar("T")
R = TypeVar("R")


def call_on_host(function: Callable[[T], R], shapes: R, tree: T) -> R:
    """``function(tree)`` on NumPy arrays, when the traced leaves of `tree` have values.

    Other leaves never pass through JAX, which would round them or hold a copy. Under vmap the
    items run one after another. `function` must not compute with JAX.
    """
    leaves, structure = jax.tree.flatten(tree)
    places = [k for k, leaf in enumerate(leaves) if is_traced(leaf)]
    fixed = [None if is_traced(leaf) else np.asarray(leaf) for leaf in leaves]

    def call(*values: jax.Array) -> R:
        known = dict(zip(places, map(np.asarray, values), strict=True))
        whole = jax.tree.unflatten(structure, [known.get(k, leaf) for k, leaf in enumerate(fixed)])
        return jax.tree.map(
            lambda part, like: np.asarray(part, like.dtype), function(whole), shapes
        )

    if not places:
        return jax.device_put(call())
    return jax.pure_callback(call, shapes, *(leaves[k] for k in places), vmap_method="sequential")


def launcher_for(devices: Sequence[jax.Device], memory: int | None, traced: bool) -> "Launcher":
    """What runs kernels on `devices`, or on JAX's default device if there are none."""
    from jaxspread.dynamics.outbreaks import gpus, hosts, launch

    own = [device for device in devices if device.process_index == jax.process_index()]
    own = own or [default_device()]
    local: Launcher = launch.Threads(len(own) if devices else None, memory)
    if own[0].platform != "cpu":
        if drivers := gpus.drivers_for(own):
            local = gpus.Gpus(drivers, memory)
        else:
            warnings.warn(
                f"These runs use the CPU, not the {own[0].device_kind}. For an NVIDIA GPU, install "
                "numba-cuda: it comes with jaxspread[gpu].",
                stacklevel=2,
            )
            local = launch.Threads(None, memory)
    # Hosts exchange results through JAX, which cannot be called from within a traced function.
    everywhere = len({device.process_index for device in devices}) == jax.process_count() > 1
    return hosts.Hosts(local) if everywhere and not traced else local
