"""Stochastic runs of SIS and SIR."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspread._checks import is_traced, one_of, whole
from jaxspread.dynamics import arguments
from jaxspread.dynamics.execution.choice import choose
from jaxspread.dynamics.execution.chunks import Layout, run_eagerly, run_traced
from jaxspread.dynamics.execution.layout import (
    Footprint,
    check_size,
    count_lanes,
    lay_out,
    pick_devices,
)
from jaxspread.dynamics.kernels.events import entries
from jaxspread.dynamics.kernels.frontier import Frontier
from jaxspread.dynamics.kernels.job import Job
from jaxspread.dynamics.kernels.sweep import Sweep
from jaxspread.dynamics.kernels.thinning import Thinning
from jaxspread.dynamics.progress import reporter
from jaxspread.dynamics.runs import Runs
from jaxspread.dynamics.schedule import (
    MODELS,
    checked_network,
    checked_times,
    fixed,
    make_schedule,
    phase_rates,
    step_limits,
    within_step,
)
from jaxspread.network import Network
from jaxspread.network.operators import operators


def simulate(
    net: Network,
    initial: Any,
    *,
    key: Any,
    times: Any,
    runs: int | None = None,
    model: str = "sis",
    step: float | None = None,
    cost: Any = None,
    discount_rate: Any = None,
    discount: Any = None,
    start: float = 0.0,
    keep_state: bool = False,
    method: str = "auto",
    devices: Any = None,
    memory: int = 2**30,
    progress: Any = None,
) -> Runs:
    """Simulate independent outbreaks.

    Without a step this is the continuous-time Markov chain, exactly. With one, a susceptible node
    is infected with probability ``1 - prod(1 - step beta[e] x[source[e]])`` at each step, and an
    infected one recovers with probability ``step delta``. Where nodes hold populations, ``x`` is
    the infected share and the same holds for each person.

    It works under jit and vmap. Called outside them, it uses every core and device.

    Args:
        initial: the probability that each node, or each of its people, is infected at `start`; a
            scalar or ``(n,)``, drawn afresh for each run. Or the `state` of earlier runs.
        key: a JAX random key, or an integer seed.
        times: when to report, in order. With a step, the state after the steps completed by then.
        runs: how many. By default 1,000, or one for each row of a given state.
        model: after recovery a node is susceptible again (``"sis"``) or removed (``"sir"``).
        cost: the cost of each wholly infected node; a scalar or ``(n,)``. It is counted from
            `start` to the last of `times`.
        discount_rate: count the integral of ``exp(-discount_rate t) cost @ x``, which `Risk`
            bounds. With a step, that is summed as ``step`` times its value at each step.
        discount: count ``sum(discount**k cost @ x[k])`` from ``k = 0``, which `StagedRisk` bounds.
            It needs a step. With neither discount, `discount_rate` is 0.
        start: the time at which `initial` holds, which matters where rates change in time.
        keep_state: whether to return each run's last state.
        method: ``"frontier"``, ``"thinning"`` or ``"sweep"``. They draw different samples of one
            distribution. By default the likely fastest, which traced values cannot inform.
        devices: how many devices to use, or a list of them. The result does not depend on it.
        memory: the most bytes for the runs under way on one device, apart from the network's
            tables and the results.
        progress: whether to show a bar, or a function of (runs done, runs in all). By default a
            terminal shows one for long jobs.
    """
    n = checked_network(net).n
    immune = one_of("model", model, MODELS) == "sir"
    key, start = arguments.random_key(key), fixed("start", start)
    step = None if step is None else fixed("step", step, open_low=True)
    stepped, times = step is not None, checked_times(times, start)
    population = arguments.people(net)
    chance, given, runs = arguments.initial_state(net, initial, runs, population)
    cost, decay = arguments.pricing(net, cost, discount_rate, discount, step)
    memory = whole("memory", int(memory) if isinstance(memory, float) else memory, 1)
    schedule = make_schedule(net, times, step, start)
    slots = 5 * (len(net.source) + 2 * n)
    check_size(
        runs_x_times=runs * len(times),
        times_x_nodes=len(times) * n,
        runs_x_nodes=runs * n * bool(keep_state),
        table_entries_for_snapshots_x_edges=len(schedule.snapshot) * slots,
    )
    rates = phase_rates(net, schedule)
    if step is not None:
        rates = within_step(rates, step, **step_limits(net))
        rates = jax.tree.map(lambda rate: rate * step, rates)

    # A new array is a tracer inside jit, even if every argument is a constant.
    traced = is_traced(key, rates, schedule, chance, given, cost, decay, population, jnp.zeros(()))
    if traced and progress:
        raise ValueError("progress cannot be shown under jit or vmap: leave it out.")
    devices = pick_devices(devices, traced)
    on_cpu = (devices[0].platform if devices else jax.default_backend()) == "cpu"
    share = chance if given is None else arguments.mean_share(given, population)
    method, seconds = choose(
        method, net, rates, schedule, share, immune, stepped, on_cpu, cost is not None
    )
    capacity = arguments.capacity(net) if method == "frontier" else 0
    need = _footprint(net, method, capacity, len(times), keep_state or given is not None)
    lanes = count_lanes(method, on_cpu, runs, need, memory)
    layout = lay_out(devices, on_cpu, traced, runs, lanes, seconds, need, memory)

    fixed_parts = n, stepped, bool(keep_state), lanes
    job = _narrow(Job(None, schedule, chance, population, cost, decay, immune, *fixed_parts))
    edges = operators(net.graph) if method == "sweep" else entries(net.graph, rates[2] is not None)
    if traced:
        result = _traced(
            method,
            capacity,
            runs,
            layout._replace(devices=tuple(devices)),
            job,
            edges,
            _narrow(rates),
            key,
            given,
        )
    else:
        with reporter(progress) as report:
            job = _prepare(method, capacity, job, edges, _narrow(rates))
            result = run_eagerly(job, key, given, runs, layout, report)
    (infected, costs, state), (probability, ever) = result
    costs = None if costs is None else costs.astype(float)
    ever = ever if immune or population is None else None
    return Runs(jnp.asarray(times), infected, probability, ever, costs, state, method)


def _narrow(tree: Any) -> Any:
    """Floats as float32, so that a key gives the same runs with and without 64-bit JAX."""

    def narrow(leaf: Any) -> Any:
        leaf = leaf if is_traced(leaf) else np.asarray(leaf)
        return leaf.astype(np.float32) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(narrow, tree)


def _footprint(net: Network, method: str, capacity: int, outputs: int, states: bool) -> Footprint:
    n, crowded = net.n, net.population is not None
    if method == "sweep":
        lane = 160 * n + 8 * len(net.source) if crowded else 24 * n + 2 * len(net.source)
    else:
        lane = 8 * n + 4 * capacity + 4096
    row = 4 * outputs + 32 + (64 * n if crowded else 4 * n * states)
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

    @jax.custom_jvp
    @jax.custom_batching.sequential_vmap
    def run(job: Job, edges: Any, rates: tuple, key: Array, given: Any) -> Any:
        return run_traced(_prepare(method, capacity, job, edges, rates), key, given, runs, layout)

    @run.defjvp
    def no_gradient(*_: Any) -> Any:
        raise TypeError(
            "Stochastic runs have no gradient. Differentiate mean_field or evaluate instead, or "
            "pass the inputs of simulate through jax.lax.stop_gradient."
        )

    return run(*inputs)
