"""From options to the library's objects, with a valid choice for whatever is left out."""

import math
from pathlib import Path
from typing import Any

import numpy as np

import jaxspread as js
from jaxspread._checks import checked, per_item, scalar
from jaxspread.allocation.choice import default_solver
from jaxspread.cli.display import note
from jaxspread.cli.limits import curve_of
from jaxspread.cli.options import Given, flag
from jaxspread.cli.study import Study
from jaxspread.cli.values import table_options
from jaxspread.io import read_observations
from jaxspread.io.groups import read_groups
from jaxspread.io.messages import nearest
from jaxspread.network.landscape import MAX_RATES, Landscape
from jaxspread.risk import longest_step
from jaxspread.risk.bound import growth_bound

STAGED = ("stages", "steps_per_stage", "discount", "no_tail")
_STEP_SIZE = 1_000  # what a step takes beside its rates, counted in rates
_MARGIN = 0.15  # how far a chosen discount stays from where the risk becomes infinite


def rounded(value: float, direction: Any) -> float:
    """`value` to two digits, by ``math.floor`` or ``math.ceil``."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{direction(round(value / unit, 9)) * unit:.2g}")


def usual_rate(net: js.Network) -> float:
    """The pace of events: recovery if there is any, else spread."""
    return float(net.delta.mean() or net.beta.max(initial=0) or 1)


def seeded(study: Study, nodes: Any) -> np.ndarray:
    """The state in which `nodes` are infected; or one person in each, if they hold many."""
    state = np.zeros(study.net.n)
    state[nodes] = 1 if study.net.population is None else 1 / study.net.population[nodes]
    return state.clip(max=1)


def node_values(study: Study, given: Given, name: str) -> np.ndarray:
    """Each node's cost or outbreak probability."""
    net, nodes, value = study.net, study.nodes, given.value(name)
    if name == "outbreak" and "start_at" in given:
        return seeded(study, [study.node(label) for label in given["start_at"]])
    if isinstance(value, list):
        raise ValueError(f"{flag(name)} takes one number, written with a decimal point.")
    present = np.ones(net.n)
    if isinstance(study.where, Landscape):
        present = 1.0 * ~np.isnan(study.where.fuel.ravel())
        if (layer := getattr(study.where, name)) is not None and not isinstance(value, float):
            if value is not None and Path(given["input"]).suffix == ".npz":
                raise ValueError(f"A saved landscape takes only a number as {flag(name)}.")
            return layer
    if nodes is not None and name in nodes and not isinstance(value, str):
        if value is not None and not np.isnan(nodes.get(name, np.nan)).any():
            given.refuse([name], f"where {nodes.table.file} gives every node's {name}")
        return nodes.get(name, value)
    if value is not None:
        return study.column(given, name, nodes) * present
    people = present if net.population is None else net.population
    who = "node" if net.population is None else "person"
    hint = "" if nodes is None else nearest(name, nodes)
    if name == "cost":
        remedy = (
            "change it" if who == "node" else "the cost of a node whose people are all infected"
        )
        note(f"No cost is given, so each infected {who} costs 1. Set --cost to {remedy}.{hint}")
        return people
    note(f"No --outbreak is given, so it starts with one {who}, any as likely as another.{hint}")
    return present / max(people.sum(), 1)


def objective_of(study: Study, given: Given, worst: Any = None, staged: bool = False) -> Any:
    """The objective. A discount that is left out suits `worst`, the fastest network allowed."""
    if "growth_rate" in given:
        if study.net.temporal:
            raise ValueError("--growth-rate needs a network that does not change. Add --average.")
        return js.GrowthRate()
    net = study.net if worst is None else worst
    values = [node_values(study, given, name) for name in ("cost", "outbreak")]
    aggregate = given.get("aggregate", "max")
    if not (staged or net.temporal or given.pick(*STAGED)):
        rate = given.get("discount_rate")
        if rate is None:
            growth = growth_bound(net)
            rate = _safe_rate(net, growth)
            when = "" if worst is None else " at the worst rates"
            note(f"Chose --discount-rate {rate:g}; the growth rate is at most {growth:.3g}{when}.")
        return js.Risk(*values, rate, aggregate)

    step = step_of(study, net, given, ceiling_of(study, given))
    per_stage = given.get("steps_per_stage")
    if per_stage is None and net.temporal and net.interval is not None:
        per_stage = max(round(net.interval / step), 1)
    stages = given.get("stages", net.snapshots)
    if stages * (per_stage or 1) * (net.n + len(net.source) + _STEP_SIZE) > MAX_RATES:
        raise ValueError(
            f"{stages * (per_stage or 1):,} steps on this network are past the limit on memory. "
            "Use fewer --stages, or a longer --step."
        )
    if "stages" not in given and net.temporal:
        note(f"Chose --stages {stages}, one for each snapshot.")

    def build(discount: float) -> js.StagedRisk:
        shape = stages, "no_tail" not in given, aggregate
        return js.StagedRisk(
            *values, step, discount, *shape, steps_per_stage=1 if per_stage is None else per_stage
        )

    if "discount" in given:
        return build(given["discount"])
    rate = given.get("discount_rate")
    if rate is None:
        rate = _safe_rate(net, growth_bound(net, build(1.0)))
        note(f"Chose --discount-rate {rate:g}, which is {math.exp(-rate * step):.6g} a step.")
    return build(math.exp(-scalar("discount_rate", rate) * step))


def _safe_rate(net: js.Network, growth: float) -> float:
    return rounded(max(growth, 0) + _MARGIN * max(growth, usual_rate(net)), math.ceil)


def step_of(study: Study, net: js.Network, given: Given, fastest: float) -> float:
    """The user's step, or one that suits `net` and divides a snapshot or a row of the record."""
    if "step" in given:
        return float(scalar("step", given["step"], open_low=True))
    incoming = max(np.bincount(net.target, beta, 1).max() for beta in net.rates()[0])
    longest = min(longest_step(net), 1 / max(fastest, incoming / 0.9, 1e-300))
    row = None if study.fit is None else study.fit.observations.step
    length = net.interval if net.temporal and net.interval else row
    if length:
        step = length / math.ceil(length / longest)
    else:
        step = rounded(min(longest, 1 / usual_rate(net)), math.floor)
    note(f"Chose --step {step:.6g}, which is short enough for every rate.")
    return step


def ceiling_of(study: Study, given: Given) -> float:
    """The ceiling on recovery; 0 if recovery cannot be bought."""
    if "delta_max" not in given:
        return 0.0
    most = float(np.max(study.column(given, "delta_max", study.nodes)))
    if "delta_ceiling" not in given and most >= 1:
        note(f"Chose --delta-ceiling {2 * most:g}, since it must be above --delta-max.")
    return given.get("delta_ceiling", 1.0 if most < 1 else 2 * most)


def resources_of(study: Study, given: Given) -> js.Resources:
    net, tie, model = study.net, given.get("tie"), given.get("cost_model", "log")
    shares = model in ("whole", "doses")
    if tie is None and model == "doses" and not given.pick("edge_price", "beta_min", "delta_max"):
        tie = "vaccination"
    elif tie is None and shares and "delta_max" not in given:
        note("Each site is one edge. To buy nodes, set --tie vaccination or --tie cells.")
    if tie not in (None, "routes"):
        given.refuse(["edge_price"], f"with --tie {tie}")
    if tie not in (None, "vaccination", "cells"):
        given.refuse(["node_price"], f"with --tie {tie}")
    arguments: dict[str, Any] = {}
    sides = (
        ("edge", "beta_min", study.edges, len(net.source)),
        ("node", "delta_max", study.nodes, net.n),
    )
    for kind, bound, table, size in sides:
        arguments[bound] = study.column(given, bound, table)
        price = study.column(given, f"{kind}_price", table)
        if isinstance(price, list):
            price = np.repeat(np.array(price)[:, None], size, axis=1)
        by_node = kind == "node" and tie in ("vaccination", "cells")
        moved = bound in given or (
            shares and (by_node or (kind == "edge" and tie in (None, "routes")))
        )
        used = moved or by_node
        if used and table is not None:
            price = table.get("price") if price is None and "price" in table else price
            if "controllable" in table and moved:
                arguments[f"{kind}s"] = table["controllable"]
        if price is not None:
            arguments[f"{kind}_price"] = price
    if "delta_max" in given:
        arguments["delta_ceiling"] = ceiling_of(study, given)
    if tie in ("vaccination", "cells"):
        price = arguments.pop("node_price", None)
        if model == "doses" and net.population is not None:
            price = _dose_prices(net, price, given)
        arguments["groups"] = getattr(js.Groups, tie)(net, 1.0 if price is None else price)
    elif tie == "routes":
        groups = js.Groups.routes(net)
        # A route costs the mean of its edges' prices.
        price = checked("edge_price", arguments.pop("edge_price", 1.0))
        price = per_item("edge_price", price, len(net.source), "edge", "stages")
        arguments["groups"] = js.Groups.routes(net, price @ groups.edges / groups.edges.sum(axis=0))
    elif tie is not None:
        if not Path(tie.split("#")[0]).exists():
            raise ValueError(f"--tie takes vaccination, cells, routes or a file; not {tie!r}.")
        arguments["groups"] = read_groups(tie, net, **table_options(given))
    if "outbreak_min" in given and not given.pick("beta_min", "delta_max", "tie"):
        arguments |= {"beta_min": 1.0, "edges": np.zeros(len(net.source), bool)}  # Prevention only.
    effect = given.numbers("effect")
    model = curve_of(given) if "cost_powers" in given else model
    return js.Resources(model=model, effect=effect, **given.pick("efficacy"), **arguments)


def _dose_prices(net: js.Network, price: np.ndarray | float | None, given: Given) -> np.ndarray:
    """The price of doses for all of a node's people, from the user's price of one."""
    if price is None or given.get("node_price") == "population":
        note("Each dose costs 1, so the budget counts doses. Set --node-price to price one dose.")
        return net.population
    note("With --cost-model doses, a node's price is that of one dose.")
    return price * net.population


def search_of(given: Given) -> js.Search:
    return js.Search(given.get("seed", 0), **given.pick("effort", "runs"))


def budget_of(given: Given, count: int, what: str) -> Any:
    """One budget for all, or one for each of `count` stages or steps."""
    budget = given.numbers("budget")
    if isinstance(budget, list) and len(budget) != count:
        raise ValueError(
            f"--budget lists {len(budget)} numbers, but --{what} is {count}. Give one for each, or "
            "one for all, written with a decimal point."
        )
    return budget


def solver_of(study: Study, given: Given, resources: js.Resources) -> Any:
    name, tol = given.get("solver"), given.pick("tol")
    if name is None:
        return type(default_solver(study.net, study.objective, resources))(**tol) if tol else None
    if name in ("interior-point", "first-order"):
        return (js.InteriorPoint if name == "interior-point" else js.FirstOrder)(**tol)
    return js.Cvxpy(name, **tol)


def uncertainty_of(study: Study, given: Given) -> Any:
    if "robust" in given:
        if study.fit is None:
            raise ValueError("--robust needs a saved fit as the input. Otherwise use --spread.")
        if given["robust"] == "intervals":
            return study.fit.uncertainty(**given.pick("level"))
        given.refuse(["level"], "on draws")
        return study.fit.draws(aggregate=given["robust"])
    if "spread" not in given:
        if study.fit is not None:
            note("The plan takes the fitted rates as exact. Add --robust intervals to doubt them.")
        return None
    spread = scalar("spread", given["spread"])
    low, high = study.net.beta * max(1 - spread, 0), study.net.beta * (1 + spread)
    if "record" not in given:
        return js.Intervals(low, high)
    step = given.get("step", 1.0)
    record = read_observations(
        given["record"], study.net, "prevalence", step, **table_options(given)
    )
    return js.coherent_set(study.net, record, low, high, **given.pick("noise"))
