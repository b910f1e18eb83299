"""A solution mapped back to the user's terms: rates, money and a network."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxspread._checks import Floats, is_traced, namespace
from jaxspread.allocation.errors import failure
from jaxspread.allocation.plan import INFEASIBLE, Plan
from jaxspread.allocation.problem import AllocationProblem
from jaxspread.allocation.resources.sites import Sites
from jaxspread.allocation.solution import Solution
from jaxspread.network import Network
from jaxspread.risk.timeline import Clock, steps_per_snapshot
from jaxspread.solvers.solver import Solver

# Times that differ by less than this share of a span are meant to be the same.
_TIME_ROUNDING = 1e-6


def make_plan(problem: AllocationProblem, solution: Solution, solver: Solver) -> Plan:
    """The plan that buys `solution`. If there is none, raise or say why, as `problem` asks."""
    message, space, code = "", solution.space, solution.code
    staged = problem.clock is not None
    if not is_traced(code) and not solution.ok:
        error = failure(solution, solver, problem.cap, staged)
        if problem.throw:
            raise error
        message = str(error)
    x = solution.x.reshape(space.shape)
    money = space.spending(x) if solution.money is None else solution.money
    spent = money.sum() if solution.spent is None else solution.spent
    network, beta, delta = planned_network(problem.net, problem.clock, space, x, code)
    if solution.closed is not None and solution.ok:
        network = network.replace(closed=solution.closed)
    worst = solution.worst
    if worst is not None:
        worst = planned_network(worst, problem.clock, space, x, code)[0] if solution.ok else None
    summary = spent, solution.risk, solution.gap
    return Plan(
        beta,
        delta,
        **_compiled(_results, staged, space, money, summary, code),
        network=network,
        worst_network=worst,
        solver=solver.name,
        message=message,
        risk_error=np.float64(solution.error),
        benefit=solution.benefit,
        doses=solution.doses,
        prevented=solution.prevented,
    )


def planned_network(
    net: Network, clock: Clock | None, sites: Sites, x: Floats, code: Floats = 0
) -> tuple[Network, Floats, Floats]:
    """`net` under the decision `x`, and its rates at the start of each stage.

    They are NaN where `code` says that there is no plan.
    """
    rows, timing = snapshots(net, clock, sites.settled)
    rates, starts = _compiled(_rates, clock is not None, sites, net.rates(), rows, x, code)
    if timing:  # The rates are put in afterwards, since a network would refuse NaN.
        blank = (np.broadcast_to(0.0, part.shape) for part in rates)
        net = net.replace(**dict(zip(("beta", "delta"), blank, strict=True)), **timing)
    if net.background is not None and sites.home is not None:
        outside, interval = planned_background(net, clock, sites, _masked(code, x, 0.0))
        if interval != net.background_interval:
            net = net.replace(background=np.zeros(outside.shape), background_interval=interval)
        net = eqx.tree_at(lambda net: net.background, net, outside)
    return eqx.tree_at(lambda net: (net.beta, net.delta), net, rates), *starts


def planned_background(
    net: Network, clock: Clock | None, sites: Sites, x: Floats
) -> tuple[Floats, float | None]:
    """The infection from outside under the decision `x`, and how long each of its rows lasts.

    Rows repeat, so they can follow the stages only up to the end of simulated runs. With no such
    end, a node is shielded by the least that is ever in force there.
    """
    assert net.background is not None
    shelter = sites.shelter(x)
    if clock is None or clock.until in (None, np.inf):
        factor = namespace(shelter).exp(-shelter.min(0))
        return net.background * factor, net.background_interval
    row, first, last, interval = background_rows(net, clock)
    factor = np.exp(-np.minimum(shelter[first], shelter[last]))
    return np.atleast_2d(net.background)[row] * factor, interval


def background_rows(net: Network, clock: Clock) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Equal spans up to `clock.until`: each one's row of the background, its first and its last
    stage; and their length, which divides a row and is no longer than a stage."""
    assert net.background is not None and clock.until is not None
    stage, rows = clock.step * clock.steps_per_stage, len(np.atleast_2d(net.background))
    length = net.background_interval or stage
    parts = int(np.ceil(length / stage - _TIME_ROUNDING))
    span = np.arange(int(np.ceil(clock.until * parts / length)))
    ends = np.array([span + _TIME_ROUNDING, span + 1 - _TIME_ROUNDING]) * length / parts
    first, last = np.minimum(ends // stage, clock.stages).astype(int)
    return span // parts % rows, first, last, length / parts


class _Snapshots(NamedTuple):
    """For each snapshot of a planned network, that of the untouched one and the kernel's row; and
    for each stage, the snapshot with which it starts."""

    snapshot: np.ndarray
    stage: np.ndarray
    starts: np.ndarray


def snapshots(net: Network, clock: Clock | None, settled: bool) -> tuple[_Snapshots, dict]:
    """Snapshots go on until the network is in its cycle and spending has settled.

    What fades is from then on taken at the least that stays in force, as the risk takes it.
    """
    if clock is None:
        return _Snapshots(np.arange(net.snapshots), *np.zeros((2, 1), int)), {}
    length, per_stage = steps_per_snapshot(net, clock), clock.steps_per_stage
    steps = int(np.gcd(length, per_stage))
    lead = max((clock.stages - settled) * per_stage, (net.snapshots - net.cycle) * length) // steps
    cycle = net.cycle * length // steps if net.cycle > 1 else 1
    begins = np.arange(lead + cycle) * steps
    rows = _Snapshots(
        net.snapshot_index(begins // length),
        np.minimum(begins // per_stage, clock.stages),
        np.arange(clock.stages) * per_stage // steps,
    )
    return rows, {"interval": steps * clock.step, "periodic": cycle if cycle > 1 else False}


def _compiled(function: Callable, staged: bool, sites: Sites, *arrays: Floats) -> Floats:
    """Call `function` in NumPy, which keeps 64 bits; or, if anything is traced, under jit."""
    if not is_traced(sites, arrays):
        return function(staged, sites, *arrays)
    # Limits and prices reach a plan through its decision and its money, and only so.
    sites = replace(jax.lax.stop_gradient(sites), ceiling=sites.ceiling)
    return _jitted(function, staged, sites, *arrays)


@partial(jax.jit, static_argnums=(0, 1))
def _jitted(function: Callable, staged: bool, *arrays: Floats) -> Floats:
    return function(staged, *arrays)


def _masked(code: Floats, tree: Floats, fill: float = np.nan) -> Floats:
    """`tree` where `code` says that there is a plan, and else `fill`."""
    xp = namespace(code, tree)
    return jax.tree.map(lambda leaf: xp.where(code < INFEASIBLE, leaf, fill)[()], tree)


def _rates(
    staged: bool, sites: Sites, rates: tuple, rows: _Snapshots, x: Floats, code: Floats
) -> tuple[tuple, tuple]:
    apply = sites.apply_within_bounds
    if is_traced(code):  # The NaN of an item with no plan must not reach a batch's gradient.
        rates, x, ceiling = _masked(code, (rates, x, sites.ceiling), 0.0)
        apply = replace(sites, ceiling=ceiling).apply
    cut = sites.in_force(x)[rows.stage]
    after = _masked(code, apply((part[rows.snapshot] for part in rates), cut))
    starts = tuple(part[rows.starts] if staged else part[0] for part in after)
    return after if len(rows.snapshot) > 1 else tuple(part[0] for part in after), starts


def _results(
    staged: bool, sites: Sites, money: Floats, summary: tuple, code: Floats
) -> dict[str, Floats]:
    xp = namespace(code)
    spend = jax.tree.map(lambda part: part if staged else part[0], sites.shown(money))
    names = "edge_spend", "node_spend", "group_spend", "spent", "risk", "gap"
    return dict(zip(names, _masked(code, (*spend, *summary)), strict=True)) | {
        "code": xp.asarray(code).astype(np.int32)[()],
        "least_risk": xp.where(code == INFEASIBLE, summary[1], np.nan)[()],
    }
