"""A batch of layer solves, beside the same solves one at a time."""

import jax
import numpy as np

import jaxspread as js
from bench.harness import Table, data, timed
from tests.support.wildfire import wildfire

_ITEMS = 32


def run() -> list[Table]:
    net, cost, outbreak, _ = wildfire(data("wildfire-paper"))
    layer = js.AllocationLayer(net, js.Risk(cost, outbreak, 3.5), js.Resources(1e-4))
    noise = np.random.default_rng(0).lognormal(0, 0.05, (_ITEMS, len(net.beta)))
    land, budgets = js.generate_landscape(50, 50), np.linspace(10, 40, _ITEMS)
    larger = js.AllocationLayer(
        land.network, js.Risk(land.cost, land.outbreak, 4.0), layer.resources
    )
    cases = {
        "budgets from 10 to 40": (lambda budget: layer(budget).risk, budgets),
        "the same on a 50 x 50 map": (lambda budget: larger(budget).risk, budgets),
        "rates with 5% noise": (lambda beta: layer(25.0, beta).risk, 0.95 * net.beta * noise),
    }
    table = Table(
        "A batch of solves",
        "`wildfire-paper`, max risk, 64 bits. A compiled `vmap` over 32 items, against 32 calls of "
        "the compiled function, each waited for; best of two, after a first. The first batch of "
        "the first row starts a worker process. Compiling is left out.",
        ["Items", "First batch (s)", "Batch (s)", "One at a time (s)", "Ratio", "Risks differ by"],
    )
    with jax.enable_x64(True):
        for name, (risk, items) in cases.items():
            one = jax.jit(risk).lower(items[0]).compile()
            every = jax.jit(jax.vmap(risk)).lower(items).compile()
            singly = timed(lambda f=one, xs=items: np.array([float(f(x)) for x in xs]), 2)
            batch = timed(lambda f=every, xs=items: f(xs), 2)
            error = float(np.abs(batch.result / singly.result - 1).max())
            ratio = batch.seconds / singly.seconds
            table.rows.append([name, batch.first, batch.seconds, singly.seconds, ratio, error])
    return [table]
