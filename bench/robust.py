"""Coherent sets on the airports, and the robust solve against the paper's dualised programme."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

import jaxspread as js
from bench.calibration_data import airports, radius, record, ring
from bench.harness import Table, data, timed
from jaxspread.learning.coherent import Record

RESOURCES = js.Resources(delta_max=0.9, model="reciprocal")
BUDGET = 50.0


def airport_set(net: js.Network, cuts: str, rows: int = 31) -> js.CoherentSet:
    obs = js.Observations(record(net, np.array(0.5), rows))
    return js.coherent_set(net, obs, 0.5 * net.beta, 1.5 * net.beta, cuts=cuts)


def worst_radius(net: js.Network, uncertainty: js.CoherentSet | js.Intervals) -> float:
    return radius(uncertainty.worst(net, js.GrowthRate()))


def noise_ignored(net: js.Network, obs: js.Observations) -> js.CoherentSet:
    """The published set of a noisy record, with contradicted nodes held at their lower limits.

    `coherent_set` refuses such a record.
    """
    noisy = Record(net, obs, 0.5 * net.beta, 1.5 * net.beta, tight=False)
    cuts = noisy.cuts(0.0)
    nodes = noisy.contradicted(cuts)
    noisy = replace(noisy, high=np.where(np.isin(net.target, nodes), noisy.low, noisy.high))
    return noisy.set_of(cuts.only(~np.isin(cuts.node, nodes)))


def noisy_record(net: js.Network) -> js.Observations:
    values = record(net, np.array(0.5), 31)
    return js.Observations(values * np.random.default_rng(0).uniform(0.95, 1.05, values.shape))


def dualised(net: js.Network, coherent: js.CoherentSet, budget: float) -> tuple:
    """Han et al.'s conic programme in CVXPY: its status and ρ.

    Each node's worst case is replaced by the dual of its linear programme.
    """
    import cvxpy as cp

    edges = len(net.source)
    into = sp.csr_array((np.ones(edges), (net.target, np.arange(edges))), (net.n, edges))
    cuts = coherent.cuts
    node = net.target[cuts.indices[cuts.indptr[:-1]]]
    owned = sp.csr_array((np.ones(len(node)), (node, np.arange(len(node)))), (net.n, len(node)))
    y, stay, rho = cp.Variable(net.n), cp.Variable(net.n), cp.Variable()
    on_cuts, on_high, on_low = (cp.Variable(k, nonneg=True) for k in (len(node), edges, edges))
    worst = owned @ cp.multiply(coherent.bound, on_cuts) + into @ (
        cp.multiply(coherent.beta_high, on_high) - cp.multiply(coherent.beta_low, on_low)
    )
    natural, least = 1 - net.delta, 0.1
    cost = cp.multiply(cp.inv_pos(stay) - 1 / natural, 1 / (1 / least - 1 / natural))
    constraints = [
        cuts.T @ on_cuts + on_high - on_low >= cp.exp(y[net.source] - y[net.target]),
        worst + stay <= rho,
        cp.sum(cost) <= budget,
        cp.sum(y) == 0,
        stay >= least,
        stay <= natural,
    ]
    problem = cp.Problem(cp.Minimize(rho), constraints)
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve("CLARABEL")
    except cp.SolverError:
        return "solver error", None
    return problem.status, rho.value


def coherent_trial(seed: int) -> tuple[bool, bool, bool, bool]:
    """Whether the truth is in the set and under its bound, and rows and sensors only tighten it."""
    random = np.random.default_rng(seed)
    net = ring(int(random.integers(5, 16)), int(random.integers(1, 5)), random)
    net = net.replace(beta=np.minimum(net.beta * random.uniform(0.5, 2), 1.0))
    step, noise = random.choice([0.5, 1.0]), random.choice([0.0, 1e-4, 0.01, 0.05, 0.2])
    initial = random.random(net.n) * (random.random(net.n) < 0.8)
    values = record(net, initial, 16, step=step)
    # Half the trials put every error at the very limit.
    error = random.uniform(-1, 1, values.shape)
    values = np.minimum(values * (1 + noise * (np.sign(error) if seed % 2 else error)), 1)
    values[:, random.random(net.n) < random.choice([0.0, 0.2, 0.6])] = np.nan
    low = net.beta * random.random(len(net.beta)) * (seed % 3 > 0)
    high = net.beta * random.uniform(1, 3, len(net.beta))
    cuts = "published" if seed % 5 == 0 else "tight"
    fewer = np.where(random.random(net.n) < 0.3, np.nan, values)
    sets = [
        js.coherent_set(net, js.Observations(seen, step=step), low, high, noise, cuts=cuts)
        for seen in (values, values[:6], fewer)
    ]
    bound, shorter, sparser = (worst_radius(net, each) for each in sets)
    inside = all(each.contains(net) for each in sets)
    return inside, radius(net) <= bound + 1e-8, bound <= shorter + 1e-8, bound <= sparser + 1e-8


def trials() -> Table:
    passed = np.sum([coherent_trial(seed) for seed in range(200)], 0)
    return Table(
        "Coherent sets hold the truth",
        "Of 200 seeded networks of 5 to 15 nodes, with priors off centre, noise bounds from 0 to "
        "20% (met exactly in half the trials) and about 0, 20 or 60% of nodes unseen. Bounds are "
        "compared to 1e-8.",
        [
            "Truth in the set",
            "Its growth under the bound",
            "No looser with more rows",
            "or sensors",
        ],
        [passed.tolist()],
    )


def bounds(net: js.Network) -> Table:
    low, high, noisy = 0.5 * net.beta, 1.5 * net.beta, noisy_record(net)
    sets = {
        "Prior alone": js.Intervals(low, high),
        "Published cuts": airport_set(net, "published"),
        "Tangents and chords": airport_set(net, "tight"),
        "5% noise, with `noise=0.05`": js.coherent_set(net, noisy, low, high, 0.05),
    }
    known = js.allocate(net, js.GrowthRate(), RESOURCES, BUDGET)
    rows = [["The truth", f"{radius(net):.3f}", f"{1 + known.risk:.4f}", f"{1 + known.risk:.4f}"]]
    for name, each in sets.items():
        plan = js.allocate(net, js.GrowthRate(), RESOURCES, BUDGET, uncertainty=each)
        after = f"{1 + plan.risk:.4f}", f"{radius(plan.network):.4f}"
        rows.append([name, f"{worst_radius(net, each):.3f}", *after])
    unsafe = worst_radius(net, noise_ignored(net, noisy))
    rows.append(["5% noise taken as exact, which is refused", f"{unsafe:.3f}", None, None])
    return Table(
        "Worst cases on the airports",
        "The 100 busiest US airports of 2008 (Bureau of Transportation Statistics), with rates "
        "proportional to flights, recovery 0.5, 30 steps from prevalence 0.5 and a prior of ±50%. "
        "Plans raise recovery up to 0.9, at reciprocal cost, for a budget of 50. ρ is one plus the "
        "growth rate. The last row holds contradicted airports at their lower limits.",
        ["Set", "Worst ρ, nothing spent", "Worst ρ under its plan", "True ρ under its plan"],
        rows,
    )


def speed(net: js.Network) -> Table:
    rows = []
    for cuts in ("published", "tight"):
        coherent = airport_set(net, cuts)
        ours = partial(js.allocate, net, js.GrowthRate(), RESOURCES, BUDGET, uncertainty=coherent)
        # Turn about, so that a slow spell of the machine falls on both.
        turns = [
            (timed(ours, 0), timed(partial(dualised, net, coherent, BUDGET), 0)) for _ in range(6)
        ]
        seconds, peer = np.median([[each.seconds for each in turn] for turn in turns[1:]], 0)
        plan, (status, rho) = (each.result for each in turns[-1])
        rows += [
            [cuts, "`allocate`", f"gap {plan.gap:.0e}", f"{1 + plan.risk:.6f}", seconds, 1.0],
            [cuts, "Clarabel", status, None if rho is None else f"{rho:.6f}", peer, peer / seconds],
        ]
    return Table(
        "The robust solve against the dualised programme",
        "The same plans, from a set already built. The peer is the programme of Han et al., "
        "vectorised in CVXPY, with Clarabel's defaults. Each time is the median of five calls, "
        "taken in turn after a first. Nothing is compiled.",
        ["Cuts", "Solver", "Result", "Worst ρ", "Seconds", "Time over ours"],
        rows,
    )


def run() -> list[Table]:
    net = airports(data("flights"))
    return [bounds(net), speed(net), trials()]
