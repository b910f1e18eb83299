"""Runs by the methods that are written in JAX."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspread.dynamics import arguments
from jaxspread.dynamics.compartments import Compartments
from jaxspread.dynamics.execution.choice import Choice
from jaxspread.dynamics.execution.chunks import Layout, run_eagerly, run_traced
from jaxspread.dynamics.execution.layout import Footprint, check_size, count_lanes, lay_out, on_host
from jaxspread.dynamics.execution.request import HOST_MEMORY, Request, narrow, without_gradient
from jaxspread.dynamics.kernels.events import entries
from jaxspread.dynamics.kernels.frontier import Frontier
from jaxspread.dynamics.kernels.job import Job
from jaxspread.dynamics.kernels.sweep import Sweep
from jaxspread.dynamics.kernels.thinning import Thinning
from jaxspread.dynamics.progress import Report
from jaxspread.dynamics.runs import Runs
from jaxspread.dynamics.schedule import Schedule
from jaxspread.network.operators import operators


def run_in_jax(
    request: Request, choice: Choice, devices: Sequence[jax.Device], traced: bool, report: Report
) -> Runs:
    """Do what is asked by the frontier, thinning or sweep method."""
    net, runs, (method, seconds) = request.net, request.runs, choice
    schedule, rates = request.in_segments()
    slots = 5 * (len(net.source) + 2 * net.n)
    check_size(table_entries_for_snapshots_x_edges=len(schedule.snapshot) * slots)
    job, on_cpu, memory = _job(request, schedule), on_host(devices), request.memory or HOST_MEMORY
    capacity = arguments.capacity(net) if method == "frontier" else 0
    need = _footprint(request, job, method, capacity)
    job = dataclasses.replace(job, lanes=count_lanes(method, on_cpu, runs, need, memory))
    layout = lay_out(devices, on_cpu, traced, runs, job.lanes, seconds, need, memory)
    edges = operators(net.graph) if method == "sweep" else entries(net.graph, rates[2] is not None)
    if traced:
        layout = layout._replace(devices=tuple(devices))
        inputs = job, edges, narrow(rates), request.key, request.given
        chunk, (probability, ever) = _traced(method, capacity, runs, layout, *inputs)
    else:
        job = _prepare(method, capacity, job, edges, narrow(rates))
        chunk, (probability, ever) = run_eagerly(
            job, request.key, request.given, runs, layout, report
        )
    cases = chunk.cases
    if chunk.laps is not None and not request.tells_people_apart:
        cases = cases.astype(jnp.uint32).astype(float) + chunk.laps.astype(float) * 2.0**32
    return Runs(
        jnp.asarray(request.times),
        chunk.infected,
        probability,
        ever if request.tells_people_apart else None,
        None if chunk.cost is None else chunk.cost.astype(float),
        chunk.state,
        method,
        cases,
        chunk.exposed,
    )


def _job(request: Request, schedule: Schedule) -> Job:
    model, begin, step = request.model, request.beginning, request.step or 1.0
    assert isinstance(model, Compartments)
    simple = begin is None or not request.special_start
    in_steps = dataclasses.replace(
        model, latent=model.latent / step, immunity=model.immunity / step
    )
    job = Job(
        None,
        schedule,
        begin.initial if begin is not None and simple else None,
        request.population,
        request.cost,
        request.decay,
        np.bool_(model.removes),
        None if simple else begin,
        None if model.plain else in_steps,
        request.net.n,
        request.step is not None,
        request.keep_state,
        1,
    )
    return narrow(job)


def _footprint(request: Request, job: Job, method: str, capacity: int) -> Footprint:
    net, n, crowded = request.net, job.n, job.population is not None
    outputs, states = len(request.times), request.keep_state or request.given is not None
    if method == "sweep":
        lane = 160 * n + 8 * len(net.source) if crowded else 24 * n + 2 * len(net.source)
        lane *= 1 if job.model is None else sum(job.model.phases())
    else:
        lane = 8 * n + 4 * capacity + 4096
    row = 12 * outputs + 32 + (64 * n if crowded or job.start else 4 * n * states)
    return Footprint(lane, row, (16 if crowded else 8) * outputs * n)


@partial(jax.jit, static_argnums=(0, 1))
def _prepare(method: str, capacity: int, job: Job, edges: Any, rates: tuple) -> Job:
    """Give the job its kernel, with the tables for these rates."""
    if method == "frontier":
        return dataclasses.replace(job, kernel=Frontier.build(job, edges, rates, capacity))
    build = Thinning.build if method == "thinning" else Sweep.build
    return dataclasses.replace(job, kernel=build(job, edges, rates))


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _traced(method: str, capacity: int, runs: int, layout: Layout, *inputs: Any) -> Any:
    """Under vmap the items run one after another: their loops end at different times."""

    @jax.custom_batching.sequential_vmap
    def run(job: Job, edges: Any, rates: tuple, key: Array, given: Any) -> Any:
        # XLA would sum constant rates in another order, and a last digit changes the samples.
        rates = jax.lax.optimization_barrier(rates)
        return run_traced(_prepare(method, capacity, job, edges, rates), key, given, runs, layout)

    return without_gradient(run)(*inputs)
