"""Forward and backward passes through allocation, beside cvxpylayers used directly."""

import time
import tracemalloc
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import jaxspread as js
from bench.harness import Table, data, timed
from tests.support.wildfire import wildfire

RATE, BUDGET, LEAST = 3.5, 25.0, 1e-4


def direct(net: js.Network, risk: js.Risk) -> Any:
    """The same programme written by hand for cvxpylayers, from rates to spending."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    edges = len(net.source)
    y, u, log_beta = cp.Variable(net.n), cp.Variable(edges), cp.Parameter(edges)
    by_source = sp.csr_array((np.ones(edges), (net.source, np.arange(edges))), (net.n, edges))
    spread = by_source @ cp.exp(log_beta + y[net.target] - y[net.source] - u)
    constraints = [
        spread + cp.multiply(risk.cost, cp.exp(-y)) <= RATE + net.delta,
        u >= 0,
        u <= log_beta - np.log(LEAST),
        cp.sum(u) <= BUDGET,
    ]
    starts = np.flatnonzero(risk.outbreak)
    goal = cp.Minimize(cp.log_sum_exp(np.log(risk.outbreak[starts]) + y[starts]))
    layer = CvxpyLayer(cp.Problem(goal, constraints), [log_beta], [u])
    return lambda beta: layer(jax.numpy.log(beta), solver_args={"solve_method": "Clarabel"})[0]


def passes(function: Any, beta: np.ndarray, seed: Any, repeats: int) -> tuple[float, float, Any]:
    """The best forward and backward seconds, each backward after a forward of its own."""
    forward, backward = [], []
    for _ in range(repeats):
        began = time.perf_counter()
        result, pull = jax.vjp(function, beta)
        jax.block_until_ready(result)
        middle = time.perf_counter()
        (gradient,) = jax.block_until_ready(pull(seed))
        forward.append(middle - began)
        backward.append(time.perf_counter() - middle)
    return min(forward), min(backward), np.asarray(gradient)


def speed() -> Table:
    net, cost, outbreak, _ = wildfire(data("wildfire-paper"))
    risk = js.Risk(cost, outbreak, RATE, "total")
    layer = js.AllocationLayer(net, risk, js.Resources(LEAST))
    random = np.random.default_rng(0)
    seed, way = random.normal(size=len(net.beta)), net.beta * random.normal(size=len(net.beta))
    up, down = (layer(BUDGET, net.beta + h * way) for h in (1e-5, -1e-5))
    of_plan, of_risk = (up.edge_spend - down.edge_spend) @ seed / 2e-5, (up.risk - down.risk) / 2e-5
    plan = jax.jit(lambda beta: layer(BUDGET, beta).edge_spend)
    value = jax.jit(lambda beta: layer(BUDGET, beta).risk)
    first = timed(lambda: passes(plan, net.beta, seed, 1), 1).compile
    cases = {
        "AllocationLayer, gradient of the spending": (passes(plan, net.beta, seed, 7), of_plan),
        "AllocationLayer, gradient of the risk": (passes(value, net.beta, 1.0, 7), of_risk),
        "cvxpylayers with Clarabel": (passes(direct(net, risk), net.beta, seed, 2), of_plan),
    }
    peer = sum(cases["cvxpylayers with Clarabel"][0][:2])
    return Table(
        "Forward and backward through allocation",
        "`wildfire-paper`, total risk, budget 25, gradients in every rate, 64 bits. Best of 7 "
        f"passes, or of 2 for cvxpylayers. Compiling is left out; the layer's took {first:.2g} s. "
        "The error is that of one directional derivative, against central differences.",
        ["Route", "Forward (s)", "Backward (s)", "Backward / forward", "Speed-up", "Error"],
        [
            [name, ahead, back, back / ahead, peer / (ahead + back), abs(found @ way / true - 1)]
            for name, ((ahead, back, found), true) in cases.items()
        ],
    )


def memory() -> Table:
    rows = []
    for side in (16, 32, 64):
        node = np.arange(side * side).reshape(side, side)
        a = np.r_[node[:, 1:].ravel(), node[1:].ravel()]
        b = np.r_[node[:, :-1].ravel(), node[:-1].ravel()]
        uniform = np.random.default_rng(0).uniform
        net = js.Network(np.r_[a, b], np.r_[b, a], uniform(0.2, 0.8, 2 * len(a)), 0.2)
        risk = js.Risk(uniform(size=net.n), uniform(size=net.n), RATE, "total")
        layer = js.AllocationLayer(net, risk, js.Resources(LEAST), js.InteriorPoint())
        slope = jax.jit(jax.grad(lambda beta, layer=layer: layer(BUDGET, beta).beta.sum()))
        slope = slope.lower(net.beta).compile()
        tracemalloc.start()
        jax.block_until_ready(slope(net.beta))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([len(net.beta), peak / 2**20, round(peak / len(net.beta))])
    return Table(
        "Memory of a gradient",
        "Square grids, total risk, forward and backward. The peak is of host arrays, by "
        "`tracemalloc`. It leaves out the sparse factors, which on a grid grow as n log n.",
        ["Edges", "Peak (MB)", "Bytes per edge"],
        rows,
    )


def run() -> list[Table]:
    with jax.enable_x64(True):
        return [speed(), memory()]
