"""Runs by the queue method, whose kernels do one run in each thread of a CPU or a GPU."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxspread._checks import is_traced
from jaxspread.dynamics.compartments import Compartments
from jaxspread.dynamics.execution.host import call_on_host, launcher_for
from jaxspread.dynamics.execution.request import Request, narrow, without_gradient
from jaxspread.dynamics.progress import Report
from jaxspread.dynamics.runs import LatentState, Runs, State
from jaxspread.dynamics.schedule import clocks


def run_queued(
    request: Request, devices: Sequence[jax.Device], traced: bool, report: Report
) -> Runs:
    """Do what is asked. Under jit and vmap, JAX calls back to the same code."""
    from jaxspread.dynamics.outbreaks.histories import follow

    launcher, times = launcher_for(devices, request.memory, traced), jnp.asarray(request.times)
    clocks(request.net, request.step, request.start)  # Its errors should not wait for a callback.
    exact = request.times
    request = narrow(dataclasses.replace(request, key=jax.random.key_data(request.key)))
    request = dataclasses.replace(request, times=exact)
    if request.record and is_traced(request):
        raise ValueError(
            "A record's length is not known beforehand, so record=True cannot be used on values "
            "that jit or vmap traces. Call simulate outside them."
        )
    shapes = _shapes(request)
    if is_traced(request):
        leaves, structure = jax.tree.flatten(request)

        def run(*values: jax.Array) -> Runs:
            traced = iter(values)
            merged = [next(traced) if is_traced(leaf) else leaf for leaf in leaves]
            return call_on_host(
                lambda known: follow(known, launcher), shapes, jax.tree.unflatten(structure, merged)
            )

        runs = without_gradient(run)(*filter(is_traced, leaves))
        return dataclasses.replace(runs, times=times)
    runs = follow(request, launcher, report)
    arrays = dataclasses.replace(runs, infections=None)
    arrays = jax.tree.map(lambda part, like: np.asarray(part, like.dtype), arrays, shapes)
    return dataclasses.replace(jax.device_put(arrays), times=times, infections=runs.infections)


def _shapes(request: Request) -> Runs:
    runs, times, n = request.runs, len(request.times), request.net.n
    latent = isinstance(request.model, Compartments) and request.model.latent > 0
    real = jnp.result_type(float)
    counts, shares = (
        jax.ShapeDtypeStruct((runs, times), np.int32),
        jax.ShapeDtypeStruct((times, n), real),
    )
    held = jax.ShapeDtypeStruct((runs, n), np.int8 if request.population is None else np.int32)
    state = LatentState(held, held, held) if latent else State(held, held)
    parts = (
        jax.ShapeDtypeStruct((times,), real),
        counts,
        shares,
        shares if request.tells_people_apart else None,
        None if request.cost is None else jax.ShapeDtypeStruct((runs,), real),
        state if request.keep_state else None,
        "queue",
        counts,
        counts if latent else None,
    )
    return Runs(*parts)  # type: ignore[arg-type]
