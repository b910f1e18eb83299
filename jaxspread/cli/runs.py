"""The command simulate."""

import math
from typing import Any

import jax
import numpy as np

import jaxspread as js
from jaxspread._checks import per_item, scalar, whole
from jaxspread.cli import choices
from jaxspread.cli.display import note
from jaxspread.cli.options import Given
from jaxspread.cli.outputs import Outcome
from jaxspread.cli.study import Study
from jaxspread.io import load
from jaxspread.io.results import write_nodes
from jaxspread.network.landscape import Landscape

_MOST_POINTS = 100_000
_FADED = math.log(1e6)  # discount rate times the time by which costs count a millionth


def model_of(study: Study, given: Given) -> str:
    if study.fit is not None:
        return given.get("model", study.fit.settings.model)
    return given.get("model", "sir" if isinstance(study.where, Landscape) else "sis")


def node_risks(net: js.Network, objective: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each node's impact, and that times its outbreak probability."""
    with jax.enable_x64(True):
        impact = np.asarray(js.impact(net, objective))
    return impact, objective.outbreak * np.where(objective.outbreak > 0, impact, 0)


def initial_of(study: Study, given: Given, objective: Any) -> np.ndarray:
    """The probability that each node is infected at time 0."""
    net = study.net
    if given.get("initial") == "outbreak":
        return np.asarray(objective.outbreak)
    if "start_at" in given and "initial" not in given:
        return choices.node_values(study, given, "outbreak")
    if "initial" in given:
        initial = np.asarray(study.column(given, "initial", study.nodes))
        return per_item("initial", initial, net.n, "node")
    if study.fit is not None and not net.temporal:
        note("The outbreak goes on from the last row of the record.")
        return study.fit.state
    spreads = np.bincount(net.source, net.rates()[0].max(axis=0), net.n) > 0
    node = int(np.argmax(np.where(spreads, node_risks(net, objective)[1], -1)))
    note(f"Chose --start-at {study.name(node)}, the riskiest node that can spread an outbreak.")
    return choices.seeded(study, [node])


def _saved_plan(study: Study, path: Any) -> js.Plan:
    plan, net = load(path), study.net
    if not isinstance(plan, js.Plan) or np.ndim(plan.risk) or not plan.ok:
        raise ValueError(f"{path} holds no plan. Save one with allocate --out plan.npz.")
    first = [rates[0] for rates in net.rates()]
    same = plan.network.graph == net.graph
    if same and plan.group_spend is None:
        planned = zip(plan.network.rates(), (plan.edge_spend, plan.node_spend), first, strict=True)
        same = all(
            np.isclose(rates[0], own, rtol=1e-5, atol=0)[np.atleast_2d(spend)[0] == 0].all()
            for rates, spend, own in planned
        )
    if not same:
        raise ValueError(
            f"{path} was made for other edges or rates. Give the input as you gave it to allocate."
        )
    return plan


def _times(study: Study, given: Given, objective: Any, step: float | None) -> np.ndarray:
    """When the runs are observed: evenly, and on whole steps if there are steps."""
    net, why = study.net, ""
    if "until" in given:
        until = float(scalar("until", given["until"], open_low=True))
    elif net.temporal and net.interval:
        until = net.snapshots * net.interval
    else:
        until = choices.rounded(5 / choices.usual_rate(net), math.ceil)
        staged = isinstance(objective, js.StagedRisk)
        rate = -math.log(objective.discount) / objective.step if staged else objective.discount_rate
        if study.plan is not None and rate * until > _FADED:
            until = choices.rounded(_FADED / rate, math.ceil)
            why = ", after which the discount leaves no cost"
    points = whole("points", int(scalar("points", given.get("points", 51), 2, _MOST_POINTS)))
    times = np.linspace(0, until, points)
    if step is not None:
        times = np.unique(np.round(times / scalar("step", step, open_low=True))) * step
    if "until" not in given:
        note(f"Chose --until {times[-1]:g}{why}.")
    elif not math.isclose(times[-1], until):
        note(f"The runs end at {times[-1]:g}, a whole number of steps.")
    return times


def simulate(study: Study, given: Given) -> Outcome:
    net, where = study.net, study.where
    if "plan" in given:
        study.plan = _saved_plan(study, given["plan"])
    objective = study.objective
    if not isinstance(objective, js.Risk | js.StagedRisk):
        objective = choices.objective_of(
            study, Given({k: given[k] for k in given if k != "growth_rate"})
        )
        study.objective = objective if study.objective is None else study.objective
    networks = {"No plan": net} | ({} if study.plan is None else {"With plan": study.plan.network})
    staged = isinstance(objective, js.StagedRisk)
    step = objective.step if staged else given.get("step")
    if step is None and net.population is not None:
        fastest = max(float(one.delta.max()) for one in networks.values())
        step = choices.step_of(study, net, given, fastest)
    times = _times(study, given, objective, step)
    initial = initial_of(study, given, objective)
    shared = {"times": times, "model": model_of(study, given), "step": step}
    weights = (
        {"discount": objective.discount} if staged else {"discount_rate": objective.discount_rate}
    )
    draws = {"key": given.get("seed", 0), "runs": given.get("runs", 1000), "cost": objective.cost}
    # The bound is for one outbreak, and for time as the objective counts it.
    bounded = net.background is None and (objective.tail if staged else step is None)
    bounded &= staged or not any(network.temporal for network in networks.values())
    people = np.ones(net.n) if net.population is None else net.population

    results, rows, columns = {}, [], {}
    for name, network in networks.items():
        runs = results[name] = js.simulate(network, initial, **shared, **weights, **draws)
        last, key = np.asarray(runs.infected)[:, -1], name.lower().replace(" ", "_")
        row = {"case": name, "cost": float(runs.mean_cost), "cost_error": float(runs.cost_error)}
        if bounded:
            row["bound"] = initial[initial > 0] @ node_risks(network, objective)[0][initial > 0]
        row |= {"infected_at_end": last.mean(), "died_out": np.mean(last == 0)}
        columns[f"at_end_{key}"] = runs.probability[-1]
        if runs.ever is not None:
            row["ever_infected"] = people @ np.asarray(runs.ever[-1], float)
            columns[f"ever_{key}"] = runs.ever[-1]
        if "mean_field" in given:
            field = np.asarray(js.mean_field(network, initial, **shared)[-1], float)
            row["mean_field_at_end"], columns[f"mean_field_{key}"] = people @ field, field
        rows.append(row)
    study.runs = results

    def picture() -> Any:
        if runs.ever is None or net.positions is None:
            return js.plot.outbreak(results)
        return js.plot.burn(where, results, study.plan)

    summary = {"runs": len(last), "model": shared["model"], "until": times[-1], "outcomes": rows}
    return Outcome(summary, lambda path: write_nodes(path, where, columns), picture)
