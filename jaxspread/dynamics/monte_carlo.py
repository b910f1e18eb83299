"""Stochastic runs of a disease or a fire."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxspread._checks import is_traced, whole
from jaxspread._keys import random_key
from jaxspread.dynamics import arguments
from jaxspread.dynamics.compartments import Front, Model, as_model
from jaxspread.dynamics.execution.choice import choose
from jaxspread.dynamics.execution.in_jax import run_in_jax
from jaxspread.dynamics.execution.layout import check_size, on_host, pick_devices
from jaxspread.dynamics.execution.queued import run_queued
from jaxspread.dynamics.execution.request import Request
from jaxspread.dynamics.progress import Report, reporter
from jaxspread.dynamics.runs import LatentState, Runs, State
from jaxspread.dynamics.schedule import (
    checked_network,
    checked_times,
    fixed,
    require,
    step_limits,
    within_step,
)
from jaxspread.network import Network
from jaxspread.network.labels import per_node

PerNode = object  # a number, an array, or anything that is labelled by node


def simulate(
    net: Network,
    initial: PerNode | State | LatentState,
    *,
    key: Array | int,
    times: ArrayLike | Sequence[float],
    runs: int | None = None,
    model: str | Model = "sis",
    step: float | None = None,
    immune: PerNode = 0.0,
    exposed: PerNode = 0.0,
    sources: str = "each",
    cost: PerNode = None,
    discount_rate: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    start: float = 0.0,
    keep_state: bool = False,
    record: bool = False,
    method: str = "auto",
    devices: int | Sequence[jax.Device] | None = None,
    memory: int | None = None,
    progress: bool | Report | None = None,
) -> Runs:
    """Simulate independent outbreaks.

    Without a step the runs are exact, as by Gillespie's (1977) algorithm. With one, a susceptible
    node is infected with probability ``1 - prod(1 - step beta[e] x[source[e]])`` at each step, and
    each phase of a period ends with probability `step` times its rate. Where nodes hold
    populations, ``x`` is the infectious share and the same holds for each person.

    It works under jit and vmap, and uses every core or device.

    Args:
        net: the network.
        initial: the probability that each node, or each of its people, is infectious at `start`;
            a scalar or ``(n,)``, drawn afresh for each run. Or the `state` of earlier runs.
        key: a JAX random key, or an integer seed.
        times: when to report, in order. With a step, the state after the steps completed by then.
        runs: how many. By default 1,000, or one for each row of a given state.
        model: ``"sis"``, where recovery leaves a node susceptible; ``"sir"``, where it removes
            the node; any `Compartments`; or a `Front`.
        step: the length of a step. By default time is continuous.
        immune: the share of each node that starts immune. It is apart from the share in `initial`,
            and gives way to it: a source is never immune. It wanes only if the model's immunity
            does, so under SIS it lasts.
        exposed: the share of each node that starts in the latent period, apart from the other two.
        sources: ``"each"`` infects each node or person independently. ``"one"`` starts each run
            with one infection, at a node drawn in proportion to `initial`.
        cost: the cost per unit time of each wholly infectious node; a scalar or ``(n,)``. It is
            counted from `start` to the last of `times`.
        discount_rate: count the integral of ``exp(-discount_rate t) cost @ x``, which `Risk`
            bounds. With a step, that is summed as ``step`` times its value at each step.
        discount: count ``sum(discount**k cost @ x[k])`` from ``k = 0``, which `StagedRisk` bounds.
            It needs a step. With neither discount, `discount_rate` is 0.
        start: the time at which `initial` holds, which matters where rates change in time.
        keep_state: whether to return each run's last state.
        record: whether to keep who infected whom, as `Runs.events`. Each infection takes 68 bytes,
            and a record larger than `memory` is refused before it is made.
        method: ``"queue"``, ``"frontier"``, ``"thinning"`` or ``"sweep"``. They draw different
            samples of one distribution. By default the likely fastest.
        devices: how many devices to use, or a list of them. The result does not depend on it.
        memory: the most bytes for the runs under way on one device, apart from the network's
            tables and the results. By default 1 GiB; the queue on a GPU takes most of what is free.
        progress: whether to show a bar, or a function of (runs done, runs in all). By default a
            terminal shows one for long jobs.

    Returns:
        The `Runs`.

    >>> import jaxspread as js
    >>> net = js.Network([0, 1], [1, 2], beta=4.0, delta=1.0)
    >>> seir = js.Compartments(latent=2.0)
    >>> runs = js.simulate(net, [1, 0, 0], key=0, runs=50_000, times=[99.0], model=seir)
    >>> round(float(runs.cases.mean()), 1)  # 1 + 0.8 + 0.8**2
    2.4
    """
    n, model = checked_network(net).n, as_model(model)
    net = arguments.without_ways_in(net)
    arguments.check_model(net, model)
    key, start = random_key(key), fixed("start", start)
    step = None if step is None else fixed("step", step, open_low=True)
    checked, population = checked_times(times, start), arguments.people(net)
    if step is not None and isinstance(model, Front):
        raise ValueError("A Front moves in continuous time: leave step out.")
    if step is not None and not isinstance(model, Front):
        delta = within_step(net.delta, step, **step_limits(net, model))
        net = eqx.tree_at(lambda net: net.delta, net, delta)  # A traced check rides on it.

    begin = given = None
    if isinstance(initial, State | LatentState):
        extras = [per_node("immune", part, net, 0, 1, missing=0) for part in (immune, exposed)]
        if sources != "each" or is_traced(extras) or np.any(extras):
            raise ValueError(
                "A state says how each run begins: leave out immune, exposed and sources."
            )
        given = arguments.given_state(net, model, initial, runs, population)
    else:
        begin = arguments.beginning(net, model, initial, sources, immune, exposed)
        if begin.one:
            advice = 'sources="one" draws a node in proportion to initial, which is 0 everywhere.'
            begin = require(begin, ~(begin.initial + begin.exposed).any(), advice)
    runs = arguments.count_runs(runs) if given is None else len(given.infected)
    if memory is not None:
        memory = whole("memory", int(memory) if isinstance(memory, float) else memory, 1)
    check_size(
        runs_x_times=runs * len(checked),
        times_x_nodes=len(checked) * n,
        runs_x_nodes=runs * n * bool(keep_state),
    )
    cost, decay = arguments.pricing(net, cost, discount_rate, discount, step)
    settings = model, runs, step, start, bool(keep_state), bool(record), memory
    request = Request(net, key, checked, begin, given, population, cost, decay, *settings)

    # A new array is a tracer inside jit, even if every argument is a constant.
    traced = is_traced(request, jnp.zeros(()))
    if traced and progress:
        raise ValueError("progress cannot be shown under jit or vmap: leave it out.")
    chosen = pick_devices(devices, traced)
    choice = choose(method, request, on_host(chosen), traced and not chosen)
    with reporter(False if traced else progress) as report:
        if choice.method == "queue":
            return run_queued(request, chosen, traced, report)
        return run_in_jax(request, choice, chosen, traced, report)
