"""Diseases with immunity against EoN, and what a gradient costs."""

import math
import time
from collections.abc import Callable

import jax
import networkx as nx
import numpy as np

import jaxspread as js
from bench.harness import MissingInput, Table, data, installed, timed
from bench.monte_carlo_peers import digraph
from tests.support.wildfire import wildfire

PEER_SECONDS, LATENT, SHAPE, DEADLINE = 3.0, 2.0, 3.0, 7.2


def _peer(once: Callable[[], float]) -> tuple[float, float, float]:
    """Runs a second, the mean final size, and its standard error."""
    began, sizes = time.perf_counter(), []
    while time.perf_counter() - began < PEER_SECONDS:
        sizes.append(once())
    rate = len(sizes) / (time.perf_counter() - began)
    return rate, float(np.mean(sizes)), float(np.std(sizes) / len(sizes) ** 0.5)


def _eon_sir(graph: nx.DiGraph, first: list[int]) -> float:
    import EoN

    options = {"transmission_weight": "beta", "recovery_weight": "delta"}
    return EoN.fast_SIR(graph, 1.0, 1.0, initial_infecteds=first, **options)[3][-1]


def _eon_seir(graph: nx.DiGraph, first: list[int], random: np.random.Generator) -> float:
    import EoN

    def course(node: int, neighbours: list[int]) -> tuple[dict[int, float], float]:
        latent = 0.0 if node in first else random.exponential(LATENT)
        lasts, edges = random.gamma(SHAPE) / (SHAPE * graph.nodes[node]["delta"]), graph[node]
        waits = (
            (w, random.exponential() / edges[w]["beta"]) for w in neighbours if edges[w]["beta"]
        )
        return {w: latent + wait for w, wait in waits if wait < lasts}, latent + lasts

    return EoN.fast_nonMarkov_SIR(graph, trans_and_rec_time_fxn=course, initial_infecteds=first)[3][
        -1
    ]


def _against_eon(net: js.Network, outbreak: np.ndarray) -> Table:
    if not installed("EoN"):
        raise MissingInput("install EoN")
    table = Table(
        "SIR and SEIR",
        "Whole outbreaks on the 1,000-cell wildfire, from one ignition drawn by its outbreak "
        "probabilities or from every 20th cell. Ours are whole calls on all cores, best of three. "
        "EoN has one core: `fast_SIR`, and for SEIR `fast_nonMarkov_SIR`, with a latent period of "
        f"{LATENT:g} and an infectious shape of {SHAPE:g}. `simulate` follows each case in time, "
        "as EoN does; `evaluate` finds the final size alone.",
        ["Model", "Sources", "Call", "Runs a second", "EoN", "Ratio", "Final size: ours / EoN"],
    )
    graph, random, chance = digraph(net), np.random.default_rng(0), outbreak / outbreak.sum()
    every, seir, runs = list(range(0, net.n, 20)), js.Compartments(LATENT, math.inf, SHAPE), 20_000
    for sources, initial, pick in [
        ("one", outbreak, lambda: [int(random.choice(net.n, p=chance))]),
        ("each", 1.0 * (np.arange(net.n) % 20 == 0), lambda: every),
    ]:
        for model, peer in [
            (js.Compartments(), lambda pick=pick: _eon_sir(graph, pick())),
            (seir, lambda pick=pick: _eon_seir(graph, pick(), random)),
        ]:
            rate, mean, error = _peer(peer)
            goal = js.ExpectedCost(1.0, initial, model, sources=sources)

            def follow(goal: js.ExpectedCost = goal) -> jax.Array:
                options = {"model": goal.model, "sources": goal.sources, "progress": False}
                found = js.simulate(net, goal.outbreak, key=0, runs=runs, times=[1e6], **options)
                return found.cases.mean()

            calls = {
                "`evaluate`": lambda goal=goal: js.evaluate(net, goal, 0, runs),
                "`simulate`": follow,
            }
            for name, call in calls.items():
                timing = timed(call, 3)
                own, sizes = (
                    runs / timing.seconds,
                    f"{timing.result:.0f} / {mean:.0f} ± {error:.0f}",
                )
                count = 1 if sources == "one" else len(every)
                table.rows.append([model.name.upper(), count, name, own, rate, own / rate, sizes])
    return table


def _gradients(net: js.Network, outbreak: np.ndarray) -> Table:
    table = Table(
        "A value with its gradient",
        "`evaluate` of an `ExpectedCost` on the same wildfire from one ignition, in 20,000 runs, "
        "and `jax.value_and_grad` of it in all of `beta` and `delta`. The noise is the norm of the "
        "error of the gradient in log `beta` over the gradient's own, from two keys.",
        ["Model", "Until", "Gradient by", "Value, ms", "With gradient, ms", "Ratio", "Noise"],
    )
    for model, until, how in [
        (js.Compartments(), math.inf, "dominators"),
        (js.Compartments(LATENT, math.inf, SHAPE), math.inf, "dominators"),
        (js.Compartments(), DEADLINE, "retimed subtrees"),
        (js.Compartments(LATENT), DEADLINE, "retimed subtrees"),
        (js.Compartments(immunity=0), DEADLINE, "dominators"),
        (js.Compartments(immunity=3), DEADLINE, "the score function"),
        (js.Front(), 30.0, "quickest paths"),
    ]:
        goal = js.ExpectedCost(1.0, outbreak, model, until)

        def value(rates: tuple, key: int = 0, goal: js.ExpectedCost = goal) -> jax.Array:
            return js.evaluate(net.replace(beta=rates[0], delta=rates[1]), goal, key, 20_000)

        rates = net.beta, net.delta
        plain = timed(lambda rates=rates: value(rates), 3)
        both = timed(lambda rates=rates: jax.value_and_grad(value)(rates), 3)
        a, b = net.beta * both.result[1][0], net.beta * jax.grad(value)(rates, 1)[0]
        noise = float(np.sqrt(((a - b) ** 2).sum() / 2 / (a @ b))) if a @ b > 0 else "over 1"
        times = 1e3 * plain.seconds, 1e3 * both.seconds, both.seconds / plain.seconds
        table.rows.append(
            [
                model.name.upper().replace("FRONT", "front"),
                "the end" if until == math.inf else until,
                how,
                *times,
                noise,
            ]
        )
    return table


def run() -> list[Table]:
    net, _, outbreak, _ = wildfire(data("wildfire-authors"))
    return [_against_eon(net, outbreak), _gradients(net, outbreak)]
